"""A predicted field."""

import os
from typing import TYPE_CHECKING, Any, NamedTuple, cast

import equinox as eqx
import numpy as np
from numpy.typing import ArrayLike

from dwjax._runtime.checks import require_float64
from dwjax._runtime.keys import KeyLike, as_key, host_generator
from dwjax._runtime.progress import showing_progress
from dwjax.data.field import Field
from dwjax.data.matching import as_floats, values_at
from dwjax.data.points import Points
from dwjax.kernels.base import Kernel
from dwjax.maps.averages import Averages, average_over
from dwjax.maps.ensemble import Joint
from dwjax.maps.questions import Numbers, Questions, has_units
from dwjax.response.family import Family, require_family
from dwjax.response.marginals import Marginals
from dwjax.response.response import FamilyResponse, Response
from dwjax.response.scores import averaged, require_probability
from dwjax.response.transforms import Transform

if TYPE_CHECKING:
    import xarray as xr

_RECORDED = ("target", "sd_error", "iterations", "residual")


class Choice(NamedTuple):
    """What `fill` chose, and how that did on held-out gaps.

    Attributes:
        weights: The models whose means are blended, by label, with their average weights.
        kernels: The fitted kernel of every model that was tried. For the local kernels, which are
            many, it is the stationary one that gave them their trend.
        sd_from: The model whose kriging sd, rescaled on held-out gaps, is the sd of the result.
        local_variance: Whether the sd follows the local roughness.
        scores: The scores of `Prediction.score`, on cells that the blend was not fitted to.
        failed: The label of each model that could not be fitted or used, with the reason.
        transforms: The held-out CRPS of each transform that was tried, if there was a choice.
        families: The held-out CRPS of the family that was tried, and of the best model with none.
    """

    weights: dict[str, float]
    kernels: dict[str, Kernel]
    sd_from: str
    local_variance: bool
    scores: dict[str, float]
    failed: dict[str, str] = {}  # noqa: RUF012 (a NamedTuple has no default factory)
    transforms: dict[str, float] = {}  # noqa: RUF012
    families: dict[str, float] = {}  # noqa: RUF012

    def __str__(self) -> str:
        ranked = sorted(self.weights.items(), key=lambda item: -item[1])
        lines = [f"mean: {weight:4.0%} {label}" for label, weight in ranked]
        lines.append(f"sd: {self.sd_from}" + ", with local variance" * self.local_variance)
        held_out = "on held-out gaps: RMSE {rmse:.3g}, and 95% intervals covered {coverage:.1%}"
        if "coverage" not in self.scores:
            held_out = "on held-out gaps: log score {log_score:.3g}"
        lines.append(held_out.format(**self.scores))
        if self.families:
            tried = ", ".join(f"{crps:.3g} with {name}" for name, crps in self.families.items())
            lines.append(f"held-out CRPS: {tried}")
        return "\n".join(lines + [f"failed: {label}: {why}" for label, why in self.failed.items()])


