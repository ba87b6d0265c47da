"""One Markov chain, with BlackJAX's kernels and Stan's warm-up schedule.

Importing BlackJAX starts JAX's backends, after which a user can no longer choose devices or join a
cluster. So this module is imported on first use, and never with the package.
"""

from collections.abc import Callable
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.mass_matrix import mass_matrix_adaptation
from blackjax.adaptation.step_size import dual_averaging_adaptation
from blackjax.adaptation.window_adaptation import build_schedule
from blackjax.mcmc import nuts, random_walk
from jax import Array

from dwjax._runtime.types import PyTree
from dwjax.inference.chain_setup import ChainOptions, Density

_LARGEST_DENSE = 30  # with more parameters than this, the mass matrix is diagonal
_STEP_SIZE_LEVELS = 32  # per factor of e


def run_chain(
    item: tuple[Array, Array], density: Density, key: Array, options: ChainOptions
) -> PyTree:
    """Warm-up and sampling in one loop, so that the sampler is compiled once."""
    index, start = item
    size, key = len(start), jax.random.fold_in(key, index)
    init, transition = (_nuts if options.sampler == "nuts" else _metropolis)(_traced_once(density))
    step_init, step_update, _ = dual_averaging_adaptation(options.target_accept)
    mass_init, mass_update, mass_final = mass_matrix_adaptation(size > _LARGEST_DENSE)

    def iterate(carry: tuple, plan: tuple) -> tuple[tuple, tuple]:
        (state, step, mass), (iteration, learns_mass, ends_window) = carry, plan
        warming = iteration < options.num_warmup
        log_step = jnp.where(warming, step.log_step_size, step.log_step_size_avg)
        # Adaptation feeds each step's rounding error into the next step size, and so magnifies it.
        # Rounding the step size to a fixed set of values stops that, so that a key gives the same
        # chain on any number of devices.
        step_size = jnp.exp(jnp.round(log_step * _STEP_SIZE_LEVELS) / _STEP_SIZE_LEVELS)
        state, statistics = transition(
            jax.random.fold_in(key, iteration), state, step_size, mass.inverse_mass_matrix
        )
        step = jax.lax.cond(
            warming, step_update, lambda step, _: step, step, statistics["acceptance_rate"]
        )
        mass = jax.lax.cond(learns_mass, mass_update, lambda mass, _: mass, mass, state.position)
        step, mass = jax.lax.cond(
            ends_window,
            lambda: (_floats(step_init(jnp.exp(step.log_step_size_avg))), mass_final(mass)),
            lambda: (step, mass),
        )
        return (state, step, mass), (
            state.position,
            statistics | {"lp": state.logdensity, "step_size": step_size},
        )

    first = (init(start), _floats(step_init(0.5)), mass_init(size))
    plan = _plan(options.num_warmup, options.num_samples)
    history = jax.lax.scan(iterate, first, plan)[1]
    positions, statistics = jax.tree.map(lambda leaf: leaf[options.num_warmup :], history)
    return jax.lax.map(density.report, positions), statistics


def _traced_once(density: Density) -> Callable[[Array], Array]:
    """The same density, jitted with its gradient so that JAX traces each only once.

    A sampler's nested loops would otherwise trace them many times, which can take seconds.
    """
    value, with_gradient = (
        jax.jit(lambda position: density(position)),
        jax.jit(jax.value_and_grad(density)),
    )
    once = jax.custom_vjp(lambda position: value(position))
    once.defvjp(with_gradient, lambda gradient, weight: (weight * gradient,))
    return once


def _nuts(density: Callable[[Array], Array]) -> tuple[Callable, Callable]:
    kernel = nuts.build_kernel()

    def transition(key: Array, state: PyTree, step_size: Array, covariance: Array) -> tuple:
        state, info = kernel(key, state, density, step_size, covariance)
        return state, {
            "acceptance_rate": info.acceptance_rate,
            "diverging": info.is_divergent,
            "energy": info.energy,
            "n_steps": info.num_integration_steps,
            "tree_depth": info.num_trajectory_expansions,
        }

    return lambda start: nuts.init(start, density), transition


def _metropolis(density: Callable[[Array], Array]) -> tuple[Callable, Callable]:
    kernel = random_walk.build_additive_step()

    def transition(key: Array, state: PyTree, step_size: Array, covariance: Array) -> tuple:
        root = jnp.sqrt(covariance) if covariance.ndim == 1 else jnp.linalg.cholesky(covariance)
        state, info = kernel(key, state, density, random_walk.normal(step_size * root))
        return state, {"acceptance_rate": info.acceptance_rate, "diverging": jnp.array(False)}

    return lambda start: random_walk.init(start, density), transition


@cache
def _plan(num_warmup: int, num_samples: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Stan's schedule, as three arrays over the iterations.

    They give the index, whether the draw counts towards the estimate of the mass matrix, and
    whether a window of adaptation ends there, so that the matrix is updated.
    """
    with jax.ensure_compile_time_eval():
        schedule = np.asarray(build_schedule(num_warmup), bool)
    schedule = np.pad(schedule, ((0, num_samples), (0, 0)))
    return np.arange(len(schedule)), schedule[:, 0], schedule[:, 1]


def _floats(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, float), tree)
