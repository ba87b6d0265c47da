"""The debiased Whittle likelihood as a NumPyro distribution."""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import constraints

from dwjax.adjustment.base import Adjustment, Warped
from dwjax.domain.field import Field
from dwjax.domain.grid import Grid, require_grid
from dwjax.domain.taper import Taper
from dwjax.domain.trend import Trend
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import all_parameters, require_complete, value_at
from dwjax.likelihoods.whittle import SpectralTerms, spectral_terms
from dwjax.runtime.checks import is_concrete, require_float64
from dwjax.spectral.simulation import simulate
from dwjax.spectral.window import make_window


class WhittleField(dist.Distribution):
    """A stationary field on a grid. `log_prob` is the debiased Whittle likelihood, and `sample`
    draws Gaussian fields. What an unobserved cell holds is never read.

    Args:
        kernel: With every parameter given, usually by `numpyro.sample`.
        grid: The lattice and its mask.
        adjustment: From `adjust`, for this kernel and grid. It calibrates the kernel's parameters,
            not the mean, and brings the trend, taper and frequencies of its fit.
        mean: A number, or an array of the grid's shape.
        trend: As for `DebiasedWhittle`, but none by default. Any part of `mean` that the trend
            spans is projected out, and so cannot be estimated.
        taper: As for `DebiasedWhittle`.
        frequencies: As for `DebiasedWhittle`.
    """

    arg_constraints: dict[str, Any] = {}  # noqa: RUF012
    pytree_data_fields = ("kernel", "grid", "adjustment", "loc", "terms")

    def __init__(
        self,
        kernel: Kernel,
        grid: Grid,
        *,
        adjustment: Adjustment | None = None,
        mean: Any = None,
        trend: Trend = None,
        taper: Taper = None,
        frequencies: Any = None,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        require_complete(require_kernel(kernel))
        if mean is not None and np.shape(mean) not in ((), require_grid(grid).shape):
            raise ValueError(
                f"mean must be a number or have shape {grid.shape}, not {np.shape(mean)}."
            )
        self.kernel, self.grid, self.adjustment, self.loc = (
            kernel,
            require_grid(grid),
            adjustment,
            mean,
        )
        if adjustment is None:
            # Done once, not at every step of a sampler, wherever the grid is known.
            with jax.ensure_compile_time_eval():
                window = make_window(grid, taper, trend)
                self.terms = spectral_terms(window, np.zeros(grid.shape), frequencies)
        else:
            if any(option is not None for option in (trend, taper, frequencies)):
                raise ValueError(
                    "An adjustment holds only for the trend, taper and frequencies of its fit, and "
                    "brings them with it. Leave them out here."
                )
            _check_match(adjustment, kernel, grid)
            self.terms = adjustment.fit.likelihood.terms  # type: ignore[assignment]
        super().__init__(event_shape=grid.shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.real, len(self.event_shape))

    def sample(self, key: Any, sample_shape: tuple[int, ...] = ()) -> Array:
        fields = simulate(self.kernel, self.grid, key=key, num=math.prod(sample_shape))
        fields = fields if self.loc is None else jax.vmap(lambda field: field + self.loc)(fields)
        return jnp.reshape(fields, (*sample_shape, *self.event_shape))

    def log_prob(self, value: Any) -> Array:
        value = self._checked(value)
        if self.adjustment is not None and self.loc is None and self._is_fitted_data(value):
            return self.adjustment.log_prob(self._params())
        leading = value.shape[: -len(self.event_shape)]
        return jax.vmap(self._log_prob_of)(value.reshape(-1, *self.event_shape)).reshape(leading)

    def _log_prob_of(self, values: Array) -> Array:
        terms: SpectralTerms = self.terms.with_values(
            values if self.loc is None else values - self.loc
        )
        if self.adjustment is None:
            return terms.value(self.kernel)
        fit = self.adjustment.fit
        vector = fit.space.unconstrain(self._params())
        warped = Warped(None, fit.vector, self.adjustment.matrix).warp(jnp.asarray(vector))
        kernel = eqx.tree_at(
            lambda kernel: [value_at(kernel, p.path) for p in fit.space.parameters],
            self.kernel,
            list(fit.space.constrain(warped).values()),
        )
        if self.adjustment.varying is None:
            return terms.value(kernel)
        # A varying G is a statement about the fitted data. Other values, such as residuals from
        # another mean, add their difference in the likelihood that C1 adjusts.
        difference = terms.value(kernel) - self.terms.value(fit.space.kernel(warped))
        return self.adjustment.varying(vector) + difference

    def _params(self) -> dict[str, Any]:
        assert self.adjustment is not None
        return {p.name: value_at(self.kernel, p.path) for p in self.adjustment.fit.space.parameters}

    def _is_fitted_data(self, value: Any) -> bool:
        """Whether the adjustment's own `log_prob`, which costs no FFT, gives the same answer."""
        assert self.adjustment is not None
        fit = self.adjustment.fit
        fixed = [p.path for p in all_parameters(self.kernel) if p.name not in fit.space.names]
        ours, theirs = (
            [value_at(k, path) for path in fixed] for k in (self.kernel, fit.space.template)
        )
        field = fit.likelihood.field
        if not is_concrete((value, field, ours, theirs)) or value.shape != self.event_shape:
            return False
        mask = np.asarray(field.grid.mask)
        return np.array_equal(ours, theirs) and np.array_equal(
            value[mask], np.asarray(field.values)[mask]
        )

    def _checked(self, value: Any) -> Any:
        value = value.values if isinstance(value, Field) else value
        if np.shape(value)[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The values have shape {np.shape(value)}, and the grid {self.event_shape}."
            )
        if not is_concrete(value):
            return value
        value = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
        if is_concrete(self.grid) and not np.isfinite(value[..., np.asarray(self.grid.mask)]).all():
            raise ValueError(
                "Some values are missing or infinite at cells that the grid calls observed. Use "
                "the grid of dwjax.Field(values), which masks the gaps."
            )
        return value


def _check_match(adjustment: Adjustment, kernel: Kernel, grid: Grid) -> None:
    if not isinstance(adjustment, Adjustment):
        raise TypeError(f"adjustment must come from dwjax.adjust, not be {adjustment!r}.")
    fit = adjustment.fit
    fitted_kernel, fitted_grid = fit.space.kernel(fit.vector), fit.likelihood.field.grid
    if len(set(map(jax.tree.structure, (kernel, fitted_kernel)))) > 1:
        raise ValueError(
            f"The adjustment was made for {fit.space.template!r}. Use a kernel of that form here, "
            "or fit and adjust the one you want."
        )
    same = grid.shape == fitted_grid.shape
    if same and is_concrete((grid, fitted_grid)):
        same = np.allclose(grid.spacing, fitted_grid.spacing, rtol=1e-9, atol=0)
        same = same and np.array_equal(grid.mask, fitted_grid.mask)
    if not same:
        raise ValueError(
            f"The adjustment was made for {fitted_grid!r}, and holds for no other shape, spacing "
            "or mask. Fit and adjust each grid on its own."
        )
