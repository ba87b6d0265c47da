"""Where simulated data sets come from, and the known errors that are added to them."""

from typing import Any, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from dwjax._runtime.types import AnyArray
from dwjax.data.observations import Observations
from dwjax.data.replicates import Replicates


class Source(Protocol):
    """A pytree that draws data sets like the observed one."""

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""

    def sample_pair(self, key: Array) -> Array:
        """Two independent data sets, stacked."""


def as_observed(source: Source, data: Observations) -> Source:
    """From a source of single fields, one of data like these: with their replicates and errors."""
    if isinstance(data, Replicates):
        source = Stacks(source, data.count, data.axis)
    return source if data.errors is None else WithErrors(source, data.errors)


class Stacks(eqx.Module):
    """Stacks of `count` independent fields from another source, along one axis."""

    source: Any
    count: int = eqx.field(static=True)
    axis: int = eqx.field(static=True)

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""
        return self.count * self.source.working_bytes

    def sample_pair(self, key: Array) -> Array:
        """Two independent stacks, along a new first axis."""
        pairs = jax.lax.map(lambda k: self.source.sample_pair(k), jax.random.split(key, self.count))
        return jnp.moveaxis(pairs, 0, 1 + self.axis)


# Known errors, added to simulated fields.

_STREAM = 2**31 - 1  # folded into a field's key, so that the field itself stays as it was


def error_pair(key: Array, errors: AnyArray) -> Array:
    """The errors for the two fields that this key draws. Where an sd is NaN they are zero."""
    noise = jax.random.normal(jax.random.fold_in(key, _STREAM), (2, *errors.shape))
    return jnp.nan_to_num(errors)[None] * noise


class WithErrors(eqx.Module):
    """Another source of pairs of fields, with errors of these sds added."""

    source: Any
    errors: AnyArray

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""
        return self.source.working_bytes + 32 * self.errors.size

    def sample_pair(self, key: Array) -> Array:
        """Two independent data sets, stacked."""
        return self.source.sample_pair(key) + error_pair(key, self.errors)
