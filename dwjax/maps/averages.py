"""Averages of a predicted field over regions.

Errors at nearby places are correlated, and a transform is not linear, so the sd of an average
cannot be had from the map of sds. It comes from joint draws, of which only the averages are kept.
"""

import math
import numbers
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax._runtime.memory import require_memory
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.threads import one_blas_thread
from dwjax.data.geo.axes import geographic_role
from dwjax.data.geo.labels import is_xarray
from dwjax.data.matching import values_at
from dwjax.data.observations import Observations
from dwjax.inference.summary import aligned
from dwjax.maps.ensemble import Joint
from dwjax.response.transforms import Transform

if TYPE_CHECKING:
    import xarray as xr
    from scipy.sparse import csr_array

# The regions that a prediction is averaged over, and the weight of each cell in them.


def memberships(regions: Any, places: Observations) -> tuple[list | None, "csr_array"]:
    """The regions' labels, or `None` for one mask, and a row for each that is 1 at its places."""
    from scipy.sparse import csr_array

    if isinstance(regions, Mapping) and not is_xarray(regions):
        labels = list(regions)
        cells = [np.flatnonzero(_mask(regions[label], places)) for label in labels]
        rows = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        columns = np.concatenate([np.zeros(0, int), *cells])
    elif np.asarray(getattr(regions, "values", regions)).dtype == bool:
        labels, columns = None, np.flatnonzero(_mask(regions, places))
        rows = np.zeros_like(columns)
    else:
        labels, rows, columns = _labelled(regions, places)
    if not len(columns):
        raise ValueError(f"{option('regions')} holds none of the {places.place_word}s.")
    shape = 1 if labels is None else len(labels), int(np.prod(places.shape))
    return labels, csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)


def cell_areas(places: Observations) -> np.ndarray:
    """In proportion to the area of each cell of a map, flat. Points all count the same."""
    areas, labels = np.ones(places.shape), places.labels
    if places.gridded and labels and (plane := labels.plane):
        for dim, centres in zip(plane.dims, (plane.y, plane.x), strict=True):
            if len(centres) == 1:
                continue
            padded = np.pad(np.asarray(centres, float), 1, "reflect", reflect_type="odd")
            edges = (padded[1:] + padded[:-1]) / 2
            if geographic_role(dim, labels.coord_attrs.get(dim, {})) == "latitude":
                edges = np.sin(np.radians(np.clip(edges, -90, 90)))
            areas *= np.abs(np.diff(edges)).reshape([-1 if d == dim else 1 for d in labels.dims])
    return areas.ravel()


def _mask(given: object, places: Observations) -> np.ndarray:
    mask = np.nan_to_num(values_at(given, places, option("regions"), absent=False))
    if not np.isin(mask, (0, 1)).all():
        raise ValueError(
            f"Each mask in {option('regions')} must be True in its region and False elsewhere."
        )
    return mask == 1


def _labelled(given: Any, places: Observations) -> tuple[list, np.ndarray, np.ndarray]:
    """The labels, and for each place that has one, the label's index and its own."""
    import pandas as pd

    names, array = None, np.asarray(getattr(given, "values", given))
    if array.dtype.kind in "USO" and array.ndim and not isinstance(given, pd.DataFrame):
        codes, names = pd.factorize(array.ravel(), sort=True)
        numbers = np.where(codes < 0, np.nan, codes).reshape(array.shape)
        given = given.copy(data=numbers) if hasattr(given, "coords") else numbers
    values = values_at(given, places, option("regions")).ravel()
    columns = np.flatnonzero(~np.isnan(values))
    codes, rows = np.unique(values[columns], return_inverse=True)
    if np.any(np.isinf(codes) | (codes != np.rint(codes))):
        raise ValueError(
            f"{option('regions')} is a mask of True and False, or labels that are whole numbers or "
            "text, with NaN where a place is in no region. These have fractions."
        )
    whole = codes.astype(np.int64)
    return (whole if names is None else names[whole]).tolist(), rows, columns


_MOST_DRAWS = 10  # times as many as normal averages would need
_MOST_PRINTED = 30  # regions
COLUMNS = ("mean", "sd", "lower", "upper", "sd_error", "num_cells")


