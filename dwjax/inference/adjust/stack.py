"""Many fields' adjustments as one function, for a hierarchy of independent fields."""

from collections.abc import Hashable, Iterable, Mapping

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax._runtime.checks import is_concrete, require_float64
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, PyTree, Scalar
from dwjax.inference.adjust.base import Adjustment, LogLikelihood, evaluate_each
from dwjax.kernels.space import Coordinates


class AdjustmentStack(eqx.Module):
    """The adjustments of independent fields, whose kernels have the same free parameters.

    Attributes:
        groups: Stacked along a first axis, the fields whose likelihoods have one form: each one's
            coordinates, and its adjusted log likelihood of them.
        members: For each group, the places of its fields in the stack.
    """

    groups: tuple[tuple[Coordinates, LogLikelihood], ...]
    members: tuple[AnyArray, ...]

    def __len__(self) -> int:
        return sum(map(len, self.members))

    def log_prob(self, params: Mapping[str, Scalar]) -> Array:
        """Each field's adjusted log likelihood, at named values in the data's units.

        A parameter has a first axis over the fields, or else is shared by them all.
        """
        require_float64()
        return _log_probs(self, self.groups[0][0].for_each(params, len(self)))

    def __repr__(self) -> str:
        return f"AdjustmentStack({len(self)} fields; {', '.join(self.groups[0][0].wholes)})"


def stack_adjustments(adjustments: Iterable[Adjustment] | Adjustment) -> AdjustmentStack:
    """One adjustment for many independent fields, to put in a plate.

    Its `log_prob` takes an array for each parameter, and gives a value for each field. The fields
    may differ in their grids, gaps, trends and prewhitening. However many there are, a model
    compiles the default adjustment once, and C1 or C2 once for each form of likelihood. A batch
    from `jax.vmap` has such a `log_prob` already, and may be given in place of a list.
    """
    if isinstance(adjustments, Adjustment) and adjustments.fit.vector.ndim == 2:
        group = adjustments.fit.space, adjustments.function()
        return AdjustmentStack((group,), (np.arange(len(adjustments.fit.vector)),))
    adjustments = [adjustments] if isinstance(adjustments, Adjustment) else list(adjustments)
    if not adjustments or not all(
        isinstance(each, Adjustment) and np.ndim(each.fit.vector) == 1 for each in adjustments
    ):
        raise TypeError(
            "stack_adjustments takes a list of results of dwjax.adjust, one for each field, or "
            "one batch of them from jax.vmap."
        )
    names = adjustments[0].fit.space.names
    groups: dict[Hashable, dict[int, PyTree]] = {}
    for index, adjustment in enumerate(adjustments):
        space = adjustment.fit.space
        if space.names != names:
            raise ValueError(
                f"Adjustment {index} is for {', '.join(space.names)}, and the first is for "
                f"{', '.join(names)}. Fit every field with a kernel of one form."
            )
        member = Coordinates(space.parameters, space.couplings), adjustment.function()
        leaves, structure = jax.tree.flatten(member)
        form = tuple(np.shape(leaf) if eqx.is_array_like(leaf) else leaf for leaf in leaves)
        groups.setdefault((structure, form), {})[index] = member
    return AdjustmentStack(
        tuple(jax.tree.map(_stacked, *group.values()) for group in groups.values()),
        tuple(np.array(list(group)) for group in groups.values()),
    )


def _stacked(*leaves: PyTree) -> PyTree:
    if not eqx.is_array_like(leaves[0]):
        return leaves[0]
    return (np if is_concrete(leaves) else jnp).stack(leaves)


@stage()
def _log_probs(stack: AdjustmentStack, entries: dict[str, AnyArray]) -> Array:
    log_probs = jnp.zeros(len(stack))
    for group, members in zip(stack.groups, stack.members, strict=True):
        values: dict[str, AnyArray] = {
            name: jnp.asarray(each)[members] for name, each in entries.items()
        }
        log_probs = log_probs.at[members].set(evaluate_each(*group, values))
    return log_probs
