"""Known errors: the sd with which each value was measured, independently of all the others."""

from typing import cast

import jax.numpy as jnp
import numpy as np

from dwjax._runtime.checks import is_concrete
from dwjax.data.geo.labels import is_xarray
from dwjax.data.matching import as_floats, values_at
from dwjax.data.observations import Observations

_MOST_STEPS = 50  # bounds the time of `weighted_residuals`
_CLOSE_ENOUGH = 1e-3  # the relative change at which it stops; its results only start a search
_BEST_SHARE = 0.1  # this share of the values counts as informative, however large their errors
_FEWEST = 16  # values, below which a summary of them is too noisy to use
_MOST_BENDS = (
    2**14
)  # second differences; more would cost time, and `pooling_loss` need only be rough
# From this `pooling_loss` on, a Whittle likelihood wastes too much of the data.
WASTEFUL_LOSS = 1.5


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
        # The standard error is used only to stop the variance from falling, never to raise it.
        least = variance * min(np.sqrt(2 / np.sum(weights**2)), 1 + _CLOSE_ENOUGH / 2)
        before, variance = variance, max(excess, least)
        if abs(variance - before) < _CLOSE_ENOUGH * before:
            break
    return residuals, float(np.sqrt(variance))


def informative(errors: np.ndarray, spread: float, ratio: float) -> np.ndarray:
    """True where an error is at most `ratio` times the field's sd, or the best values' errors.

    Summaries that weight all values alike are made from these alone.
    """
    known = errors[~np.isnan(errors)]
    best = np.quantile(known, min(max(_BEST_SHARE, _FEWEST / len(known)), 1))
    return errors <= ratio * max(spread, best)


def pooling_loss(data: Observations) -> float:
    """How many times more variance a mean of nearby cells has if it ignores their errors' sizes.

    This is what a periodogram loses, since it weights all cells alike. It is 1 for equal errors,
    and near 1 for errors that are small beside the field's own variance from cell to cell. That
    variance is found from second differences. For several variables it is the largest loss.
    """
    losses = [1.0]
    for variable in data.variables:
        if (
            variable.errors is None
            or not is_concrete(variable)
            or not np.ptp(variable.observed_errors)
        ):
            continue
        variances, axis = variable.observed_errors**2, int(np.argmax(variable.shape))
        values, errors = (np.moveaxis(x, axis, 0) for x in (variable.values, variable.errors))
        bends = ((values[:-2] + values[2:]) / 2 - values[1:-1]).ravel()
        noise = ((errors[:-2] ** 2 + errors[2:] ** 2) / 4 + errors[1:-1] ** 2).ravel()
        rows = np.flatnonzero(~np.isnan(bends))
        rows = rows[:: len(rows) // _MOST_BENDS + 1]
        sd = np.sqrt(variances.mean() / len(variances))
        if len(rows) >= _FEWEST:
            sd = weighted_residuals(bends[rows], np.empty((len(rows), 0)), np.sqrt(noise[rows]))[1]
        variances = variances + sd**2 / 1.5  # white noise gives a bend 1.5 times its variance
        losses.append(float(np.mean(variances) * np.mean(1 / variances)))
    return max(losses)
