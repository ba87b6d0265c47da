"""Maximise a likelihood within bounds, by L-BFGS in coordinates that its information whitens.

The first step is one of Fisher scoring, which follows the long thin ridges of these likelihoods.
L-BFGS then learns how the observed curvature differs from H, as it does when the model is wrong.

Variances are searched on the log scale, by about one unit a step, so to reach zero or to leave it
would take dozens of steps. So a variance that has fallen sharply twice in a row is tried at its
lower bound, and one that is far too small is raised by a scoring step on the linear scale. The
search restarts after each such jump.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import compile_ahead, stage
from dwjax._runtime.progress import progress_bar
from dwjax._runtime.tracing import array_module, select, while_loop
from dwjax._runtime.types import AnyArray, Matrix, Scalar, Vector
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import Scorable, Scoring

_MAX_EVALUATIONS = 150  # from one start; a search that has not converged by then seldom will
_LONGEST_STEP = 1.0  # on the unconstrained scale, along any one of H's principal axes
_SHORTEST_FRACTION = 1e-5  # of a step; the search gives up once backtracking has gone this far
_PAST_BOUND = 1e-6  # how far a step overshoots a bound, so that clipping lands exactly on it
_FLAT = 1e-14  # a curvature this far below the largest is rounding error
# Distances from the maximum, in standard deviations from H. The search aims for the first, and has
# converged if it gets within the second.
TARGET_DISTANCE = 1e-5
_ACCEPTABLE_DISTANCE = 0.02
_LBFGS = optax.scale_by_lbfgs(memory_size=3, scale_init_precond=False)

_MOST_JUMPS = 4  # bounds the time that a search can spend on restarts
_CREEP = 0.75  # a fall this large in a log variance, in one step, suggests that it heads for zero
_SETTLED = 1.0  # once a step gains less than this in ℓ, the other parameters are about right
_FAR_TOO_SMALL = 20.0  # a variance jumps up if a scoring step would multiply it by more than this


class Search(NamedTuple):
    """Where to start, and how far to go."""

    start: Vector
    lower: Vector
    upper: Vector


class Optimum(NamedTuple):
    """Where the search ended. `scoring.value` is not finite if the start was undefined."""

    vector: Vector
    scoring: Scoring
    converged: AnyArray
    at_bound: AnyArray

    @classmethod
    def nowhere(cls, start: Vector) -> "Optimum":
        """That of a search that has yet to evaluate anything."""
        size = len(start)
        scoring = Scoring(np.array(-np.inf), np.zeros(size), np.eye(size))
        return cls(start, scoring, np.array(False), np.zeros(size, bool))


class _State(NamedTuple):
    vector: Vector
    scoring: Scoring
    whitener: Matrix  # takes a step in whitened coordinates to one in the parameters
    direction: Vector
    fraction: Scalar
    position: Vector  # the sum of the whitened steps, which is what L-BFGS sees
    memory: optax.OptState
    evaluations: Scalar


class _Progress(NamedTuple):
    """A search between two evaluations, with the vector to evaluate next and the best so far."""

    state: _State
    trial: Vector
    unfinished: AnyArray
    optimum: Optimum


class _Jumps(NamedTuple):
    """What a search remembers for its jumps.

    Attributes:
        left: How many more it may make.
        falls: For each variance, how many times in a row it has fallen sharply.
        zeroed: The variances that are being tried at zero.
        fallback: Where to resume if they should not have been.
    """

    left: Scalar
    falls: AnyArray
    zeroed: AnyArray
    fallback: _Progress


def maximize_likelihood(
    terms: Scorable, space: ParameterSpace, search: Search, distance: Scalar = TARGET_DISTANCE
) -> Optimum:
    """Maximise ℓ over a kernel's parameters, to within `distance` standard deviations."""
    optimum = maximize(partial(terms.scoring, space), search, distance, space.variances)
    # Near zero ℓ is flat in the log of a variance, so the search may stop short of the bound.
    stalled = optimum.converged & held_at_zero(space, optimum.scoring)
    return optimum._replace(at_bound=optimum.at_bound | stalled)


