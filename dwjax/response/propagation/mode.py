"""The mode of the posterior of a kernel's parameters, for data with a family."""

from collections.abc import Mapping
from typing import NamedTuple

import jax
import numpy as np
from scipy.linalg import solve_triangular

from dwjax._runtime.threads import one_blas_thread
from dwjax._runtime.types import Vector
from dwjax.data.kinds import Data
from dwjax.data.trend import TrendLike
from dwjax.inference.optimize import Optimum, Search, maximize_likelihood
from dwjax.inference.priors import Prior
from dwjax.inference.start import plan_search
from dwjax.kernels.base import Kernel
from dwjax.kernels.space import ParameterSpace
from dwjax.response.propagation.priors import Penalty, latent_priors, penalty_scoring
from dwjax.response.propagation.scores import Evaluation, Scorer
from dwjax.response.response import FamilyResponse
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.detrended import Detrended
from dwjax.spatial.likelihood import Scoring
from dwjax.spatial.matrices import cholesky, inverse

# The score of data with a family, in the form that the optimiser and the profiles take.
#
# The Gaussian information of the pseudo-observations, LLᵀ, comes with every score. The true one is
# smaller, because they move with the parameters, and is measured by differences: H = L R Lᵀ. With R
# held as it was at the mode, H follows anywhere.
#
# The cavities see only their neighbours. That biases the score to first order, and on a sharp map
# by several sds, but EP's log likelihood only to second order. So the same differences also measure
# the bias, L b, which is taken out of every score.

# Tolerances of a score, in its standard deviations. A tighter one takes more sweeps.
_USUAL = 0.05
_FOR_DIFFERENCES = 0.005  # tighter, since a difference magnifies the error
_SHARE_OF_DISTANCE = 0.05  # far from the mode, this share of the distance to it is enough
# A difference's step. A shorter one is noisier, and a longer one sees the curvature change.
_STEP = 0.3  # in sds
_LONGEST_STEP = 0.15  # on the unconstrained scale
# The scores are integrated over a step that is under both of these.
_SHORT_DISTANCE = 5.0  # in sds
_SHORT_STEP = 0.5  # on the unconstrained scale
_PIVOTS = 0.02, 2.0  # the least and the greatest squared diagonal entry of R's Cholesky factor


class _OnLogScale(ParameterSpace):
    """The penalty keeps a variance from zero, so searches and profiles need not treat it apart."""

    def __init__(self, space: ParameterSpace) -> None:
        self.parameters, self.couplings = space.parameters, space.couplings
        self.template = space.template

    @property
    def variances(self) -> np.ndarray:
        return np.zeros(len(self.parameters), bool)


class _Visit(NamedTuple):
    """A vector, EP's own log likelihood there, and the scoring that the search saw."""

    vector: np.ndarray
    evidence: float
    scoring: Scoring


