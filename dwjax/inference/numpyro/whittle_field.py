"""The debiased Whittle likelihood as a NumPyro distribution."""

import math
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import biject_to, constraints, transforms

from dwjax._runtime.checks import is_concrete, require_float64, warn
from dwjax._runtime.compilation import stage
from dwjax._runtime.tracing import require_concrete
from dwjax._runtime.types import AnyArray, Shape, Vector
from dwjax.data.grid import Grid
from dwjax.data.kinds import as_gridded
from dwjax.data.observations import Observations
from dwjax.data.replicates import Replicates
from dwjax.data.trend import Trend, remove_trend
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.adjust.simulated import adjustable
from dwjax.inference.numpyro.sampled_mean import mean_likelihood
from dwjax.kernels.base import Kernel, extra_axes, require_kernel
from dwjax.kernels.batches import KernelBatch, batch_axes
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.variables import GridLike, errors_of, grid_for, lattice_of
from dwjax.spatial.density import checked_for_truncation
from dwjax.spatial.likelihood import AdjustableTerms, Scoring
from dwjax.spatial.matrices import inverse
from dwjax.spatial.source import error_pair
from dwjax.whittle.joint_window import window_for
from dwjax.whittle.simulation import simulate
from dwjax.whittle.taper import Taper
from dwjax.whittle.terms import spectral_terms

# Values whose estimate would be this many standard deviations from the fit's get a warning. A
# smaller limit would often warn of another field from the same kernel.
_STRANGE_DISTANCE = 8.0
_SAME_SPACING = 1e-9  # a relative tolerance, for rounding error alone


class _ObservedFields(constraints.independent):  # type: ignore[misc, valid-type]
    """Any real values. NumPyro asks for a map onto a site's support only if the site is latent."""


@biject_to.register(_ObservedFields)
def _onto_latent_fields(support: _ObservedFields) -> transforms.Transform:
    warn(
        [
            "This WhittleField has no `obs`, so it would be the prior of a latent field. Its "
            "density is that of a periodic field, whose opposite edges are neighbours. Use "
            "dwjax.latent_field, which has the kernel's own covariance."
        ]
    )
    return biject_to(constraints.independent(constraints.real, support.event_dim))