def maximize(
    scoring_at: Callable[[Vector], Scoring],
    search: Search,
    distance: Scalar = TARGET_DISTANCE,
    variances: np.ndarray | None = None,
) -> Optimum:
    """The search, in which `variances` marks the logarithms that may jump.

    If `search` is known, the host drives it, so that ℓ's program serves other purposes too. If it
    is traced, the search is one loop of the caller's program.
    """
    first = _started(search.start, search)
    if is_concrete(search):
        compile_ahead(lambda: scoring_at(first.trial))
        compile_ahead(lambda: _step(first.state, first.state.scoring, search, distance))
    jumps = None
    if variances is not None and variances.any():
        jumps = _Jumps(_MOST_JUMPS, np.zeros(len(variances), int), variances & False, first)

    def evaluate(carried: tuple[_Progress, _Jumps | None]) -> tuple[_Progress, _Jumps | None]:
        before, jumps = carried
        now = _step(before.state, scoring_at(before.trial), search, distance)
        searching, count, optimum = jax.device_get(
            (now.unfinished, now.state.evaluations, now.optimum)
        )
        now = now._replace(unfinished=searching & (count < _MAX_EVALUATIONS), optimum=optimum)
        bar.update()
        if variances is None or jumps is None:
            return now, None
        return _with_jump(before.optimum, now, jumps, variances, search)

    with progress_bar("fitting", None) as bar:
        last, _ = while_loop(lambda carried: carried[0].unfinished, evaluate, (first, jumps))
    return last.optimum


def held_at_zero(space: ParameterSpace, scoring: Scoring) -> AnyArray:
    """The variances that a scoring step on the linear scale would make negative."""
    return (scoring.score < -scoring.information.diagonal()) & space.variances


def _started(start: Vector, search: Search) -> _Progress:
    nowhere, zeros = Optimum.nowhere(start), np.zeros(len(start))
    state = _State(
        vector=start,
        scoring=nowhere.scoring,
        whitener=np.eye(len(start)),
        direction=zeros,
        fraction=np.ones(()),
        position=zeros,
        memory=_no_memory(len(start)),
        evaluations=np.array(0),
    )
    trial = array_module(start, search).clip(start, search.lower, search.upper)
    return _Progress(state, trial, np.array(True), nowhere)


@stage()
def _step(state: _State, scoring: Scoring, search: Search, distance: Scalar) -> _Progress:
    state = _advance(state, scoring, search)
    searching = (_distance(state) > distance) & (state.fraction > _SHORTEST_FRACTION)
    near = _distance(state) < jnp.maximum(distance, _ACCEPTABLE_DISTANCE)
    converged = jnp.isfinite(state.scoring.value) & near
    at_bound = (state.vector <= search.lower) | (state.vector >= search.upper)
    return _Progress(
        state,
        trial=_trial(state, search)[0],
        unfinished=searching,
        optimum=Optimum(state.vector, state.scoring, converged, at_bound),
    )


@cache
def _no_memory(size: int) -> optax.OptState:
    shapes = jax.eval_shape(_LBFGS.init, np.zeros(size))
    return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), shapes)


def _trial(state: _State, search: Search) -> tuple[Array, AnyArray, Array]:
    """The vector to evaluate next, and the share of the full step that leads there.

    The last result says whether the step is short and meets no bound, so that H changes little.
    """
    step = state.whitener @ state.direction
    # Clipping a step at a bound would bend it off its ridge, so it ends just past the first one.
    room = jnp.where(step > 0, search.upper - state.vector, state.vector - search.lower)
    reach = jnp.where(room > 0, jnp.abs(step) / (room + _PAST_BOUND), 0).max()
    longest = jnp.maximum(jnp.abs(step).max() / (2 * _LONGEST_STEP), reach)
    fraction = state.fraction / jnp.maximum(1, longest)
    proposal = optax.apply_updates(state.vector, fraction * step)
    vector = jnp.clip(proposal, search.lower, search.upper)
    modest = jnp.all(vector == proposal) & (jnp.abs(fraction * step).max() < _LONGEST_STEP / 2)
    return vector, fraction, modest