class Objective:
    """The log likelihood plus a penalty. Until `measure` is called, R is I and b is 0."""

    def __init__(self, scorer: Scorer, penalty: Penalty) -> None:
        self.scorer, self.penalty, space = scorer, penalty, scorer.space
        # With the amplitudes first, each column of L keeps its meaning all along a ridge.
        others = [parameter.role != "amplitude" for parameter in space.parameters]
        self.space = _OnLogScale(space)
        self.order = np.lexsort(np.array([others, space.variances]))
        self.sensitivity, self.bias = np.eye(len(others)), np.zeros(len(others))
        self.visited: list[_Visit] = []
        self.tolerance, self.measured = 1.0, False

    def scoring(self, space: ParameterSpace, vector: Vector) -> Scoring:
        """As `Terms.scoring`, with a value that is right up to a constant."""
        vector, penalty = np.asarray(vector), jax.device_get(penalty_scoring(self.penalty, vector))
        try:
            evaluation = self._evaluation(vector)
        except SingularCovariance:
            return Scoring(*(np.nan * part for part in penalty))
        root = self._root(gaussian := evaluation.scoring)
        score, information = gaussian.score - root @ self.bias, root @ self.sensitivity @ root.T
        visit = _Visit(vector, evaluation.evidence, Scoring(gaussian.value, score, information))
        unpenalised = visit.scoring._replace(value=self._value(visit))
        self.visited.append(visit._replace(scoring=unpenalised))
        total = Scoring(*map(np.add, unpenalised, penalty))
        if not self.measured:
            distance = np.sqrt(total.score @ inverse(np.asarray(total.information)) @ total.score)
            self.tolerance = float(np.clip(_SHARE_OF_DISTANCE * distance, _USUAL, 1))
        return total

    def measure(self, vector: np.ndarray) -> None:
        """Find R and b at this vector."""
        self._measure_sensitivity(vector)
        self.visited, self.tolerance, self.measured = [], _USUAL, True

    def _evaluation(self, vector: np.ndarray) -> Evaluation:
        # Few data leave the amplitude so vague that R changes within its posterior.
        if self.measured and len(self.scorer.blocks) == 1:
            return self._measure_sensitivity(vector)
        return self.scorer(vector, self.tolerance)

    def _measure_sensitivity(self, vector: np.ndarray) -> Evaluation:
        here = self.scorer(vector, _FOR_DIFFERENCES)
        directions = self._whitened(here.scoring, np.eye(len(vector)))
        falls, biases = zip(*(self._differences(here, each) for each in directions), strict=True)
        self.sensitivity, self.bias = _with_bounded_pivots(falls @ directions.T), np.array(biases)
        return here

    def _differences(self, here: Evaluation, direction: np.ndarray) -> tuple[np.ndarray, float]:
        """In a direction: how fast the score falls, and how far it exceeds the value's slope."""
        size = min(_STEP, _LONGEST_STEP / np.abs(direction).max())
        there = self.scorer(here.vector + size * direction, _FOR_DIFFERENCES)
        first, second = (np.asarray(each.scoring.score) for each in (here, there))
        slope = (there.evidence - here.evidence) / size
        return (first - second) / size, float(direction @ (first + second) / 2 - slope)

    def _root(self, gaussian: Scoring) -> np.ndarray:
        """L, with its rows in the order of the parameters."""
        return cholesky(np.asarray(gaussian.information)[np.ix_(self.order, self.order)])[
            np.argsort(self.order)
        ]

    def _whitened(self, gaussian: Scoring, scores: Vector) -> np.ndarray:
        """L⁻¹ times a score, or times each column of a matrix."""
        return solve_triangular(self._root(gaussian)[self.order], scores[self.order], lower=True)

    def _value(self, new: _Visit) -> np.ndarray:
        """The value up to a constant, from that at the nearest earlier point.

        The search compares values. Over a short step, the approximations in EP's own value can
        outweigh its change, so there the scores are integrated by the trapezoid rule.
        """
        if not self.visited:
            return np.zeros(())

        def distance(earlier: _Visit) -> float:
            step = new.vector - earlier.vector
            return float(np.sqrt(abs(step @ earlier.scoring.information @ step)))

        near = min(self.visited, key=distance)
        step, change = new.vector - near.vector, new.evidence - near.evidence
        if distance(near) < _SHORT_DISTANCE and np.abs(step).max() < _SHORT_STEP:
            change = float(step @ (near.scoring.score + new.scoring.score)) / 2
        return np.asarray(near.scoring.value + change)


def _with_bounded_pivots(matrix: np.ndarray) -> np.ndarray:
    """A positive definite R from differences, which away from the mode may not give one.

    The entries of its Cholesky factor are bounded one by one. So a direction in which the data say
    little does not disturb the curvature in the earlier, better determined ones.
    """
    rest, total = (matrix + matrix.T) / 2, np.zeros(matrix.shape)
    for index in range(len(matrix)):
        pivot = np.clip(rest[index, index], *_PIVOTS)
        limit = np.sqrt(pivot * _PIVOTS[1])
        column = np.append(
            pivot * np.eye(index + 1)[-1], rest[index, index + 1 :].clip(-limit, limit)
        )
        total += (part := np.outer(column, column) / pivot)
        rest -= part
    return total


