"""Where simulated data sets come from."""

from typing import Protocol

from jax import Array


class Source(Protocol):
    """A pytree that draws data sets like the observed one."""

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""

    def sample_pair(self, key: Array) -> Array:
        """Two independent data sets, stacked."""
