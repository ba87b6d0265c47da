"""Maximise a likelihood within bounds, by L-BFGS in coordinates that its information whitens.

The first step is one of Fisher scoring, which follows the long thin ridges of these likelihoods.
L-BFGS then learns how the observed curvature differs from H, as it does when the model is wrong.
"""

from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from dwjax._runtime.compilation import compile_ahead, stage
from dwjax._runtime.progress import progress_bar
from dwjax._runtime.types import AnyArray, Matrix, PyTree, Scalar, Vector
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import Scorable, Scoring, Terms

_MAX_EVALUATIONS = 150
_LONGEST_STEP = 1.0  # on the unconstrained scale, along any one of H's principal axes
_SHORTEST_FRACTION = 1e-5  # of a step; the search gives up once backtracking has gone this far
_PAST_BOUND = 1e-6
_FLAT = 1e-14  # a curvature this far below the largest is rounding error
# Distances from the maximum, in standard deviations from H. The search aims for the first, and has
# converged if it gets within the second.
TARGET_DISTANCE = 1e-5
_ACCEPTABLE_DISTANCE = 0.02
_LBFGS = optax.scale_by_lbfgs(memory_size=3, scale_init_precond=False)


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


class _State(NamedTuple):
    vector: Vector
    scoring: Scoring
    whitener: Matrix  # takes a step in whitened coordinates to one in the parameters
    direction: Vector
    fraction: Scalar
    position: Vector  # the sum of the whitened steps, which is what L-BFGS sees
    memory: optax.OptState
    evaluations: Scalar


def maximize(
    scoring_at: Callable[[Vector], Scoring], search: Search, distance: float = TARGET_DISTANCE
) -> Optimum:
    """The whole search as one loop, for use inside a compiled program and under `vmap`."""
    last = jax.lax.while_loop(
        lambda state: _unfinished(state, distance) & (state.evaluations < _MAX_EVALUATIONS),
        lambda state: _advance(state, scoring_at(_trial(state, search)[0]), search),
        _first_state(search.start),
    )
    return _optimum(last, search, distance)


def maximize_stepwise(
    scoring_at: Callable[[Vector], Scoring], search: Search, distance: float = TARGET_DISTANCE
) -> Iterator[Optimum]:
    """The same search, driven from the host so that ℓ's program serves other purposes too.

    It gives the best point so far after each evaluation.
    """
    state = _first_state(search.start)
    vector: Vector = np.clip(*search)
    compile_ahead(lambda: scoring_at(vector))
    compile_ahead(lambda: _step(state, state.scoring, search, distance))
    with progress_bar("fitting", None) as bar:
        for _ in range(_MAX_EVALUATIONS):
            state, vector, unfinished, optimum = _step(state, scoring_at(vector), search, distance)
            bar.update()
            yield jax.device_get(optimum)
            if not unfinished:
                return


@stage()
def _step(
    state: _State, scoring: Scoring, search: Search, distance: Scalar
) -> tuple[_State, Vector, Array, Optimum]:
    state = _advance(state, scoring, search)
    return (
        state,
        _trial(state, search)[0],
        _unfinished(state, distance),
        _optimum(state, search, distance),
    )