# Distances in standard deviations. The search only creeps until the curvature is measured, so that
# is done early, and again if the mode proves to be far from there.
_NEAR_ENOUGH = 0.2  # where the last search stops
_ROUGH = 1.0  # where the first one stops
_STILL_NEAR = 2.0  # a mode that is farther from the measurement calls for another
_MOST_SEARCHES = 3  # which bounds the time
_FIRST_NUGGET = 0.05  # as a share of the latent field's typical variance


def plan_latent_search(
    scorer: Scorer, prior: Prior | None, init: Mapping[str, float] | None = None
) -> tuple[Objective, Search]:
    """What to maximise, and the search for Gaussian data with its sizes made the latent field's."""
    space, spread = scorer.space, scorer.scales.spread()
    shift = 2 * space.scale_powers * np.log(spread / scorer.rough.scales.spread())
    start, lower, upper = np.array(plan_search(scorer.rough, space)) + shift
    start = np.where(space.variances, np.minimum(start, np.log(_FIRST_NUGGET * spread**2)), start)
    start = space.unconstrain(space.constrain(start) | dict(init or {}))
    search = Search(start, np.minimum(lower, start), np.maximum(upper, start))
    penalty, search = Penalty.of(latent_priors(prior, scorer, start)[0], space, search)
    return Objective(scorer, penalty), search


class Mode(NamedTuple):
    """The kernel and all the parameters at a mode, ℓ there, and any warning of a poor fit."""

    kernel: Kernel
    params: dict[str, float]
    log_likelihood: float
    misfit: list[str]


def approximate_mode(
    data: Data,
    response: FamilyResponse,
    kernel: Kernel,
    trend: TrendLike,
    distance: float,
    init: Mapping[str, float] | None = None,
) -> Mode:
    """The estimate within so many sds of the mode under the default priors."""
    response.require_bounded_trend(data, trend)
    with one_blas_thread():
        latent = Detrended(response.to_latent(data).with_errors(None), trend)
        scorer = Scorer(latent, response.latent_family(data), kernel)
        vector = np.asarray(find_mode(*plan_latent_search(scorer, None, init), distance).vector)
        evidence, misfit = scorer.nearest(vector).evidence, scorer.misfit_at(vector)
    return Mode(scorer.kernel_at(vector), scorer.params_at(vector), evidence, misfit)


def find_mode(objective: Objective, search: Search, distance: float = _NEAR_ENOUGH) -> Optimum:
    """The mode. Unless a rough one will do, the curvature and the bias are measured near it."""
    mode = _rough_mode(objective, search)
    for _ in range(_MOST_SEARCHES if distance < _ROUGH else 0):
        objective.measure(start := np.asarray(mode.vector))
        search = search._replace(start=start)
        mode = maximize_likelihood(objective, objective.space, search, distance)
        if (step := mode.vector - start) @ mode.scoring.information @ step < _STILL_NEAR**2:
            break
    return mode


def _rough_mode(objective: Objective, search: Search) -> Optimum:
    """Search, and do so again if the result needs other neighbours or has a more usual form."""
    scorer, start = objective.scorer, np.asarray(search.start)
    scorer.adapt_to(start)
    for _ in range(_MOST_SEARCHES):
        optimum = maximize_likelihood(
            objective, objective.space, search._replace(start=start), _ROUGH
        )
        if not np.isfinite(optimum.scoring.value):
            raise SingularCovariance(scorer.kernel_at(start))
        start = np.asarray(scorer.space.canonical(optimum.vector))
        if not scorer.adapt_to(start) and np.allclose(start, optimum.vector, rtol=0, atol=1e-9):
            break
        objective.visited.clear()
    return optimum