@dataclass(frozen=True, repr=False, eq=False)
class Averages:
    """The distribution of each region's average. For one mask, the arrays are single numbers.

    Attributes:
        labels: The regions' labels, in the order of the arrays. For one mask, `None`.
        mean: The average of the map of means, which has no Monte Carlo error of its own.
        sd: The standard deviation of the average.
        lower: The lower end of its central interval.
        upper: The upper end.
        sd_error: The Monte Carlo standard error of `sd`, as a share of it.
        num_cells: How many cells or points it is taken over.
        draws: Joint draws of the averages along a first axis, for any further question.
        level: The probability of the intervals.
        units: The data's units, if they are known.
        warnings: Reasons to doubt the averages.
    """

    labels: list | None
    mean: Any
    sd: Any
    lower: Any
    upper: Any
    sd_error: Any
    num_cells: Any
    draws: np.ndarray
    level: float
    units: str | None
    warnings: tuple[str, ...]

    @property
    def interval(self) -> tuple[Any, Any]:
        """`lower` and `upper`."""
        return self.lower, self.upper

    def to_xarray(self) -> "xr.Dataset":
        """A Dataset along the axis "region", without the draws."""
        import xarray as xr

        units = {"units": self.units} if self.units else {}
        arrays = {
            name: ("region", np.ravel(getattr(self, name)), units if name in COLUMNS[:4] else {})
            for name in COLUMNS
        }
        attrs = {"level": self.level, "num_draws": len(self.draws)}
        notes = {"warnings": "\n".join(self.warnings)}
        return xr.Dataset(arrays, {"region": self.labels or ["mask"]}, attrs | notes)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write `to_xarray()` as CSV or as NetCDF (.nc), whole or not at all."""
        from dwjax.io.write import write_regions

        write_regions(self.to_xarray(), path)

    def __repr__(self) -> str:
        rows = [["region", "mean", "sd", f"{100 * self.level:g}% from", "to", "cells"]]
        columns = [np.ravel(getattr(self, name)) for name in (*COLUMNS[:4], "num_cells")]
        for label, *values, count in zip(self.labels or ["mask"], *columns, strict=True):
            # Enough digits to show two of the sd, however large the mean is.
            ratio = abs(values[0]) / values[1] if values[1] > 0 else 1
            digits = max(4, 2 + math.ceil(math.log10(max(ratio, 1))))
            mean, _, low, high = (f"{value:.{digits}g}" for value in values)
            rows.append([str(label), mean, f"{values[1]:.3g}", low, high, f"{count:,}"])
        lines = [aligned(rows[: _MOST_PRINTED + 1])]
        lines += [f"and {more:,} more"] if (more := len(rows) - 1 - _MOST_PRINTED) > 0 else []
        lines.append(
            f"From {len(self.draws):,} joint draws, which leave a Monte Carlo error of at most "
            f"{np.nanmax(self.sd_error):.1%} in an sd."
        )
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])


def average_over(
    regions: object,
    places: Observations,
    mean: np.ndarray,
    joint: Joint | None,
    transform: Transform,
    *,
    level: float,
    accuracy: float,
    units: str | None,
    generator: np.random.Generator,
) -> Averages:
    """`Prediction.average`, from the prediction's map of means and its source of draws."""
    if not (isinstance(accuracy, numbers.Real) and 0 < accuracy <= 0.1):
        raise ValueError(
            f"accuracy is a share of the sd, above 0 and at most 0.1, not {accuracy!r}."
        )
    labels, members = memberships(regions, places)
    covered = ~np.isnan(mean.ravel())
    counts, areas = members @ covered, covered * cell_areas(places)
    if not counts.any():
        raise ValueError(f"{option('regions')} lies wholly outside the region that was predicted.")
    doubts = []
    if left_out := np.count_nonzero(members.sum(axis=0) * ~covered):
        doubts.append(
            f"{left_out:,} {places.place_word}(s) of the regions were not predicted, so the "
            "averages leave them out."
        )
    totals = np.where(counts > 0, members @ areas, np.nan)
    means = members @ (areas * np.nan_to_num(mean.ravel())) / totals

    errors = np.zeros((1, len(means)))
    if joint is not None:
        targets = np.flatnonzero(joint.places)
        weights = members[:, targets] * areas[targets] / np.nan_to_num(totals, nan=1)[:, None]
        if weights.nnz:
            with one_blas_thread():
                errors = _draw_errors(
                    joint, transform, weights.tocsr(), mean.flat[targets], accuracy, generator
                )
    draws, sd_errors = np.clip(means + errors, *transform.bounds), _sd_errors(errors)
    if (worst := sd_errors.max()) > accuracy:
        doubts.append(
            f"An average has so long a tail that {len(draws):,} draws leave an error of "
            f"{worst:.1%} in its sd. Its interval is less affected."
        )
    # With Weibull's plotting positions, a new draw falls in the interval with just that chance.
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0, method="weibull")
    sds = np.sqrt(np.mean(errors**2, axis=0)) + 0 * means
    columns: list[Any] = [means, sds, *ends, sd_errors, counts.astype(int)]
    if labels is None:
        columns, draws = [column.item() for column in columns], draws[:, 0]
    named = dict(zip(COLUMNS, columns, strict=True))
    return Averages(labels, **named, draws=draws, level=level, units=units, warnings=warn(doubts))


def _draw_errors(
    joint: Joint,
    transform: Transform,
    weights: "csr_array",
    mean: np.ndarray,
    accuracy: float,
    generator: np.random.Generator,
) -> np.ndarray:
    """A row for each draw: how far each region's average is from its mean."""
    usual = math.ceil(1.1 / (2 * accuracy**2))  # a tenth more than normal averages need
    most, ensemble = _MOST_DRAWS * usual, joint.ensemble
    require_memory(
        32 * usual * weights.shape[0],
        f"Averaging {usual:,} draws over {weights.shape[0]:,} regions",
        "Ask for less accuracy, or for fewer regions at a time.",
    )
    neighbours, batches, wanted = ensemble.neighbours(), list[np.ndarray](), usual
    while (count := sum(map(len, batches))) < wanted:
        with progress_bar("drawing", wanted, count) as bar, showing_progress(False):
            for batch in ensemble.draws(wanted - count, neighbours, generator):
                batches.append((weights @ (transform.inverse(batch[:, joint.columns]) - mean).T).T)
                bar.update(len(batch))
        errors = np.concatenate(batches)
        if (shortfall := _sd_errors(errors).max() / accuracy) > 1:
            wanted = min(math.ceil(1.1 * len(errors) * shortfall**2), most)
    return np.concatenate(batches)


def _sd_errors(errors: np.ndarray) -> np.ndarray:
    """The relative standard error of each column's root mean square, from its kurtosis."""
    largest = np.abs(errors).max(axis=0)
    squares = (errors / np.where(largest > 0, largest, 1)) ** 2
    return squares.std(axis=0) / np.maximum(
        2 * squares.mean(axis=0) * math.sqrt(len(errors)), 1e-300
    )