def _first_state(start: Vector) -> _State:
    zeros, identity = np.zeros(len(start)), np.eye(len(start))
    nowhere = Scoring(np.array(-np.inf), zeros, identity)
    return _State(
        start, nowhere, identity, zeros, np.ones(()), zeros, _no_memory(len(start)), np.array(0)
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
    memory = _select(modest, state.memory, no_memory)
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
        memory=_select(uphill, memory, no_memory),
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
    return _select(improved & jnp.isfinite(_distance(moved)), moved, stayed)


def _distance(state: _State) -> Array:
    return jnp.linalg.norm(state.scoring.score @ state.whitener)


def _unfinished(state: _State, distance: Scalar) -> Array:
    searching = (_distance(state) > distance) & (state.fraction > _SHORTEST_FRACTION)
    return searching | (state.evaluations == 0)


def _optimum(state: _State, search: Search, distance: Scalar = TARGET_DISTANCE) -> Optimum:
    near = _distance(state) < jnp.maximum(distance, _ACCEPTABLE_DISTANCE)
    converged = jnp.isfinite(state.scoring.value) & near
    at_bound = (state.vector <= search.lower) | (state.vector >= search.upper)
    return Optimum(state.vector, state.scoring, converged, at_bound)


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


def _select(condition: AnyArray, chosen: PyTree, otherwise: PyTree) -> PyTree:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


# Maximise ℓ over a kernel's parameters, of which the variances may be zero.

_MOST_JUMPS = 4
_CREEP = 0.75  # a fall this large in a log variance, in one step, suggests that it heads for zero
_SETTLED = 1.0  # once a step gains less than this in ℓ, the other parameters are about right
_FAR_TOO_SMALL = 20.0  # a variance jumps up if a scoring step would multiply it by more than this


def maximize_likelihood(
    terms: Scorable, space: ParameterSpace, search: Search, distance: float = TARGET_DISTANCE
) -> Optimum:
    """Maximise ℓ, to within `distance` standard deviations."""
    optimum = _with_jumps(partial(terms.scoring, space), space, search, distance, _MOST_JUMPS)
    return _with_stalled_variances(space, optimum)


def maximize_likelihood_compiled(
    terms: Terms, space: ParameterSpace, search: Search, distance: float = TARGET_DISTANCE
) -> Optimum:
    """`maximize_likelihood`, as part of a compiled program."""
    optimum = maximize(lambda vector: terms.expand(space, vector).scoring, search, distance)
    return _with_stalled_variances(space, optimum)


def held_at_zero(space: ParameterSpace, scoring: Scoring) -> AnyArray:
    """The variances that a scoring step on the linear scale would make negative."""
    return (scoring.score < -scoring.information.diagonal()) & space.variances


def _with_jumps(
    scoring_at: Callable[[Vector], Scoring],
    space: ParameterSpace,
    search: Search,
    distance: float,
    jumps: int,
) -> Optimum:
    """Search, and restart up to `jumps` times with a variance moved in one jump.

    Variances are searched on the log scale, by about one unit a step, so to reach zero or to leave
    it would take dozens of steps. So a variance that has fallen sharply twice in a row is tried at
    its lower bound, and one that is far too small is raised by a scoring step on the linear scale.
    """

    def from_there(start: Vector) -> Optimum:
        return _with_jumps(scoring_at, space, search._replace(start=start), distance, jumps - 1)

    falls, last = np.zeros(len(search.start), int), None
    for optimum in maximize_stepwise(scoring_at, search, distance):
        before, last = last, optimum
        if not jumps or before is None or np.array_equal(before.vector, optimum.vector):
            continue
        growth = _growth(space, search, optimum)
        lifted = growth > _FAR_TOO_SMALL
        if lifted.any() and optimum.scoring.value - before.scoring.value < _SETTLED:
            return from_there(optimum.vector + np.log(np.where(lifted, growth, 1)))
        creeping = (before.vector - optimum.vector > _CREEP) & ~optimum.at_bound
        falls = (falls + 1) * (creeping & held_at_zero(space, optimum.scoring))
        if (zeroed := falls == 2).any():
            jumped = from_there(np.where(zeroed, search.lower, optimum.vector))
            # ℓ is flat near zero, so a search can seem to end there while the variance would grow.
            if jumped.converged and np.all(_growth(space, search, jumped)[zeroed] <= 1):
                return jumped
    return optimum


def _growth(space: ParameterSpace, search: Search, optimum: Optimum) -> np.ndarray:
    """What a scoring step on the linear scale would add to each variance, as a multiple of it."""
    _, score, information = optimum.scoring
    free = space.variances & (optimum.vector < search.upper) & (information.diagonal() > 0)
    return np.divide(score, information.diagonal(), out=np.zeros(len(score)), where=free)


def _with_stalled_variances(space: ParameterSpace, optimum: Optimum) -> Optimum:
    """Mark as on the boundary each variance whose maximum is at zero.

    Near zero ℓ is flat in the log of a variance, so the search may stop short of the bound.
    """
    stalled = optimum.converged & held_at_zero(space, optimum.scoring)
    return optimum._replace(at_bound=optimum.at_bound | stalled)
