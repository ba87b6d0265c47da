"""Where simulated data sets come from."""

from typing import Protocol

import numpy as np
from jax import Array

from dwjax.spectral.error_draws import WithErrors


class Source(Protocol):
    """A pytree that draws data sets like the observed one."""

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""

    def sample_pair(self, key: Array) -> Array:
        """Two independent data sets, stacked."""


def with_errors(source: Source, errors: np.ndarray | None) -> Source:
    """The source, with errors of these sds added if there are any."""
    return source if errors is None else WithErrors(source, errors)
