"""The means to write a step once, for known values and for those that `jit` or `vmap` traces.

With known values a step runs in NumPy and its loops in Python, around compiled stages that other
steps share. With traced values the same lines become part of the caller's program.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete
from dwjax._runtime.compilation import stage
from dwjax._runtime.devices import hardware
from dwjax._runtime.types import PyTree, Scalar

State = TypeVar("State")
Result = TypeVar("Result")

_WHAT_CAN_BE_TRACED = (
    "Under jit, vmap and grad you can use Field, DebiasedWhittle, Whittle, fit and "
    'adjust(fit, "C1"), for one variable on a grid; and also kernels, log_prob, the periodograms '
    "and simulate. Call the rest outside them."
)


def require_concrete(subject: str, *operands: PyTree) -> None:
    """Raise if any of the operands is traced, which `subject` does not allow."""
    if not is_concrete(operands):
        raise TypeError(f"{subject} cannot take traced values. {_WHAT_CAN_BE_TRACED}")


def array_module(*operands: PyTree) -> Any:
    """NumPy, which compiles nothing, or else `jax.numpy` if any of the operands is traced."""
    return np if is_concrete(operands) else jnp


def plain(number: Scalar) -> Any:
    """A Python number, unless this one is traced or is a batch of numbers."""
    return np.asarray(number).item() if is_concrete(number) and not np.ndim(number) else number


def select(condition: Scalar | np.bool_, chosen: State, otherwise: State) -> State:
    """One of two pytrees of the same form."""
    if is_concrete(condition):
        return chosen if condition else otherwise
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, otherwise)


def while_loop(
    unfinished: Callable[[State], Scalar],
    step: Callable[[State], State],
    state: State,
    *operands: PyTree,
) -> State:
    """`jax.lax.while_loop`, which stays in Python while the state and the operands are known.

    The operands are what `step` reads beside the state.
    """
    while is_concrete((state, operands)):
        if not unfinished(state):
            return state
        state = step(state)
    return jax.lax.while_loop(unfinished, step, state)


def each_at_its_own_pace(function: Callable[..., Result], *operands: PyTree) -> Result:
    """Call a module-level function whose loops take more steps for some data than for others.

    Under `vmap`, a loop runs for the whole batch until its slowest item has ended. That suits an
    accelerator, but a CPU does better to take the items in turn.
    """
    if is_concrete(operands) or not hardware().batches_in_a_loop:
        return function(*operands)
    return _in_turn(function, operands)


@stage(static=1)
def _in_turn(function: Callable[..., Result], operands: tuple) -> Result:
    arrays, others = eqx.partition(operands, eqx.is_array)
    in_turn = jax.custom_batching.sequential_vmap(lambda x: function(*eqx.combine(x, others)))
    return in_turn(arrays)


def undefined_tangents(outputs: PyTree, input_tangents: PyTree) -> PyTree:
    """Tangents of NaN, for results whose derivative is not computed and must not pass for zero."""
    total = sum(jnp.sum(tangent).real for tangent in jax.tree.leaves(input_tangents))

    def tangent_of(output: Array) -> Array | None:
        is_real = jnp.issubdtype(jnp.result_type(output), jnp.inexact)
        return total * jnp.full(jnp.shape(output), jnp.nan) if is_real else None

    return jax.tree.map(tangent_of, outputs)
