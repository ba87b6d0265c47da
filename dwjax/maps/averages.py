"""Averages of a predicted field over regions.

Errors at nearby places are correlated, and a transform is not linear, so the sd of an average
cannot be had from the map of sds. It comes from joint draws, of which only the averages are kept.
"""

import math
import numbers
import os
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax._runtime.memory import require_memory
from dwjax._runtime.progress import progress_bar, showing_progress
from dwjax._runtime.threads import one_blas_thread
from dwjax.data.observations import Observations
from dwjax.inference.summary import aligned
from dwjax.maps.ensemble import Joint
from dwjax.maps.questions import Numbers, Questions
from dwjax.maps.regions import cell_areas, regions_at, weights_at
from dwjax.response.transforms import Transform

if TYPE_CHECKING:
    import xarray as xr
    from geopandas import GeoDataFrame
    from scipy.sparse import csr_array

_MOST_DRAWS = 10  # times as many as normal averages would need
_MOST_PRINTED = 30  # regions
COLUMNS = ("mean", "sd", "lower", "upper", "sd_error", "num_cells")
_IN_UNITS = COLUMNS[:4]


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
        weight: The sum of its places' weights, such as its population. With no weights, it is the
            number of cells, with those that a polygon cuts counted in part.
        polygons: The regions as a GeoDataFrame, if they were given as polygons.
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
    weight: Any = 1.0
    polygons: "GeoDataFrame | None" = None

    @property
    def total(self) -> Any:
        """`mean` times `weight`: from a prevalence and a population, the number of cases.

        The total's sd, interval and draws are those of the average, times `weight` too.
        """
        return self.mean * self.weight

    def exceedance(self, threshold: float) -> Any:
        """The probability that each region's average is strictly above a threshold."""
        [threshold] = Questions.of((), [threshold]).thresholds
        return np.mean(self.draws > threshold, axis=0) + 0 * self.mean

    @property
    def interval(self) -> tuple[Any, Any]:
        """`lower` and `upper`."""
        return self.lower, self.upper

    def to_xarray(self, *, thresholds: Numbers = ()) -> "xr.Dataset":
        """A Dataset along the axis "region", without the draws.

        Args:
            thresholds: Values, each of which adds a variable with a name such as `exceedance_50`.
        """
        import xarray as xr

        units, questions = {"units": self.units} if self.units else {}, Questions.of((), thresholds)
        columns = {name: getattr(self, name) for name in (*COLUMNS, "weight", "total")}
        columns |= {f"total_{name}": columns[name] * self.weight for name in _IN_UNITS[1:]}
        columns |= zip(questions.names, map(self.exceedance, questions.thresholds), strict=True)
        arrays = {
            name: ("region", np.ravel(values), units if name in _IN_UNITS else {})
            for name, values in columns.items()
        }
        attrs = {"level": self.level, "num_draws": len(self.draws)}
        notes = {"warnings": "\n".join(self.warnings)}
        return xr.Dataset(arrays, {"region": self.labels or ["mask"]}, attrs | notes)

    def save(self, path: str | os.PathLike[str], *, thresholds: Numbers = ()) -> None:
        """Write `to_xarray()` as CSV or NetCDF (.nc), whole or not at all.

        Polygons can also be written as a GeoPackage (.gpkg), with their own CRS and attributes.
        """
        from dwjax.io.write import write_regions

        write_regions(self.to_xarray(thresholds=thresholds), self.polygons, path)

    def __repr__(self) -> str:
        rows = [["region", "mean", "sd", f"{100 * self.level:g}% from", "to", "cells", "total"]]
        columns = [np.ravel(getattr(self, name)) for name in (*_IN_UNITS, "num_cells", "total")]
        for label, *values, count, total in zip(self.labels or ["mask"], *columns, strict=True):
            # Enough digits to show two of the sd, however large the mean is.
            ratio = abs(values[0]) / values[1] if values[1] > 0 else 1
            digits = max(4, 2 + math.ceil(math.log10(max(ratio, 1))))
            mean, _, low, high = (f"{value:.{digits}g}" for value in values)
            sd, total = f"{values[1]:.3g}", f"{total:,.{digits + 2}g}"
            rows.append([str(label), mean, sd, low, high, f"{count:,}", total])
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
    weights: object,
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
    labels, shares, polygons, in_doubt = regions_at(regions, places)
    covered, doubts, members = ~np.isnan(mean.ravel()), list(in_doubt), shares.sum(axis=0) > 0
    if not (counts := (shares > 0) @ covered.astype(int)).any():
        raise ValueError(f"{option('regions')} lies wholly outside the region that was predicted.")
    given = np.ones(len(covered)) if weights is None else weights_at(weights, places)
    # A place that has no weight adds nothing, whether or not it was predicted.
    if left_out := np.count_nonzero(members & ~covered & (given > 0)):
        doubts.append(
            f"{left_out:,} {places.place_word}(s) of the regions were not predicted, so the "
            "averages leave them out."
        )
    if unweighted := np.count_nonzero(members & covered & np.isnan(given)):
        doubts.append(
            f"{unweighted:,} {places.place_word}(s) of the regions have no value in "
            f"{option('weights')}, so they count for nothing."
        )
    given = covered * np.nan_to_num(given)
    # Weights such as population are amounts for whole cells, so their areas are in them already.
    importance = given * cell_areas(places) if weights is None else given
    totals = np.where((sums := shares @ importance) > 0, sums, np.nan)
    if polygons is not None and (empty := np.count_nonzero(np.isnan(totals))):
        doubts.append(f"{empty:,} polygon(s) hold no place with any weight, so they get NaN.")
    means = shares @ (importance * np.nan_to_num(mean.ravel())) / totals

    errors = np.zeros((1, len(means)))
    if joint is not None:
        targets = np.flatnonzero(joint.places)
        rows = shares[:, targets] * importance[targets] / np.nan_to_num(totals, nan=1)[:, None]
        if rows.nnz:
            with one_blas_thread():
                errors = _draw_errors(
                    joint, transform, rows.tocsr(), mean.flat[targets], accuracy, generator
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
    columns: list[Any] = [means, sds, *ends, sd_errors, counts, shares @ given]
    if labels is None:
        columns, draws = [column.item() for column in columns], draws[:, 0]
    named = dict(zip((*COLUMNS, "weight"), columns, strict=True)) | {"polygons": polygons}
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
