"""`fill` for few data: average over the posterior of one flexible model.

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
from dwjax.data.trend import ResolvedTrend, describe_trend
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel, Value
from dwjax.kernels.isotropic import Matern, Nugget
from dwjax.maps.ensemble import Ensemble
from dwjax.maps.fill.filling import Filling
from dwjax.maps.fill.models import axes_are_alike
from dwjax.maps.fill.transform_choice import best_of
from dwjax.maps.fill.transform_scores import task_on_scale
from dwjax.maps.kriging import Kriged, Kriging, Neighbours
from dwjax.maps.mixture import MOST_KERNELS, mixture
from dwjax.maps.result import Choice
from dwjax.maps.task import Task
from dwjax.response.marginals import Marginals
from dwjax.response.scores import mean_scores
from dwjax.response.transforms import Transform
from dwjax.spatial.dense import DenseTerms
from dwjax.spatial.layouts import PointCovariance
from dwjax.spatial.likelihood import Terms

MOST_VALUES = 300
# The median of each log-normal prior, and the sd of its log. The range is a share of the data's
# extent, the amplitude of their sd, and the nugget of their variance.
_RANGE, _AMPLITUDE, _SMOOTHNESS, _NUGGET = (0.2, 1.0), (1.1, 0.6), (0.9, 0.7), (0.04, 2.0)
_LOG_STRETCH_SD = 0.5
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
            shares = [share, *(_log_normal(_RANGE, own) for own in normals[4:])]
            ranges, angle = list(map(np.multiply, shares, self.extents)), 0
        return Anisotropic(shape, ranges, angle) + Nugget(nugget * self.spread**2)


def fill_by_posterior(
    data: Data,
    given: Task,
    trend: ResolvedTrend,
    contenders: list[Transform],
    num_draws: int,
    key: Array,
) -> Filling:
    """The prediction at the task's targets, under the best of these transforms."""
    transform, ranking = contenders[0], {}
    if len(contenders) > 1:
        crps = _left_out_crps(data, given, contenders)
        transform = best_of(contenders, crps)
        ranking = dict(zip(map(str, contenders), crps, strict=True))
    task = task_on_scale(given, transform)
    # The cells of a grid count as points here, since the grid may be far larger than the data.
    prior, sites = _Prior(data, task), data.sites()[data.mask.ravel()]
    columns = task.columns[: len(task.observed)]
    terms = DenseTerms(PointCovariance(sites), task.residuals(), columns, task.errors)

    def log_likelihood(rows: np.ndarray) -> np.ndarray:
        kernels = jax.tree.map(lambda x: np.broadcast_to(x, len(rows)), prior.kernel(rows.T))
        size = terms.working_bytes()
        return map_items(_value, kernels, terms, item_bytes=size, max_batch=1, usual_count=1000)

    draws = importance_draws(log_likelihood, prior.size, MOST_KERNELS, host_generator(key))
    typical = prior.kernel(np.median(draws, axis=0))
    neighbours, left_out = Neighbours(task, task.layout.covariance(typical)), []

    def krige(kernel: Kernel, generators: list[np.random.Generator]) -> Kriged:
        kriging = Kriging(task, task.layout.covariance(kernel), neighbours)
        left_out.append(kriging.leave_one_out())
        return kriging.approximate(generators)

    kernels = list(map(prior.kernel, draws))
    found, members = mixture(krige, kernels, num_draws, key)
    errors, variances = np.swapaxes(left_out, 0, 1)
    centres, sds = task.values - errors.mean(0), np.sqrt(variances.mean(0) + errors.var(0))
    scores = mean_scores(given.values, Marginals(centres, sds, transform))
    label = f"posterior of a Matérn, {describe_trend(trend.trend)}"
    choice = Choice({label: 1.0}, {label: typical}, label, False, scores, transforms=ranking)
    ensemble = Ensemble.of(task, neighbours, kernels, members)
    return Filling(found, ensemble, [transform], {0: choice}, [])


def _left_out_crps(data: Data, given: Task, contenders: list[Transform]) -> list[float]:
    """Each transform's CRPS when the values are left out one at a time.

    A posterior for each would take too long. So they share the one of a few kernels from the prior
    that predicts best under the first of them, and each scales its sd to its own errors.
    """

    def left_out(transform: Transform, normals: np.ndarray) -> Marginals:
        task = task_on_scale(given, transform)
        covariance = task.layout.covariance(_Prior(data, task).kernel(normals))
        errors, variances = Kriging(task, covariance, Neighbours(task, covariance)).leave_one_out()
        sds = np.sqrt(variances * np.mean(errors**2 / variances))
        return Marginals(task.values - errors, sds, transform)

    rows = np.zeros((len(_RANGES_AND_NUGGETS), _Prior(data, given).size))
    rows[:, [0, 3]] = _RANGES_AND_NUGGETS
    # With the sds so scaled, the best log score is that of the least geometric mean of the sds.
    best = min(rows, key=lambda row: np.log(left_out(contenders[0], row).spread).mean())
    return [float(left_out(own, best).crps(given.values).mean()) for own in contenders]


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

_DRAWS_PER_ROUND, _MOST_ROUNDS, _FREEDOM = 160, 10, 6
# Effective sample sizes: the least from which to take moments, and enough to stop at.
_TO_ADAPT, _ENOUGH = 30, 100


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
        log_weights = log_posterior - logsumexp([own.logpdf(draws) for own in proposals], axis=0)
        if _effective_size(weights := softmax(log_weights)) >= _ENOUGH:
            break
        # While a few draws have all the weight, flattened weights move the proposal partway.
        tempered = (softmax(log_weights * 0.8**step) for step in range(100))
        flat = next(own for own in tempered if _effective_size(own) >= _TO_ADAPT)
        proposals.append(multivariate_t(flat @ draws, np.cov(draws.T, aweights=flat), _FREEDOM))
    # Systematic resampling, in order of the first parameter, adds less noise than random picks.
    order = np.argsort(draws[:, 0])
    shares = (np.arange(count) + generator.random()) / count
    chosen = order[np.searchsorted(np.cumsum(weights[order]), shares).clip(max=len(order) - 1)]
    return generator.permutation(draws[chosen])


def _effective_size(weights: np.ndarray) -> float:
    return float(1 / np.sum(weights**2))
