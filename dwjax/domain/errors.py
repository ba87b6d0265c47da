"""Known errors: the sd with which each value was measured, independently of all the others."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from dwjax.domain.labels.base import is_xarray
from dwjax.domain.matching import as_floats, values_at
from dwjax.domain.observations import Observations
from dwjax.runtime.checks import is_concrete

_MOST_STEPS, _CLOSE_ENOUGH = 50, 1e-3


def checked_errors(errors: object, data: Observations) -> np.ndarray | None:
    """One variable's errors as a read-only array in the shape of its values, or `None`.

    A value that is missing needs no error, so there anything that is not an sd becomes NaN.
    """
    if errors is None:
        return None
    if isinstance(errors, str):
        raise TypeError(
            f"errors={errors!r} is a name, and only dwjax.read and dwjax.read_points look names "
            "up. Here give the sds themselves: one number, or one for each value."
        )
    if not is_concrete((errors, data.values)):
        return cast(np.ndarray, jnp.broadcast_to(jnp.asarray(errors, float), data.shape))
    is_labelled = isinstance(errors, Observations) or (is_xarray(errors) and len(errors.dims) > 0)
    if not is_labelled and np.ndim(cast(np.ndarray, errors)) == 0:
        errors = np.broadcast_to(as_floats(errors, "`errors`"), data.shape)
    sds, observed = np.array(values_at(errors, data, "`errors`")), np.asarray(data.mask)
    faults = {"negative": sds < 0, "infinite": sds == np.inf, "missing": np.isnan(sds)}
    counts = {name: np.count_nonzero(where & observed) for name, where in faults.items()}
    unusable = np.any(list(faults.values()), axis=0)
    if any(counts.values()):
        listed = ", ".join(f"{count:,} {name}" for name, count in counts.items() if count)
        first = np.argwhere(unusable & observed)[0].tolist()
        raise ValueError(
            f"Every observed {data.place_word} needs an error that is a finite sd, zero or more. "
            f"These errors are not: {listed}, the first at index "
            f"{tuple(first) if data.gridded else first[0]}. Give those {data.place_word}s an "
            "error, or set their values to NaN."
        )
    sds[unusable | (data.gridded & ~observed)] = np.nan
    sds.flags.writeable = False
    return sds


def weighted_residuals(
    values: np.ndarray, columns: np.ndarray, errors: np.ndarray
) -> tuple[np.ndarray, float]:
    """The residuals from a trend by weighted least squares, and their sd apart from the errors.

    Both are maximum likelihood estimates for independent values with variances sd² + error², so
    a value with a huge error has no say in either. Where the errors account for all the scatter,
    the variance is put at its own standard error, which is the least that the data could detect.

    Args:
        values: The observed values.
        columns: The trend, with a row for each value and orthonormal columns.
        errors: The sd of each value's error.
    """
    residuals = values - columns @ (values @ columns)
    variance = np.mean(residuals**2) or np.mean(errors**2) or 1.0
    for _ in range(_MOST_STEPS):
        weights = variance / (variance + errors**2)
        weighted = columns.T * weights
        residuals = (
            residuals - columns @ np.linalg.lstsq(weighted @ columns, weighted @ residuals)[0]
        )
        excess = np.average(residuals**2 - errors**2, weights=weights**2)
        least = variance * min(np.sqrt(2 / np.sum(weights**2)), 1 + _CLOSE_ENOUGH / 2)
        before, variance = variance, max(excess, least)
        if abs(variance - before) < _CLOSE_ENOUGH * before:
            break
    return residuals, float(np.sqrt(variance))