class WhittleField(dist.Distribution):
    """An observed stationary field on a grid. `log_prob` is the debiased Whittle likelihood, and
    `sample` draws Gaussian fields. What an unobserved cell holds is never read.

    Args:
        kernel: With every parameter given, usually by `numpyro.sample`. Parameters with more axes
            than the kernel takes, as from a plate, make a batch of independent fields.
        grid: The lattice and its mask. With several variables, the values are stacked along a
            first axis, and this is one grid for them all, a list of grids, or `fields.grid`. A
            `Field` or `Fields` in its place brings its known errors too.
        adjustment: From `adjust`, for this kernel and this one field. It calibrates the parameters
            of the kernel and of the mean, and brings the taper, frequencies and errors of its fit.
            With a `mean`, that fit must have the mean's covariates as its `trend`, or be of the
            residuals from a first estimate of the mean. If the fit is of replicates, the values
            are their stack, and `log_prob` gives each an equal share of their joint density.
        mean: A number, or an array of the grid's shape. Either may have batch axes in front.
            For a number for each of p variables, give the shape `(p, 1, ...)`.
        trend: As for `DebiasedWhittle`, but none by default. Any part of `mean` that this trend
            spans is projected out, and so cannot be estimated.
        taper: As for `DebiasedWhittle`.
        frequencies: As for `DebiasedWhittle`.
    """

    arg_constraints: dict[str, constraints.Constraint] = {}  # noqa: RUF012
    pytree_data_fields = ("kernel", "grid", "adjustment", "loc", "terms", "errors")

    def __new__(cls, *arguments: Any, **options: Any) -> "WhittleField":
        adjustment = options.get("adjustment")
        is_stack = isinstance(adjustment, Adjustment) and isinstance(
            adjustment.fit.data, Replicates
        )
        return super().__new__(_ReplicatedField if is_stack else cls)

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
        batch = KernelBatch(kernel, batch_axes(kernel, lattice_of(grid).ndim))
        self.errors, grid = errors_of(grid), grid_for(batch.first(), grid)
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
            _check_match(adjustment, kernel, grid, has_mean=mean is not None)
            _check_errors(self.errors, adjustment.fit.likelihood.field.errors)
            self.terms = adjustable(adjustment.fit).terms
            self.errors = adjustment.fit.likelihood.field.errors
        batch_shape = np.broadcast_shapes(
            batch.shape, () if self.loc is None else self.loc.shape[: -len(shape)]
        )
        super().__init__(batch_shape, shape, validate_args=validate_args)

    @constraints.dependent_property(is_discrete=False)
    def support(self) -> constraints.Constraint:  # type: ignore[override]
        return _ObservedFields(constraints.real, len(self.event_shape))

    @property
    def mean(self) -> Array:
        """The mean of every cell."""
        return jnp.broadcast_to(0.0 if self.loc is None else self.loc, self.shape())

    def sample(self, key: Array | None, sample_shape: Shape = ()) -> Array:
        assert key is not None
        count, batch = math.prod(sample_shape), self._kernels
        if batch.shape:
            fields = jax.lax.map(
                lambda row: simulate(batch.member(row[0]), self.grid, key=row[1], num=count),
                (
                    batch.columns(self.batch_shape),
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
        values, batch, adjustment = self._checked(value), self._kernels, self.adjustment
        if adjustment is None:
            warn(self._overconfidence())
            return self._for_each(self._unadjusted, values)
        if self.loc is not None:
            warn(self._mean_left_in_fit(adjustment, values))
            log_prob = self._for_each(self._with_mean, values)
        elif not batch.shape and self._is_fitted(adjustment, values):
            log_prob = adjustment.log_prob(adjustment.params_of(self.kernel))
        else:
            warn(_strangeness(adjustment, values, "fit and adjust this one"))
            log_prob = self._for_each(self._of_other_values, values)
        # What was traced could not be checked, and cannot raise. Multiplying, unlike `where`, makes
        # the gradient NaN too.
        matches = _is_fitted_grid(adjustment, self.grid)
        if self.loc is not None:
            matches &= _has_fitted_constants(adjustment, self.kernel)
        return log_prob * jnp.where(matches, 1, jnp.nan)

    def _for_each(self, log_prob: Callable[[Kernel, Array], Array], values: AnyArray) -> Array:
        """A function of a single kernel and of one field's residuals, over the whole batch."""
        event, batch = self.event_shape, self._kernels
        leading = np.broadcast_shapes(values.shape[: -len(event)], self.batch_shape)
        residuals = jnp.asarray(values)
        if self.loc is not None:
            residuals = jnp.subtract(*jnp.broadcast_arrays(residuals, self.loc))
        if not leading:
            return log_prob(self.kernel, residuals)
        # A batch of kernels for one field shares the work on its residuals.
        axis = None if residuals.shape == event else 0
        if axis == 0:
            residuals = jnp.broadcast_to(residuals, leading + event).reshape(-1, *event)
        each = jax.vmap(lambda row, field: log_prob(batch.member(row), field), (0, axis))
        return each(batch.columns(leading), residuals).reshape(leading)

    def _unadjusted(self, kernel: Kernel, residuals: Array) -> Array:
        value = self.terms.with_values(residuals).value(kernel)
        return checked_for_truncation(value, kernel, self.grid)

    def _of_other_values(self, kernel: Kernel, values: Array) -> Array:
        assert self.adjustment is not None
        return self.adjustment.log_prob_of(self.terms.with_values(values), kernel)

    def _with_mean(self, kernel: Kernel, residuals: Array) -> Array:
        assert self.adjustment is not None
        vector = self.adjustment.fit.space.unconstrain(self.adjustment.params_of(kernel))
        residuals = jnp.where(self.grid.mask, residuals, 0)
        return mean_likelihood(self.adjustment).log_prob(self.adjustment, vector, residuals)

    @property
    def _kernels(self) -> KernelBatch:
        return KernelBatch(self.kernel, batch_axes(self.kernel, self.grid.ndim))

    def _overconfidence(self) -> list[str]:
        """A warning if a mean is being estimated under a mask, with no adjustment."""
        if is_concrete(self.loc) or not is_concrete(self.grid.mask) or np.all(self.grid.mask):
            return []
        return [
            "Under a mask the Whittle likelihood is far too sure of a mean: its 95% intervals may "
            "cover less than half of the time. Give WhittleField an `adjustment`, or use "
            "`Vecchia(field, trend=None).log_prob(kernel, mean=mean)`."
        ]

    def _mean_left_in_fit(self, adjustment: Adjustment, values: AnyArray) -> list[str]:
        """A warning if the fit took this mean for part of the random field.

        The mean is usually a draw from its prior, so it is the multiple of it that fits best that
        is removed.
        """
        if self.batch_shape or not is_concrete(self.loc) or not self._is_fitted(adjustment, values):
            return []
        mask, basis = self.grid.mask, adjustment.fit.likelihood.detrended.basis
        mean = np.where(mask, np.broadcast_to(np.asarray(self.loc), mask.shape), 0)
        outside = np.asarray(remove_trend(mean, mask, basis))
        if np.sum(outside**2) <= np.finfo(float).eps * np.sum(mean**2):
            return []
        values = np.where(mask, values, 0)
        return _strangeness(
            adjustment,
            values - outside * np.sum(outside * values) / np.sum(outside**2),
            "fit with the mean's covariates as `trend`, or to the residuals from a first estimate "
            "of the mean",
        )

    def _is_fitted(self, adjustment: Adjustment, values: AnyArray) -> bool:
        """Whether the values and the fixed parameters are known to be those of the fit."""
        field = as_gridded(adjustment.fit.likelihood.field)
        same = _has_fitted_constants(adjustment, self.kernel)
        if not is_concrete((values, field, self.grid, same)) or values.shape != self.event_shape:
            return False
        mask = np.asarray(field.grid.mask)
        return bool(same) and np.array_equal(values[mask], np.asarray(field.values)[mask])

    def _check_batch(self, fields: Shape) -> None:
        """Raise if a batch of fields of this shape has no one right density."""
        if math.prod(fields) == 1:
            return
        if self.adjustment is not None:
            raise ValueError(
                f"An adjustment holds for one field, and these are {math.prod(fields)}. If they "
                "share a kernel, fit and adjust them together, with `replicates=`. If each has its "
                "own, adjust each and use dwjax.stack_adjustments."
            )
        for parameter, shape in extra_axes(self.kernel).items():
            if parameter not in self._kernels.axes and fields[-len(shape) :] == shape:
                raise ValueError(
                    f"{parameter.name} has shape {shape}, so it could be one kernel's array or a "
                    "number for each field. Declare an array with dwjax.parameter(shape=...). For "
                    "a number for each field, map `log_prob` over the fields with jax.vmap."
                )

    def _checked(self, value: Observations | ArrayLike) -> AnyArray:
        _check_errors(errors_of(value), self.errors)
        value = value.values if isinstance(value, Observations) else value
        if np.shape(value)[-len(self.event_shape) :] != self.event_shape:
            raise ValueError(
                f"The values have shape {np.shape(value)}, and the grid {self.event_shape}."
            )
        fields = np.shape(value)[: -len(self.event_shape)]
        self._check_batch(fields)
        given = np.broadcast_shapes(fields, self._kernels.shape)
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


class _ReplicatedField(WhittleField):
    """What `WhittleField` gives for an adjustment of replicates: a batch with one for each.

    An adjusted density is not a sum over the replicates. Each gets an equal share of it, so that it
    counts once whether or not the site is in a plate.
    """

    def __init__(
        self,
        kernel: Kernel,
        grid: GridLike,
        *,
        adjustment: Adjustment,
        validate_args: bool | None = None,
        **options: object,
    ) -> None:
        require_float64()
        require_complete(require_kernel(kernel))
        data, lattice = cast(Replicates, adjustment.fit.likelihood.field), lattice_of(grid)
        if given := [name for name, value in options.items() if value is not None]:
            raise ValueError(
                "An adjustment of replicates brings their trends, taper and frequencies with it, "
                f"and calibrates no mean. Leave out `{given[0]}`."
            )
        if data.axis:
            raise ValueError("A batch has its fields first. Fit with the replicates along axis 0.")
        require_concrete("The grid of replicates", lattice)
        fits = lattice.shape in (data.shape, data.values.shape)
        steps = lattice.spacing[-data.num_axes :], data.grid.spacing
        if not (
            fits and np.allclose(*steps, _SAME_SPACING, 0) and np.all(lattice.mask >= data.mask)
        ):
            raise ValueError(
                f"The adjustment was made for {data!r}, and holds for no other. Give the grid of "
                "the stack, or that of one replicate with no mask."
            )
        _check_form(adjustment, kernel)
        _check_errors(errors_of(grid), data.errors)
        self.kernel, self.grid, self.adjustment, self.loc = kernel, data.grid, adjustment, None
        self.terms, self.errors = adjustable(adjustment.fit).terms, data.errors
        dist.Distribution.__init__(self, (data.count,), data.shape, validate_args=validate_args)

    def log_prob(self, value: Observations | ArrayLike) -> Array:
        adjustment = cast(Adjustment, self.adjustment)
        _check_errors(errors_of(value), self.errors)
        values = value.values if isinstance(value, Observations) else value
        if np.shape(values) != self.shape():
            raise ValueError(
                f"The values have shape {np.shape(values)}, and the replicates {self.shape()}."
            )
        data, is_fitted = adjustment.fit.likelihood.field, False
        same = _has_fitted_constants(adjustment, self.kernel)
        if is_concrete((values, data, same)):
            values = np.ma.filled(np.ma.asarray(values, dtype=float), np.nan)
            if not np.isfinite(values[data.mask]).all():
                raise ValueError("Some values are missing at cells that the fit had observed.")
            is_fitted = bool(same) and np.array_equal(values[data.mask], data.values[data.mask])
        if is_fitted:
            total = adjustment.log_prob(adjustment.params_of(self.kernel))
        else:
            warn(_strangeness(adjustment, cast(AnyArray, values), "fit and adjust these"))
            total = self._of_other_values(self.kernel, jnp.asarray(values))
        return jnp.full(self.batch_shape, total / self.batch_shape[0])


def _as_fields(mean: ArrayLike, shape: Shape, ndim: int) -> AnyArray:
    """The mean, with trailing axes that broadcast against one field.

    An array that does not end in the field's shape is taken for a batch of constant means.
    """
    array = np.asarray(mean, float) if is_concrete(mean) else jnp.asarray(mean, float)
    last = array.shape[-len(shape) :]
    if last in (shape, (1,) * len(shape), shape[:-ndim] + (1,) * ndim):
        return array
    return array.reshape(array.shape + (1,) * len(shape))


def _strangeness(adjustment: Adjustment, values: AnyArray, advice: str) -> list[str]:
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
        f"fit's. An adjustment is accurate only near its own field: {advice}."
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


def _check_match(adjustment: Adjustment, kernel: Kernel, grid: Grid, *, has_mean: bool) -> None:
    if not isinstance(adjustment, Adjustment) or np.ndim(adjustment.fit.vector) > 1:
        raise TypeError(
            "adjustment must be the result of dwjax.adjust for one field. For a stack of them, "
            'write `numpyro.factor("z", stack.log_prob(params))`.'
        )
    fit = adjustment.fit
    _check_form(adjustment, kernel)
    fitted_grid = as_gridded(fit.likelihood.field).grid
    same = grid.mask.shape == fitted_grid.mask.shape and _is_fitted_grid(adjustment, grid)
    if is_concrete(same) and not same:
        raise ValueError(
            f"The adjustment was made for {fitted_grid!r}, and holds for no other shape, spacing "
            "or mask. Fit and adjust each grid on its own."
        )
    if has_mean and is_concrete(same := _has_fitted_constants(adjustment, kernel)) and not same:
        raise ValueError(
            f"The adjustment was made for {fit.space.template!r}, and calibrates a mean only with "
            "those fixed values. To sample a parameter, leave it out of the fit's kernel."
        )


def _check_form(adjustment: Adjustment, kernel: Kernel) -> None:
    space = adjustment.fit.space
    if len(set(map(jax.tree.structure, (kernel, space.kernel(adjustment.fit.vector))))) > 1:
        raise ValueError(
            f"The adjustment was made for {space.template!r}. Use a kernel of that form here, or "
            "fit and adjust the one you want."
        )


def _is_fitted_grid(adjustment: Adjustment, grid: Grid) -> AnyArray:
    """Whether a grid of the fit's shape has its spacing and mask. The answer may be traced."""
    fitted = as_gridded(adjustment.fit.likelihood.field).grid
    xp = np if is_concrete((grid, fitted)) else jnp
    ratios = xp.asarray(grid.spacing) / xp.asarray(fitted.spacing)
    return xp.all(xp.abs(ratios - 1) <= _SAME_SPACING) & xp.array_equal(grid.mask, fitted.mask)


def _has_fitted_constants(adjustment: Adjustment, kernel: Kernel) -> AnyArray:
    """Whether the kernel has all the values that the fit held fixed. The answer may be traced."""
    leaves = (
        jax.tree.leaves(each, is_leaf=lambda leaf: leaf is None)
        for each in (adjustment.fit.space.template, kernel)
    )
    pairs = [pair for pair in zip(*leaves, strict=True) if pair[0] is not None]
    xp = np if is_concrete(pairs) else jnp
    same = [xp.all(xp.equal(a, b)) if eqx.is_array_like(a) else a == b for a, b in pairs]
    return xp.all(xp.asarray(same, bool))
