"""For few data: the candidate is an average over the posterior of one flexible model.

A few dozen held-out values cannot calibrate an sd, and a kernel that is estimated from a few dozen
values is too uncertain to take as known. So this uses the exact likelihood of a Matérn with a
nugget, with weak priors on its range, amplitude, smoothness, nugget and anisotropy.
"""

from collections.abc import Callable

import jax
import numpy as np
from jax import Array
from scipy.special import logsumexp, softmax

from dwjax._runtime.batching import map_items
from dwjax._runtime.keys import host_generator
from dwjax.data.errors import weighted_residuals
from dwjax.data.kinds import Data
from dwjax.data.trend import describe_trend
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel, Value
from dwjax.kernels.isotropic import Matern, Nugget
from dwjax.maps.back_transform import LatentMap
from dwjax.maps.ensemble import Ensemble
from dwjax.maps.fill.candidate import Candidate, HoldOut
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.folds import Fold
from dwjax.maps.fill.models import axes_are_alike
from dwjax.maps.fill.transform_choice import best_of
from dwjax.maps.kriging import Kriged, Kriging, Neighbours
from dwjax.maps.mixture import MOST_KERNELS, mixture
from dwjax.maps.result import Choice
from dwjax.maps.task import Task
from dwjax.response.response import Response
from dwjax.response.transforms import Transform
from dwjax.spatial.dense import DenseTerms
from dwjax.spatial.layouts import PointCovariance
from dwjax.spatial.likelihood import Terms

# The median of each log-normal prior, and the sd of its log. `benchmarks.maps.filling stations`
# measures the coverage that they give.
_RANGE = (0.2, 1.0)  # as a share of the data's extent
_AMPLITUDE = (1.1, 0.6)  # as a share of their sd
_SMOOTHNESS = (0.9, 0.7)
_NUGGET = (0.04, 2.0)  # as a share of their variance
_LOG_STRETCH_SD = 0.5  # of the ratio of a map's two ranges, in each of two directions
# The kernels on which transforms are compared, as standard normal parameters of those priors.
_RANGES_AND_NUGGETS = [(share, nugget) for share in (-2, -1, 0) for nugget in (-1, 1)]


class _Prior:
    """Kernels from standard normal parameters, scaled to one set of data."""

    def __init__(self, data: Data, task: Task) -> None:
        self.extents = data.sites()[data.mask.ravel()].extents()
        self.spread, self.alike = float(np.std(task.residuals())), axes_are_alike(data)
        self.turns = self.alike and len(self.extents) == 2 and not data.geographic
        if task.errors is not None:
            columns = task.columns[: len(task.observed)]
            self.spread = weighted_residuals(task.values, columns, task.errors)[1]
        # Beyond the first range, a turned kernel has two more parameters, or else each axis one.
        self.size = 4 + (2 if self.turns else len(self.extents) - 1)

    def kernel(self, normals: np.ndarray) -> Kernel:
        """The kernel with these parameters. Further axes of `normals` give a stack of kernels."""
        priors = (_RANGE, _AMPLITUDE, _SMOOTHNESS, _NUGGET)
        share, amplitude, nu, nugget = map(_log_normal, priors, normals)
        shape = Matern(1.0, amplitude * self.spread, nu)
        angle: Value
        if self.turns:
            # The log of the stretch and twice its angle are the polar form of two parameters. That
            # keeps the posterior smooth near isotropy, where the angle means nothing.
            stretch = _LOG_STRETCH_SD * (normals[4] + 1j * normals[5])
            ranges = [share * self.extents.max() * np.exp(abs(stretch) * x) for x in (0.5, -0.5)]
            angle = np.asarray(np.angle(stretch) / 2)
        else:
            shares = [share, *(_log_normal(_RANGE, normal) for normal in normals[4:])]
            ranges, angle = list(map(np.multiply, shares, self.extents)), 0
        return Anisotropic(shape, ranges, angle) + Nugget(nugget * self.spread**2)


