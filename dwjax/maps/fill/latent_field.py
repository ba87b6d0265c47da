"""For presence, counts, or values that pile up at a limit: the candidate is one latent field."""

from dataclasses import replace
from typing import cast

import numpy as np

from dwjax._runtime.checks import warn
from dwjax.data.kinds import Data, as_single
from dwjax.data.points import Points
from dwjax.data.trend import ResolvedTrend, describe_trend
from dwjax.inference.checks.values import is_presence, piled_ends
from dwjax.inference.fit import Fit
from dwjax.inference.infer import Pipeline
from dwjax.inference.posterior import Posterior
from dwjax.kernels.base import Kernel, Noise, Sum
from dwjax.kernels.parameters import free_parameters, value_at
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.fill.candidate import Candidate
from dwjax.maps.fill.filling import USUAL_EFFORT, Filling
from dwjax.maps.fill.folds import Fold
from dwjax.maps.fill.models import NEAR_ENOUGH, at_two_scales, models_for
from dwjax.maps.fill.transform_choice import Automatic, is_auto
from dwjax.maps.gaussian_tasks import PropagatedTasks
from dwjax.maps.kriging import Kriging, Neighbours
from dwjax.maps.predict import latent_map
from dwjax.response.censored import Censored
from dwjax.response.counts import Binomial
from dwjax.response.family import Family, require_family
from dwjax.response.propagation.mode import Mode, approximate_mode
from dwjax.response.response import FamilyResponse
from dwjax.response.transforms import Transform, TransformLike, resolve_transforms

# The logs that are tried start this many times the typical amount below the limit. Unlike a power,
# they are nearly straight at the limit, so the least amount that is recorded makes no great step.
_DEPTHS = (2.0, 0.5)


def apparent_family(data: Data) -> Family | None:
    """The family that one variable's values plainly have, if any."""
    if len(data.variables) > 1 or data.errors is not None:
        return None
    if not np.ptp(values := data.values[data.mask]):
        return None
    if is_presence(values):
        return Binomial()
    lower, upper = piled_ends(values)
    return None if lower is upper is None else Censored(lower, upper)


def responses_to_try(
    data: Data, family: object, transform: TransformLike | Automatic
) -> list[FamilyResponse]:
    """The family with the transform that was asked for, or else with each of a few."""
    if not is_auto(transform):
        [named] = resolve_transforms(cast(TransformLike, transform), as_single(data, "A family"))
        return [FamilyResponse.of(data, family, named)]
    plain = FamilyResponse.of(data, family)
    values = plain.recorded(data).values[data.mask]
    if not isinstance(family, Censored) or family.lower is None or not np.ptp(values):
        return [plain]
    least = values.min()
    typical = np.median(values[values > least]) - least
    logs = [Transform("power", 0.0, least - depth * typical, typical) for depth in _DEPTHS]
    if "lower" in family.varies:
        # The map then shows the amounts below the limits, to which a log's origin is a floor. The
        # data say nothing of where that lies, so the only origin to try is zero.
        logs = [Transform("power")] * bool(least > 0)
    return [plain, *(FamilyResponse((log,), family=plain.family) for log in logs)]


