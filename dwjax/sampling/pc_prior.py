"""The penalised complexity prior, which the paper uses."""

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints
from numpyro.distributions.util import validate_sample

from dwjax.runtime.checks import is_concrete


class PCPrior(dist.Distribution):
    """The penalised complexity prior for (ρ, σ), of Fuglstad and others (2019).

    P(ρ < rho0) = alpha1 and P(σ > sigma0) = alpha2 on a grid with `dim` axes. Under it ρ^(-dim/2)
    and σ are independent exponentials. Use it as `{("rho", "sigma"): PCPrior(...)}`.
    """

    arg_constraints = {  # noqa: RUF012
        "rho0": constraints.positive,
        "sigma0": constraints.positive,
        "alpha1": constraints.open_interval(0, 1),
        "alpha2": constraints.open_interval(0, 1),
    }
    support = constraints.independent(constraints.positive, 1)
    pytree_aux_fields = ("dim",)

    def __init__(
        self,
        rho0: float,
        sigma0: float,
        alpha1: float,
        alpha2: float,
        dim: int = 2,
        *,
        validate_args: bool | None = None,
    ) -> None:
        if is_concrete(given := (rho0, sigma0, alpha1, alpha2)) and not (
            min(given) > 0 and max(alpha1, alpha2) < 1 and dim >= 1
        ):
            raise ValueError(
                "PCPrior needs positive rho0, sigma0 and dim, and probabilities alpha1 and alpha2 "
                f"between 0 and 1; got {(*given, dim)}."
            )
        self.rho0, self.sigma0, self.alpha1, self.alpha2, self.dim = *given, dim
        super().__init__(event_shape=(2,), validate_args=validate_args)

    def sample(self, key: Array | None, sample_shape: tuple[int, ...] = ()) -> Array:
        assert key is not None
        rho_rate, sigma_rate = self._rates()
        first, second = jax.random.exponential(key, (2, *sample_shape))
        return jnp.stack([(first / rho_rate) ** (-2 / self.dim), second / sigma_rate], axis=-1)

    @validate_sample
    def log_prob(self, value: ArrayLike) -> Array:
        (rho_rate, sigma_rate), half = self._rates(), self.dim / 2
        rho, sigma = jnp.moveaxis(jnp.asarray(value), -1, 0)
        exponents = rho_rate * rho**-half + sigma_rate * sigma
        return jnp.log(half * rho_rate * sigma_rate) - (half + 1) * jnp.log(rho) - exponents

    def _rates(self) -> tuple[Array, Array]:
        rho_rate = -jnp.log(self.alpha1) * self.rho0 ** (self.dim / 2)
        return rho_rate, -jnp.log(self.alpha2) / self.sigma0