def _advance(state: _State, scoring: Scoring, search: Search) -> _State:
    """Given the scoring at the trial vector, move there, or else stay and shorten the step."""
    vector, fraction, modest = _trial(state, search)
    whitener = _whitener(scoring, vector <= search.lower, vector >= search.upper)
    gradient, no_memory = scoring.score @ whitener, _no_memory(len(vector))

    # L-BFGS forgets its history after a long step, over which the whitened coordinates change.
    memory = select(modest, state.memory, no_memory)
    position = state.position + fraction * state.direction
    descent, memory = _LBFGS.update(-gradient, memory, position)
    uphill = jnp.all(memory.weights_memory >= 0) & (descent @ gradient < 0)
    moved = _State(
        vector=vector,
        scoring=scoring,
        whitener=whitener,
        direction=jnp.where(uphill, -descent, gradient),
        fraction=jnp.ones(()),
        position=position,
        memory=select(uphill, memory, no_memory),
        evaluations=state.evaluations + 1,
    )
    stayed = state._replace(
        direction=state.scoring.score @ state.whitener,
        fraction=state.fraction / 4,
        evaluations=state.evaluations + 1,
    )
    # Near the top, gains in ℓ are lost in its rounding, and only the gradient shows progress.
    gain = scoring.value - state.scoring.value
    improved = (gain > 0) | ((gain > -0.01) & (_distance(moved) < 0.9 * _distance(state)))
    return select(improved & jnp.isfinite(_distance(moved)), moved, stayed)


def _distance(state: _State) -> Array:
    return jnp.linalg.norm(state.scoring.score @ state.whitener)


def _whitener(scoring: Scoring, at_lower: Array, at_upper: Array) -> Array:
    """H^-½ over the parameters that are free to move, and zero for the others.

    Along a plateau, H's eigenvalue is raised until the scoring step is short. Otherwise the whole
    step would have to be shortened, in the well-determined directions too.
    """

    def over(free: Array) -> Array:
        pairs = jnp.outer(free, free)
        curvatures, axes = jnp.linalg.eigh(jnp.where(pairs, scoring.information, 0))
        least = jnp.abs((scoring.score * free) @ axes) / _LONGEST_STEP + _FLAT * curvatures[-1]
        scales = jnp.maximum(curvatures, jnp.maximum(least, 1e-200)) ** -0.5
        return jnp.where(pairs, (axes * scales[None]) @ axes.T, 0)

    def outwards(direction: Vector) -> Array:
        return (at_lower & (direction < 0)) | (at_upper & (direction > 0))

    free = ~outwards(scoring.score)
    whitener = over(free)
    return over(free & ~outwards(whitener @ (scoring.score @ whitener)))


def _with_jump(
    before: Optimum, now: _Progress, jumps: _Jumps, variances: np.ndarray, search: Search
) -> tuple[_Progress, _Jumps]:
    """After a step, restart with a variance moved, or undo a jump to zero, or just carry on."""
    optimum, xp = now.optimum, array_module(now, jumps)
    value, score, information = optimum.scoring
    moved = xp.isfinite(before.scoring.value) & xp.any(before.vector != optimum.vector)
    may_jump = moved & (jumps.left > 0)

    # This is what a scoring step on the linear scale would add to a variance, as a multiple of it.
    free = variances & (optimum.vector < search.upper) & (information.diagonal() > 0)
    growth = xp.where(free, score, 0) / xp.where(free, information.diagonal(), 1)
    lifted = may_jump & (growth > _FAR_TOO_SMALL) & (value < before.scoring.value + _SETTLED)
    creeping = (before.vector - optimum.vector > _CREEP) & ~optimum.at_bound
    falls = (jumps.falls + 1) * (creeping & (growth < -1))
    falls = xp.where(moved, falls, jumps.falls)
    zeroed = may_jump & (falls == 2) & ~lifted.any()

    start = xp.where(zeroed, search.lower, optimum.vector + xp.log(xp.where(lifted, growth, 1)))
    fallback = select(jumps.zeroed.any(), jumps.fallback, now)
    jumped = _Jumps(jumps.left - 1, 0 * falls, jumps.zeroed | zeroed, fallback)
    # ℓ is flat near zero, so a search can seem to end there while the variance would grow.
    confirmed = optimum.converged & ~xp.any(jumps.zeroed & (growth > 1))
    refuted = jumps.zeroed.any() & ~now.unfinished & ~confirmed
    resumed = jumps._replace(falls=2 * jumps.zeroed, zeroed=jumps.zeroed & False)
    return select(
        xp.any(lifted | zeroed),
        (_started(start, search), jumped),
        select(refuted, (jumps.fallback, resumed), (now, jumps._replace(falls=falls))),
    )