class LatentField(Candidate):
    """One kernel, or for few values a posterior, under the likeliest of a family's responses.

    Attributes:
        chosen: That response, without the estimates of the family's own parameters.
    """

    response: FamilyResponse

    def __init__(self, filling: Filling, responses: list[FamilyResponse]) -> None:
        data, trend, is_few = filling.data, filling.trends[0], filling.has_few_values
        # Few values of these kinds cannot show a smoothness or a direction.
        model = next(each for each in models_for(data) if each.large_scales == is_few)
        template = _without_noise(model.kernel) if responses[0].family.estimable else model.kernel
        shape = [p for p in free_parameters(template) if p.role not in ("amplitude", "variance")]
        modes, init = {}, None
        for response in responses:
            modes[response] = _fitted(data, response, template, trend, init)
            init = {p.name: value_at(modes[response].kernel, p.path) for p in shape}
        response = max(modes, key=lambda response: modes[response].log_likelihood)
        (self.kernel, params, _, self._doubts), name = modes[response], model.name
        self._source: Kernel | Posterior = self.kernel
        self.chosen = response
        self.response = response.given(params)
        self._destination = filling.destination.under(self.response)
        if is_few:
            self._source = Pipeline(template, None, trend).family_posterior(
                data, response, filling.key
            )
            self.kernel, name = self._source.kernel, "posterior of an exponential"
            self.response = replace(response, family=require_family(self._source.family))
            # The map averages over the family's parameters too, so they stay left out here.
            self._destination = filling.destination.under(response)
            self._doubts = list(cast(Fit, self._source.fit).warnings)
        self.label = f"{name}, {describe_trend(trend.trend)}, {self.response.family!r}"
        self.filling, self.hold_outs = filling, filling.hold_outs
        self._covariance = filling.task.layout.covariance(self.kernel)

    def held_out(self, fold: Fold) -> np.ndarray:
        """Each fold has its own fixed point, so that no hidden value shapes those around it."""
        task = self._destination.with_values(self.filling.task).held_out(fold.kept, fold.scored)
        # Kriging takes the trend's columns to be orthonormal over the values that it is given.
        triangle = np.linalg.qr(task.columns[: len(fold.kept)]).R
        task = task._replace(columns=task.columns @ np.linalg.inv(triangle))
        covariance = self._covariance
        family = self.response.latent_family(self.filling.data).of_rows(fold.kept)
        task = PropagatedTasks(task, family, covariance, {})(covariance)
        neighbours = Neighbours(task, covariance, USUAL_EFFORT)
        return Kriging(task, covariance, neighbours).approximate().mean_and_sd()

    def predict(self) -> LatentMap:
        """In a map with gaps to fill, presences and absences stay as they are."""
        filling, family = self.filling, self.response.family
        is_binary = isinstance(family, Binomial) and np.all(family.trials == 1)
        smooth = self.response.has_link and not (is_binary and len(filling.task.targets))
        options = filling.trends[0], self._source, filling.key, filling.num_draws
        latent = latent_map(self._destination, *options, smooth=smooth)
        doubts = warn(self._doubts)  # They were withheld while the model was fitted.
        return latent._replace(warnings=tuple(dict.fromkeys([*latent.warnings, *doubts])))


def _without_noise(kernel: Kernel) -> Kernel:
    """A family that estimates its own scatter would share that with a nugget, and gain nothing."""
    [signal] = (part for part in cast(Sum, kernel).parts if not isinstance(part, Noise))
    return signal


def _fitted(
    data: Data,
    response: FamilyResponse,
    kernel: Kernel,
    trend: ResolvedTrend,
    init: dict[str, float] | None,
) -> Mode:
    """The mode for a bounded sample, with the log likelihood of the sample on its own scale."""
    sample = at_two_scales(response.recorded(data))
    family, [transform] = response.family, response.transforms
    if data.gridded:  # a table of all the grid's lags would cost far more than the sample's own
        chosen = sample.mask
        sample = Points(np.argwhere(chosen) * data.index_grid.spacing, sample.values[chosen])
        family = family.of_rows(np.flatnonzero(chosen))
        if isinstance(trend.trend, np.ndarray):
            trend = trend._replace(trend=trend.trend[chosen])
    response = FamilyResponse.of(sample, family, transform)
    mode = approximate_mode(sample, response, kernel, trend, NEAR_ENOUGH, init)
    values, observed = sample.values[sample.mask], np.flatnonzero(sample.mask)
    exact = values[family.of_rows(observed).open_sides(values) == 0]
    jacobian = np.log(transform.derivative(exact)).sum()
    return mode._replace(log_likelihood=mode.log_likelihood + jacobian)