class Prediction(eqx.Module):
    """The predictive distribution of a field. Cells outside the chosen region hold NaN.

    Attributes:
        mean: The predictive mean, in the grid's shape.
        sd: The predictive standard deviation, likewise.
        draws: Independent joint draws, stacked along a first axis.
        field: The data.
        sd_error: The Monte Carlo standard error of `sd` as a share of it: the root mean square
            over the predicted cells. It falls as one over the root of the number of draws.
        iterations: The most that any solve took.
        residual: The largest relative residual of any solve.
        target: "observation" or "latent".
        warnings: Reasons to doubt the prediction.
        choice: For one from `fill`, the models that it chose and their held-out scores.
        at: The places that were predicted, if they are not the field's own cells.
        gaussian: After a transform, the mean and the sd on its scale, with the transform.
        joint: The source of further draws, unless nothing was predicted.
        family: The family of the data, if they are not Gaussian.
    """

    mean: np.ndarray
    sd: np.ndarray
    draws: np.ndarray
    field: Field | Points
    sd_error: float
    iterations: int
    residual: float
    target: str = eqx.field(static=True)
    warnings: tuple[str, ...] = eqx.field(static=True)
    choice: Choice | None = None
    at: Field | Points | None = None
    gaussian: Marginals | None = None
    joint: Joint | None = None
    family: Family | None = None

    @property
    def marginals(self) -> Marginals:
        """The distribution at each place by itself."""
        return self.gaussian or Marginals(self.mean, self.sd)

    @property
    def transform(self) -> Transform | None:
        """The transform under which the model is Gaussian. It prints as a description."""
        return self.gaussian.transform if self.gaussian else None

    @property
    def response(self) -> Response:
        """How values are observed, given this prediction. `marginals` has any transform."""
        return FamilyResponse(family=self.family) if self.family else Response()

    @property
    def units(self) -> str | None:
        """The units of `mean`. A rate or a probability is not in the unit of the counts."""
        labels = self.field.labels
        return labels.units if labels and not self.response.has_link else None

    @property
    def expected(self) -> np.ndarray:
        """The mean on the scale of the data: for a rate or a chance, the expected count.

        It is NaN at a cell whose own exposure or number of trials is missing.
        """
        response = self._response_of_truth(None) if self.response.has_link else self.response
        return response.expected(self.mean)

    @property
    def places(self) -> Field | Points:
        """What the arrays are shaped and labelled as."""
        return self.field if self.at is None else self.at

    @property
    def filled(self) -> np.ndarray:
        """True at the places that were predicted, and were not among the data."""
        return ~np.isnan(self.mean) & (np.isnan(self.field.values) if self.at is None else True)

    def score(
        self,
        truth: ArrayLike | Field | Points,
        level: float = 0.95,
        *,
        family: Family | None = None,
    ) -> dict[str, float]:
        """Scores at held-out cells: those that were missing, were predicted, and are in `truth`.

        The predictive distribution of a cell is taken as normal, on the scale of any transform.
        The scores are on the data's own scale.

        Args:
            truth: The true values, with NaN where they are not known. They are matched by their
                coordinates if they have any, and otherwise have the shape of `mean`. If they are a
                `Field` or `Points` with known errors, those widen the predictive distributions.
            level: The probability of the central intervals.
            family: The true values' family, if they have exposures, trials or limits of their own.

        Returns:
            The averages "mae", "rmse", "crps" and "interval_score", for which lower is better, and
            "coverage", which should be near `level`. A family adds "log_score" and, except for
            counts, "brier". Its scores are for the values that were observed, such as counts.
        """
        require_probability("level", level)
        known = values_at(truth, self.places, "`truth`")
        held_out = self.filled & np.isfinite(known)
        if not held_out.any():
            raise ValueError(
                "There is nothing to score: `truth` has no value at any missing cell that was "
                "predicted. Hide some cells from the field, predict, and pass their values here."
            )
        predicted = self.marginals.where(held_out)
        if isinstance(truth, Field | Points) and truth.errors is not None:
            sds = values_at(
                truth.with_errors(None).with_values(truth.errors), self.places, "`truth`"
            )
            sds = predicted.transform.errors(known[held_out], sds[held_out])
            predicted = predicted._replace(spread=np.hypot(predicted.spread, sds))
        response = self._response_of_truth(family).at(self.places, np.flatnonzero(held_out))
        return averaged(
            response.score_terms(known[held_out], predicted, level, self.mean[held_out])
        )

    def _response_of_truth(self, given: Family | None) -> Response:
        """The response at the predicted places, which may have exposures or limits of their own."""
        if given is None:
            if self.at is not None and (varying := getattr(self.family, "varies", ())):
                raise ValueError(
                    f"Scoring needs the `{varying[0]}` of the true values. Pass it in `family`, as "
                    "you did for the data."
                )
            return self.response
        if not require_family(given).is_like(self.family):
            raise ValueError(
                f"This prediction has {self.family or 'no family'}, so it cannot score {given!r}."
            )
        return FamilyResponse(family=given.given(vars(self.family)))

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """A map of the value that is not exceeded with probability `q`. The median is at 0.5.

        Several probabilities give their maps stacked along a first axis.
        """
        if np.ndim(q):
            return np.stack([self.quantile(each) for each in np.asarray(q).tolist()])
        require_probability("q", q)
        return np.where(self.sd == 0, self.mean, self.marginals.quantile(cast(float, q)))

    def exceedance(self, threshold: ArrayLike | Field | Points) -> np.ndarray:
        """A map of the probability that the value is strictly above a threshold.

        Args:
            threshold: One number in the data's units, or one for each place. Those are matched as
                the `truth` of `score` is.
        """
        if isinstance(threshold, Field | Points) or np.ndim(threshold):
            limits = values_at(threshold, self.places, "`threshold`")
        elif np.isnan(limits := as_floats(threshold, "`threshold`")):
            raise ValueError(f"threshold is a number in the data's units, not {threshold!r}.")
        certain = (self.sd == 0) & ~np.isnan(limits)
        return np.where(certain, self.mean > limits, self.marginals.exceedance(limits))

    def average(
        self,
        regions: Any,
        level: float = 0.95,
        *,
        weights: ArrayLike | Field | Points | str | os.PathLike[str] | None = None,
        accuracy: float = 0.02,
        key: KeyLike = 0,
        progress: bool | None = None,
    ) -> Averages:
        """The mean, the sd and an interval of each region's average, observed cells included.

        Cells count by their area, which on a grid in degrees shrinks towards the poles. The joint
        draws that this takes are made afresh, so it does not depend on `num_draws`.

        Args:
            regions: A mask of True and False; or labels, which are whole numbers or text, with NaN
                where a place is in no region; or a mapping from names to masks, which may overlap.
                They are matched as the `truth` of `score` is. Or polygons in any CRS, as a
                GeoDataFrame or a file: a cell then counts by the share of it that each covers.
            level: The probability of the central intervals.
            weights: An amount for each place, such as its population, to count by in place of its
                area. It is matched as `regions` is, and may be the path of a raster.
            accuracy: The Monte Carlo standard error to allow in each sd, as a share of it.
            key: A JAX key or an integer.
            progress: Whether to show a progress bar. By default, in a terminal or notebook.
        """
        require_float64()
        require_probability("level", level)
        if self.joint is None and np.any(self.sd > 0):
            raise ValueError(
                "Averages need a prediction that `predict` or `fill` has made of one field. For "
                "replicates, predict each by itself."
            )
        with showing_progress(progress):
            return average_over(
                regions,
                self.places,
                self.mean,
                self.joint,
                self.marginals.transform,
                weights=weights,
                level=level,
                accuracy=accuracy,
                units=self.units,
                generator=host_generator(as_key(key)),
            )

    def to_xarray(self, *, quantiles: Numbers = (), thresholds: Numbers = ()) -> "xr.Dataset":
        """A Dataset of `mean`, `sd`, `draws` and the mask `observed`, with the field's labels.

        Args:
            quantiles: Probabilities, each of which adds a map with a name such as `quantile_0.95`.
            thresholds: Values, each of which adds a map with a name such as `exceedance_50`.
        """
        import xarray as xr

        questions = Questions.of(quantiles, thresholds)

        def labelled(name: str, values: np.ndarray) -> "xr.DataArray":
            array = self.places.labelled(values, ("draw",) * (name == "draws"))
            array.attrs.pop("units", None)
            return array.assign_attrs(units=self.units) if self.units and has_units(name) else array

        observed = (
            ~np.isnan(self.field.values) if self.at is None else np.zeros(self.mean.shape, bool)
        )
        maps = {"mean": self.mean, "sd": self.sd, "draws": self.draws, "observed": observed}
        maps |= zip(questions.names, questions.answers(self), strict=True)
        variables = {name: labelled(name, values) for name, values in maps.items()}
        attrs = {name: getattr(self, name) for name in _RECORDED}
        attrs |= self._described("transform", "family", "choice")
        return xr.Dataset(variables, attrs=attrs | {"warnings": "\n".join(self.warnings)})

    def save(
        self, path: str | os.PathLike[str], *, quantiles: Numbers = (), thresholds: Numbers = ()
    ) -> None:
        """Write NetCDF (.nc), GeoTIFF (.tif), CSV or GeoPackage (.gpkg), whole or not at all.

        NetCDF holds `to_xarray()`, which describes the options. A GeoTIFF's bands are mean, sd,
        observed, any quantiles and exceedances, draw_1 and so on. The other two have those as
        columns, after the coordinates, and a row for each place.
        """
        from dwjax.io.write import write_maps

        write_maps(self.to_xarray(quantiles=quantiles, thresholds=thresholds), self.places, path)

    def _described(self, *names: str) -> dict[str, str]:
        """The text of each of these attributes that is set."""
        return {name: str(value) for name in names if (value := getattr(self, name))}

    def __repr__(self) -> str:
        filled, what = self.filled, "missing cells filled" if self.at is None else "places"
        shape = " × ".join(map(str, self.mean.shape))
        lines = [
            f"Prediction({self.target} on {shape}, {filled.sum():,} {what}, "
            f"{len(self.draws)} draws)"
        ]
        if self.field.labels and self.field.labels.name:
            lines.append(f"variable: {self.field.labels.name}")
        if filled.any():
            sds, where = self.sd[filled], " in the gaps" if self.at is None else ""
            lines.append(
                f"sd{where} {sds.min():.3g} to {sds.max():.3g}, with a Monte Carlo error of "
                f"{self.sd_error:.1%}"
            )
        lines += map(": ".join, self._described("family", "transform").items())
        solved = f"solved to {self.residual:.1e} in at most {self.iterations} iterations"
        lines += [str(self.choice or solved)] if self.choice or self.iterations else []
        return "\n".join(lines + [f"warning: {message}" for message in self.warnings])