class PosteriorAverage(Candidate):
    """A mixture of krigings, under the best of one variable's transforms.

    Its one fold scores every value, each from all the others.
    """

    def __init__(self, filling: Filling, contenders: list[Transform]) -> None:
        rows = np.arange(filling.count)
        fold = Fold(rows, rows, np.ones(len(rows)), rows)
        # The variance of a value that is left out has that of its known error in it already.
        self.hold_outs = {0: HoldOut(filling.data.with_errors(None), 0, [fold])}
        self.filling = filling
        transform, self.ranking = contenders[0], dict[str, float]()
        if len(contenders) > 1:
            transform, self.ranking = best_of(contenders, self._crps_under(contenders))
        self.label = f"posterior of a Matérn, {describe_trend(filling.trends[0].trend)}"
        self.response = Response((transform,))
        destination = filling.destination.under(self.response)
        task = destination.with_values(filling.task)
        self.kernel, kernels = _posterior_kernels(filling.data, task, filling.key)
        neighbours, left_out = Neighbours(task, task.layout.covariance(self.kernel)), []

        def krige(kernel: Kernel, generators: list[np.random.Generator]) -> Kriged:
            kriging = Kriging(task, task.layout.covariance(kernel), neighbours)
            left_out.append(kriging.leave_one_out())
            return kriging.approximate(generators)

        # The map and the forecasts share each kernel's factor, so both are made now.
        kriged, members = mixture(krige, kernels, filling.num_draws, filling.key)
        self._map = LatentMap(destination, kriged, Ensemble.of(task, neighbours, kernels, members))
        errors, variances = np.swapaxes(left_out, 0, 1)
        sds = np.sqrt(variances.mean(0) + errors.var(0))
        self._left_out = np.array([task.values - errors.mean(0), sds])

    def held_out(self, fold: Fold) -> np.ndarray:
        return self._left_out[:, fold.scored]

    def predict(self) -> LatentMap:
        warnings = self.filling.gaussian_warnings(self._map.destination, self.kernel)
        return self._map._replace(warnings=warnings)

    def choice(self, variable: int) -> Choice:
        return super().choice(variable)._replace(transforms=self.ranking)

    def _crps_under(self, transforms: list[Transform]) -> list[float]:
        """Each transform's CRPS when the values are left out one at a time.

        A posterior for each would take too long. So they share the one of a few kernels from the
        prior that predicts best under the first of them, and each scales its sd to its own errors.
        """
        filling, responses = self.filling, [Response((transform,)) for transform in transforms]

        def left_out(response: Response, normals: np.ndarray) -> np.ndarray:
            task = filling.destination.under(response).with_values(filling.task)
            covariance = task.layout.covariance(_Prior(filling.data, task).kernel(normals))
            kriging = Kriging(task, covariance, Neighbours(task, covariance))
            errors, variances = kriging.leave_one_out()
            sds = np.sqrt(variances * np.mean(errors**2 / variances))
            return np.array([task.values - errors, sds])

        rows = np.zeros((len(_RANGES_AND_NUGGETS), _Prior(filling.data, filling.task).size))
        rows[:, [0, 3]] = _RANGES_AND_NUGGETS
        # With the sds so scaled, the best log score is that of the least geometric mean of the sds.
        best = min(rows, key=lambda row: np.log(left_out(responses[0], row)[1]).mean())
        return [self.hold_outs[0].crps(each, left_out(each, best)) for each in responses]


def _posterior_kernels(data: Data, task: Task, key: Array) -> tuple[Kernel, list[Kernel]]:
    """The kernel at the posterior's medians, and draws from the posterior."""
    # The cells of a grid count as points here, since the grid may be far larger than the data.
    prior, sites = _Prior(data, task), data.sites()[data.mask.ravel()]
    columns = task.columns[: len(task.observed)]
    terms = DenseTerms(PointCovariance(sites), task.residuals(), columns, task.errors)

    def log_likelihood(rows: np.ndarray) -> np.ndarray:
        kernels = jax.tree.map(lambda x: np.broadcast_to(x, len(rows)), prior.kernel(rows.T))
        size = terms.working_bytes()
        return map_items(_value, kernels, terms, item_bytes=size, max_batch=1, usual_count=1000)

    draws = importance_draws(log_likelihood, prior.size, MOST_KERNELS, host_generator(key))
    return prior.kernel(np.median(draws, axis=0)), list(map(prior.kernel, draws))


def _log_normal(prior: tuple[float, float], normal: np.ndarray) -> np.ndarray:
    return prior[0] * np.exp(prior[1] * normal)


def _value(kernel: Kernel, terms: Terms) -> Array:
    return terms.value(kernel)


# Adaptive importance sampling, for a few parameters with standard normal priors.
#
# It needs no estimate to start from, so it serves data that are too few to have one. The first
# proposal is the prior. Each later one is a Student t with the weighted moments of the draws so
# far, and every draw is weighted against the mixture of all the proposals (Cornuet and others,
# 2012).

_DRAWS_PER_ROUND = 160  # more adapt the proposal better, and each costs a dense likelihood
_MOST_ROUNDS = 10  # which bounds the time
_FREEDOM = 6  # of the proposal: heavier tails are safer, and waste more draws
_TO_ADAPT = 30  # the least effective sample size from which to take moments
_ENOUGH = 100  # the effective sample size at which to stop, which is ample for `MOST_KERNELS` draws


def importance_draws(
    log_likelihood: Callable[[np.ndarray], np.ndarray],
    size: int,
    count: int,
    generator: np.random.Generator,
) -> np.ndarray:
    """Draws from the posterior, as rows in random order.

    Args:
        log_likelihood: At each of some rows of parameters. NaN counts as impossible.
        size: The number of parameters.
        count: The number of draws.
    """
    from scipy.stats import multivariate_normal, multivariate_t

    prior = multivariate_normal(np.zeros(size))
    proposals, draws, log_posterior = [prior], np.empty((0, size)), np.empty(0)
    for _ in range(_MOST_ROUNDS):
        new = proposals[-1].rvs(_DRAWS_PER_ROUND, random_state=generator)
        values = np.nan_to_num(log_likelihood(new), nan=-np.inf, neginf=-np.inf)
        draws = np.vstack([draws, new])
        log_posterior = np.append(log_posterior, values + prior.logpdf(new))
        log_weights = log_posterior - logsumexp([each.logpdf(draws) for each in proposals], axis=0)
        if _effective_size(weights := softmax(log_weights)) >= _ENOUGH:
            break
        # While a few draws have all the weight, flattened weights move the proposal partway.
        tempered = (softmax(log_weights * 0.8**step) for step in range(100))
        flat = next(each for each in tempered if _effective_size(each) >= _TO_ADAPT)
        proposals.append(multivariate_t(flat @ draws, np.cov(draws.T, aweights=flat), _FREEDOM))
    # Systematic resampling, in order of the first parameter, adds less noise than random picks.
    order = np.argsort(draws[:, 0])
    shares = (np.arange(count) + generator.random()) / count
    chosen = order[np.searchsorted(np.cumsum(weights[order]), shares).clip(max=len(order) - 1)]
    return generator.permutation(draws[chosen])


def _effective_size(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))
