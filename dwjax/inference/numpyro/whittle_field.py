"""The debiased Whittle likelihood as a NumPyro distribution."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import constraints

from dwjax._runtime.checks import is_concrete, require_float64, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Shape, Vector
from dwjax.data.grid import Grid
from dwjax.data.kinds import as_gridded
from dwjax.data.observations import Observations
from dwjax.data.trend import Trend
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.adjust.simulated import adjustable
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import all_parameters, require_complete, value_at
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.variables import GridLike, errors_of, grid_for
from dwjax.spatial.likelihood import AdjustableTerms, Scoring
from dwjax.spatial.matrices import inverse
from dwjax.spatial.source import error_pair
from dwjax.whittle.joint_window import window_for
from dwjax.whittle.simulation import simulate
from dwjax.whittle.taper import Taper
from dwjax.whittle.terms import spectral_terms

_STRANGE_DISTANCE = 8.0  # in standard deviations of the estimate


class WhittleField(dist.Distribution):
    """A stationary field on a grid. `log_prob` is the debiased Whittle likelihood, and `sample`
    draws Gaussian fields. What an unobserved cell holds is never read.

    Args:
        kernel: With every parameter given, usually by `numpyro.sample`. Arrays of parameters, as
            from a plate, make a batch of independent fields.
        grid: The lattice and its mask. With several variables, the values are stacked along a
            first axis, and this is one grid for them all, a list of grids, or `fields.grid`. A
            `Field` or `Fields` in its place brings its known errors too.
        adjustment: From `adjust`, for this kernel and grid. It calibrates the kernel's parameters,
            not the mean, and brings the trend, taper, frequencies and errors of its fit.
        mean: A number, or an array of the grid's shape. Either may have batch axes in front.
            For a number for each of p variables, give the shape `(p, 1, ...)`.
        trend: As for `DebiasedWhittle`, but none by default. Any part of `mean` that the trend
            spans is projected out, and so cannot be estimated.
        taper: As for `DebiasedWhittle`.
        frequencies: As for `DebiasedWhittle`.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    pytree_data_fields = ("kernel", "grid", "adjustment", "loc", "terms", "errors")

    def __init__(
        self,
        kernel: Kernel,
        grid: GridLike,
        *,
        adjustment: Adjustment | None = None,
        mean: ArrayLike | None = None,
        trend: Trend = None,
        taper: Taper = None,
        frequencies: ArrayLike | None = None,
        validate_args: bool | None = None,
    ) -> None:
        require_float64()
        require_complete(require_kernel(kernel, batched=True))
        self.errors, grid = errors_of(grid), grid_for(kernel, grid)
        self.kernel, self.grid, self.adjustment, shape = kernel, grid, adjustment, grid.mask.shape
        self.loc = None if mean is None else _as_fields(mean, shape, grid.ndim)
        if adjustment is None:
            window = window_for(grid, taper, trend, errors=self.errors)
            self.terms: AdjustableTerms = spectral_terms(window, np.zeros(shape), frequencies)
        else:
            if any(option is not None for option in (trend, taper, frequencies)):
                raise ValueError(
                    "An adjustment holds only for the trend, taper and frequencies of its fit, and "
                    "brings them with it. Leave them out here."
                )
            _check_match(adjustment, kernel, grid)
            _check_errors(self.errors, adjustment.fit.likelihood.field.errors)
            self.terms = adjustable(adjustment.fit).terms
            self.errors = adjustment.fit.likelihood.field.errors
        batch_shape = np.broadcast_shapes(
            self._kernel_batch, () if self.loc is None else self.loc.shape[: -len(shape)]
        )
        super().__init__(batch_shape, shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return constraints.independent(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Array:
        """The mean of every cell."""
        return jnp.broadcast_to(0.0 if self.loc is None else self.loc, self.shape())

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        assert key is not None
        count = math.prod(sample_shape)
        if self._kernel_batch:
            fields = jax.lax.map(
                lambda member: simulate(member[0], self.grid, key=member[1], num=count),
                (
                    self._kernels(self.batch_shape),
                    jax.random.split(key, math.prod(self.batch_shape)),
                ),
            ).swapaxes(0, 1)
        else:
            fields = simulate(
                self.kernel, self.grid, key=key, num=count * math.prod(self.batch_shape)
            )
        shape = self.shape(sample_shape)
        fields = jnp.reshape(fields, shape) + jnp.broadcast_to(self.mean, shape)
        if self.errors is None:
            return fields
        return fields + error_pair(key, jnp.broadcast_to(self.errors, shape))[0]

    def log_prob(self, value: Observations | ArrayLike) -> Array:
        values = self._checked(value)
        if self.adjustment is not None:
            if self.loc is None and not self.batch_shape and self._is_fitted_data(values):
                return self.adjustment.log_prob(self.adjustment.params_of(self.kernel))
            warn(_strangeness(self.adjustment, values) if self.loc is None else [])
        leading = np.broadcast_shapes(values.shape[: -len(self.event_shape)], self.batch_shape)
        shape = (*leading, *self.event_shape)
        residuals = jnp.broadcast_to(values, shape) - jnp.broadcast_to(self.mean, shape)
        kernels, axis = (self._kernels(leading), 0) if self._kernel_batch else (self.kernel, None)
        each = jax.vmap(self._log_prob_of, (0, axis))
        return each(residuals.reshape(-1, *self.event_shape), kernels).reshape(leading)

    def _log_prob_of(self, residuals: Array, kernel: Kernel) -> Array:
        terms = self.terms.with_values(residuals)
        if self.adjustment is None:
            return terms.value(kernel)
        return self.adjustment.log_prob_of(terms, kernel)

    @property
    def _kernel_batch(self) -> Shape:
        return np.broadcast_shapes(*map(np.shape, jax.tree.leaves(self.kernel)))

    def _kernels(self, shape: Shape) -> Kernel:
        """The kernel with each parameter broadcast to this shape, and flat."""
        return jax.tree.map(lambda leaf: jnp.broadcast_to(leaf, shape).ravel(), self.kernel)

    def _is_fitted_data(self, value: AnyArray) -> bool:
        """Whether the values and the fixed parameters are those of the adjustment's fit.

        The adjustment's own `log_prob` then gives the same answer, with no FFT.
        """
        assert self.adjustment is not None
        fit = self.adjustment.fit
        fixed = [p.path for p in all_parameters(self.kernel) if p.name not in fit.space.names]
        ours, theirs = (
            [value_at(k, path) for path in fixed] for k in (self.kernel, fit.space.template)
        )
        field = as_gridded(fit.likelihood.field)
        if not is_concrete((value, field, ours, theirs)) or value.shape != self.event_shape:
            return False
        mask = np.asarray(field.grid.mask)
        return np.array_equal(ours, theirs) and np.array_equal(
            value[mask], np.asarray(field.values)[mask]
        )

    def _checked(self, value: Observations | ArrayLike) -> AnyArray:
        _check_errors(errors_of(value), self.errors)
        value = value.values if isinstance(value, Observations) else value
        if np.shape(value)[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The values have shape {np.shape(value)}, and the grid {self.event_shape}."
            )
        given = np.broadcast_shapes(np.shape(value)[: -len(self.event_shape)], self._kernel_batch)
        if math.prod(np.broadcast_shapes(given, self.batch_shape)) > math.prod(given):
            raise ValueError(
                f"mean was taken for a batch of shape {self.batch_shape}, which neither the values "
                f"nor the kernel have. For one field, give a number or the shape "
                f"{self.event_shape}."
            )
        if not is_concrete(value):
            return jnp.asarray(value)
        value = np.ma.filled(np.ma.asarray(value, dtype=float), np.nan)
        if is_concrete(self.grid) and not np.isfinite(value[..., np.asarray(self.grid.mask)]).all():
            raise ValueError(
                "Some values are missing or infinite at cells that the grid calls observed. Use "
                "the grid of dwjax.Field(values), which masks the gaps."
            )
        return value


def _as_fields(mean: ArrayLike, shape: Shape, ndim: int) -> AnyArray:
    """The mean, with trailing axes that broadcast against one field.

    An array that does not end in the field's shape is taken for a batch of constant means.
    """
    array = np.asarray(mean, float) if is_concrete(mean) else jnp.asarray(mean, float)
    last = array.shape[-len(shape) :]
    if last in (shape, (1,) * len(shape), shape[:-ndim] + (1,) * ndim):
        return array
    return array.reshape(array.shape + (1,) * len(shape))


def _strangeness(adjustment: Adjustment, values: AnyArray) -> list[str]:
    """A warning if these values would give an estimate far from that of the adjustment's fit.

    The distance is that of one Fisher scoring step. Traced values and batches cannot be checked.
    """
    fit = adjustment.fit
    if not is_concrete((adjustment, values)) or values.shape != fit.likelihood.field.values.shape:
        return []
    scoring = _scoring_of(adjustable(fit).terms, fit.space, fit.vector, values)
    step = fit.covariance @ np.asarray(scoring.score)
    distance = np.sqrt(step @ inverse(adjustment.covariance) @ step)
    if not distance > _STRANGE_DISTANCE:
        return []
    return [
        f"These values put the kernel's parameters {distance:.0f} standard deviations from the "
        "fit's. An adjustment is accurate only near its own field: fit and adjust this one."
    ]


@stage()
def _scoring_of(
    terms: AdjustableTerms, space: ParameterSpace, vector: Vector, values: AnyArray
) -> Scoring:
    return terms.with_values(values).expand(space, vector).scoring


def _check_errors(given: np.ndarray | None, modelled: np.ndarray | None) -> None:
    """Raise if data bring known errors other than those that the likelihood was made with."""
    if given is None or (modelled is not None and not is_concrete((given, modelled))):
        return
    if modelled is None or not np.array_equal(given, modelled, equal_nan=True):
        raise ValueError(
            "These data have known errors that the likelihood was not made with. Give WhittleField "
            "the data themselves in place of their grid, and make any adjustment from them too."
        )


def _check_match(adjustment: Adjustment, kernel: Kernel, grid: Grid) -> None:
    if not isinstance(adjustment, Adjustment):
        raise TypeError(f"adjustment must come from dwjax.adjust, not be {adjustment!r}.")
    fit = adjustment.fit
    fitted_kernel, fitted_grid = fit.space.kernel(fit.vector), as_gridded(fit.likelihood.field).grid
    if len(set(map(jax.tree.structure, (kernel, fitted_kernel)))) > 1:
        raise ValueError(
            f"The adjustment was made for {fit.space.template!r}. Use a kernel of that form here, "
            "or fit and adjust the one you want."
        )
    same = grid.mask.shape == fitted_grid.mask.shape
    if same and is_concrete((grid, fitted_grid)):
        same = np.allclose(grid.spacing, fitted_grid.spacing, rtol=1e-9, atol=0)
        same = same and np.array_equal(grid.mask, fitted_grid.mask)
    if not same:
        raise ValueError(
            f"The adjustment was made for {fitted_grid!r}, and holds for no other shape, spacing "
            "or mask. Fit and adjust each grid on its own."
        )
