"""Maximise a likelihood within bounds, by L-BFGS in coordinates that its information whitens.

The first step is one of Fisher scoring, which follows the long thin ridges of these likelihoods.
L-BFGS then learns how the observed curvature differs from H, as it does when the model is wrong.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from dwjax.likelihoods.base import Scoring

_MAX_EVALUATIONS = 150
_LONGEST_STEP = 1.0
_SHORTEST_FRACTION = 1e-5
_FLAT = 1e-14  # a curvature this far below the largest is rounding error
# Distances from the maximum, in standard deviations from H.
_TARGET_DISTANCE = 1e-5
_ACCEPTABLE_DISTANCE = 0.02


class Optimum(NamedTuple):
    """Where the search ended. `scoring.value` is not finite if the start was undefined."""

    vector: Array
    scoring: Scoring
    converged: Array
    at_bound: Array


class _State(NamedTuple):
    vector: Array
    scoring: Scoring
    whitener: Array  # takes a step in whitened coordinates to one in the parameters
    direction: Array
    fraction: Array
    position: Array  # the sum of the whitened steps, which is what L-BFGS sees
    memory: Any
    evaluations: Array


def maximize(
    scoring_at: Callable[[Array], Scoring], start: Array, lower: Array, upper: Array
) -> Optimum:
    """Climb from `start`. Each round makes one evaluation, so it compiles once and suits `vmap`."""
    size = len(start)
    lbfgs = optax.scale_by_lbfgs(memory_size=3, scale_init_precond=False)
    zeros = jnp.zeros(size)
    no_memory = lbfgs.init(zeros)

    def distance(state: _State) -> Array:
        return jnp.linalg.norm(state.scoring.score @ state.whitener)

    def unfinished(state: _State) -> Array:
        searching = (distance(state) > _TARGET_DISTANCE) & (state.fraction > _SHORTEST_FRACTION)
        return (state.evaluations == 0) | (searching & (state.evaluations < _MAX_EVALUATIONS))

    def advance(state: _State) -> _State:
        step = state.whitener @ state.direction
        fraction = state.fraction / jnp.maximum(1, jnp.abs(step).max() / (2 * _LONGEST_STEP))
        proposal = optax.apply_updates(state.vector, fraction * step)
        vector = jnp.clip(proposal, lower, upper)
        scoring = scoring_at(vector)
        whitener = _whitener(scoring, vector <= lower, vector >= upper)
        gradient = scoring.score @ whitener

        # Secants mean little while H itself is changing fast.
        steady = jnp.all(vector == proposal) & (jnp.abs(fraction * step).max() < _LONGEST_STEP / 2)
        memory = _select(steady, state.memory, no_memory)
        position = state.position + fraction * state.direction
        descent, memory = lbfgs.update(-gradient, memory, position)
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
        improved = (gain > 0) | ((gain > -0.01) & (distance(moved) < 0.9 * distance(state)))
        return _select(improved & jnp.isfinite(distance(moved)), moved, stayed)

    nowhere = Scoring(jnp.array(-jnp.inf), zeros, jnp.eye(size))
    first = _State(
        start, nowhere, jnp.eye(size), zeros, jnp.ones(()), zeros, no_memory, jnp.array(0)
    )
    last = jax.lax.while_loop(unfinished, advance, first)
    converged = jnp.isfinite(last.scoring.value) & (distance(last) < _ACCEPTABLE_DISTANCE)
    at_bound = (last.vector <= lower) | (last.vector >= upper)
    return Optimum(last.vector, last.scoring, converged, at_bound)


def _whitener(scoring: Scoring, at_lower: Array, at_upper: Array) -> Array:
    """H^-½ over the parameters that are free to move, and zero for the others.

    Along a plateau the curvature is raised to keep the step short, so that the other directions
    can still take theirs in full.
    """

    def over(free: Array) -> Array:
        pairs = jnp.outer(free, free)
        curvatures, axes = jnp.linalg.eigh(jnp.where(pairs, scoring.information, 0))
        least = jnp.abs((scoring.score * free) @ axes) / _LONGEST_STEP + _FLAT * curvatures[-1]
        scales = jnp.maximum(curvatures, jnp.maximum(least, 1e-200)) ** -0.5
        return jnp.where(pairs, (axes * scales[None]) @ axes.T, 0)

    def outwards(direction: Array) -> Array:
        return (at_lower & (direction < 0)) | (at_upper & (direction > 0))

    free = ~outwards(scoring.score)
    whitener = over(free)
    return over(free & ~outwards(whitener @ (scoring.score @ whitener)))


def _select(condition: Array, chosen: Any, otherwise: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)
