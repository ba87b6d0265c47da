"""What the likelihoods share: the checks on their data, and the interface that inference uses."""

import abc
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from dwjax.domain.field import Field
from dwjax.domain.trend import Trend, remove_trend
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import ParameterSpace, require_complete
from dwjax.runtime.checks import is_concrete, require_float64

_FEWEST_CELLS = 4


class Scoring(NamedTuple):
    """ℓ, its gradient and the expected information H, in unconstrained coordinates."""

    value: Array
    score: Array
    information: Array


class Terms(eqx.Module):
    """The arrays of a likelihood and its formulas. This is the part that compiled code sees."""

    @abc.abstractmethod
    def value(self, kernel: Kernel) -> Array:
        """ℓ, or NaN where rounding error leaves it undefined."""

    @abc.abstractmethod
    def scoring(self, space: ParameterSpace, vector: Array) -> Scoring:
        """ℓ and what an optimiser needs, at an unconstrained vector."""

    @abc.abstractmethod
    def working_bytes(self) -> int:
        """About the memory that one evaluation takes."""


class Likelihood(eqx.Module):
    """A log likelihood for the parameters of a kernel.

    Attributes:
        field: The data, as given.
        trend: The model for the mean, as given.
        taper: The name of the taper.
    """

    field: Field
    trend: Trend
    taper: str = eqx.field(static=True)
    terms: Terms
    basis: Any
    scale: Any  # the root mean square of the residuals

    def log_prob(self, kernel: Kernel) -> Array:
        """ℓ for a kernel with every parameter given.

        Where rounding error leaves it undefined this raises, or under `jit` returns NaN.
        """
        require_float64()
        require_complete(require_kernel(kernel))
        value = _value(self.terms, kernel)
        if is_concrete(value) and not math.isfinite(value):
            raise ValueError(self.undefined_at(kernel))
        return value

    @abc.abstractmethod
    def undefined_at(self, kernel: Kernel) -> str:
        """Why ℓ is not finite for this kernel, and what to do."""

    def problems_at(self, kernel: Kernel) -> list[str]:
        """Reasons to doubt a finite ℓ for this kernel."""
        return []

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.field!r})"


def residual_scale(field: Field, basis: Any) -> Any:
    """The root mean square of the residuals, after checking that there is something to fit."""
    residuals = remove_trend(field.values, field.grid.mask, basis)
    if not is_concrete(residuals):
        return jnp.sqrt(jnp.sum(residuals**2) / jnp.sum(field.grid.mask))
    count = field.grid.num_observed
    if count < len(basis) + _FEWEST_CELLS:
        raise ValueError(
            f"Too few cells: {count} are observed, and the trend uses up {len(basis)}. At least "
            f"{_FEWEST_CELLS} must be left. Check the mask, or use a simpler trend."
        )
    lowest, highest = np.nanmin(field.values), np.nanmax(field.values)
    scale = float(np.linalg.norm(np.asarray(residuals))) / math.sqrt(count)
    if lowest == highest or scale <= 1e-14 * max(-lowest, highest):
        what = f"all {lowest:g}" if lowest == highest else "equal to their trend"
        raise ValueError(
            f"The data are constant ({what}), so they say nothing about a covariance. Check that "
            "this is the variable you meant."
        )
    return scale


@jax.jit
def _value(terms: Terms, kernel: Kernel) -> Array:
    return terms.value(kernel)
