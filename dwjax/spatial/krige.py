"""Exact universal kriging as one JAX function, differentiable in all that it is given."""

import itertools
import numbers

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_count, require_float64
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Shape
from dwjax.data.field import Field
from dwjax.data.kinds import as_single
from dwjax.data.observations import Observations
from dwjax.data.points import Points, checked_coordinates
from dwjax.data.sites import Sites
from dwjax.kernels.base import Kernel, has_part, require_kernel
from dwjax.kernels.isotropic import without_nuggets
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space_time import SpaceTime, ordered_for
from dwjax.kernels.variables import require_variables
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.dense import require_dense_room
from dwjax.spatial.point_draws import require_point_kernel

# The trend's coefficients have a prior with this share of the data's precision. It changes nothing
# that they determine, and gives a huge variance, in place of NaN, to what they do not.
_VAGUE_PRIOR = 1e-16


def krige(
    kernel: Kernel,
    data: Field | Points | ArrayLike,
    at: Field | Points | ArrayLike,
    *,
    trend: int | None = 0,
) -> tuple[Array, Array]:
    """The exact mean and variance of a new measurement at each place, given the data.

    It works under `jit`, `vmap` and `grad`, in the kernel, the values and both sets of places, and
    takes at most 10,000 values. For more values, for covariates or for draws, use `predict`.

    Args:
        kernel: For one variable, with every parameter given. The variance includes any `Nugget`,
            which a new measurement does not share with an old one at the same place.
        data: A `Field` or `Points`, with any gaps and known errors.
        at: Rows of coordinates like `data.coordinates`, or `Points` or a `Field` that has such
            coordinates. The results have a value for each row, or that field's shape.
        trend: `None` for a mean known to be zero, or the degree of an unknown polynomial.
    """
    require_float64()
    require_complete(require_kernel(kernel))
    if not isinstance(trend, numbers.Integral | None):
        raise TypeError("krige's trend is None or a degree. For covariates, use dwjax.predict.")
    degree = -1 if trend is None else require_count("A trend's degree", trend, minimum=0)
    data = _in_lag_order(as_single(data, "krige"), kernel)
    require_variables(kernel, 1, data.num_axes)
    rows, shape = _places(at, data)
    sites, size = _sites(data, rows), data.values.size

    # A traced mask cannot select rows, so its gaps stay in the matrix, apart from all the rest.
    mask = jnp.ravel(data.mask) if not is_concrete(data.mask) else np.ravel(data.mask)
    kept = np.flatnonzero(mask) if is_concrete(mask) else np.arange(size)
    if not len(kept):
        raise ValueError("krige needs at least one value, and all of these are missing.")
    require_dense_room(len(kept), "exact kriging", "Use dwjax.predict, or crop the data.")
    errors = jnp.zeros(size) if data.errors is None else jnp.ravel(data.errors)
    values, errors = (jnp.where(mask, x, 0)[kept] for x in (jnp.ravel(data.values), errors))
    is_known = is_concrete((sites, mask, data.errors))
    repeat = sites[kept].first_repeat(data.observed_errors) if is_known else None
    require_point_kernel(kernel, sites.geographic, repeat)
    mean, variance = _krige(degree, kernel, sites[kept], sites[size:], mask[kept], values, errors)
    if is_concrete(mean) and not np.isfinite(mean).all():
        raise SingularCovariance(kernel)
    return mean.reshape(shape), variance.reshape(shape)


def _in_lag_order(data: Field | Points, kernel: Kernel) -> Field | Points:
    data = ordered_for(data, kernel)
    needs_time_first = has_part(kernel, SpaceTime) and not (data.gridded or data.geographic)
    if needs_time_first and not data.frame.time_first:
        raise TypeError(
            "Gneiting and Advected must find the column of time, which traced points do not allow. "
            "Trace only the kernel and `at`."
        )
    return data


def _places(at: Field | Points | ArrayLike, data: Field | Points) -> tuple[AnyArray, Shape]:
    """The coordinates of the places wanted, as rows, and the shape of the results."""
    shape = at.shape if isinstance(at, Observations) else None
    if isinstance(at, Observations):
        ours, theirs = (
            (each.frame.crs, each.frame.in_degrees, [(a.role, a.unit) for a in each.frame.axes])
            for each in (data, at)
        )
        if ours != theirs:
            raise ValueError(
                "The coordinates of `at` are not like those of the data, and krige converts none. "
                "Give rows like `data.coordinates`, or use dwjax.predict."
            )
        at = at.coordinates
    rows, columns = checked_coordinates(at, data.geographic), _num_columns(data)
    if rows.shape[1] != columns:
        raise ValueError(
            f"`at` has shape {np.shape(at)}, and needs a row of {columns} coordinates for each "
            "place."
        )
    return rows, shape or (len(rows),)


def _num_columns(data: Field | Points) -> int:
    return data.num_axes + data.geographic  # on the sphere, two columns make one axis of the lags


def _sites(data: Field | Points, rows: AnyArray) -> Sites:
    """The places of all the data's values, and then these."""
    if not data.gridded or is_concrete((rows, data.index_grid.spacing)):
        return data.sites(rows)  # type: ignore[arg-type]
    if data.labels is not None:
        raise TypeError(
            "Traced places cannot be found on a grid that has coordinates of its own. Pass "
            "`field.to_points()`."
        )
    cells = np.indices(data.shape).reshape(data.num_axes, -1).T
    spacing = jnp.array(data.index_grid.spacing)[None]
    return Sites(jnp.concatenate([cells * spacing, rows]), geographic=False)


@stage(static=1, debuggable=True)
def _krige(
    degree: int,
    kernel: Kernel,
    known: Sites,
    wanted: Sites,
    observed: AnyArray,
    values: Array,
    errors: Array,
) -> tuple[Array, Array]:
    total = kernel.covariance(known.lags(jnp.zeros_like(known.positions[:1])))[0]
    both = observed[:, None] & observed[None] & ~jnp.eye(len(values), dtype=bool)
    covariance = jnp.where(both, _signal(kernel, known, known), 0) + jnp.diag(total + errors**2)
    columns, new_columns = _polynomials(degree, known, wanted)
    right = jnp.column_stack([values, columns, _signal(kernel, known, wanted)])
    white = solve_triangular(
        jnp.linalg.cholesky(covariance), jnp.where(observed[:, None], right, 0), lower=True
    )
    values, columns, weights = white[:, 0], *jnp.split(white[:, 1:], [columns.shape[1]], axis=1)
    mean, variance = values @ weights, total - jnp.sum(weights**2, axis=0)
    if degree >= 0:
        prior = jnp.sqrt(_VAGUE_PRIOR * jnp.sum(columns**2)) * jnp.eye(columns.shape[1])
        basis, triangle = jnp.linalg.qr(jnp.vstack([columns, prior]))
        # What simple kriging fails to reproduce of each column, in units of its uncertainty.
        missed = solve_triangular(triangle, new_columns.T - columns.T @ weights, trans="T")
        mean += values @ basis[: len(values)] @ missed
        variance += jnp.sum(missed**2, axis=0)
    return mean, jnp.maximum(variance, 0)


def _signal(kernel: Kernel, first: Sites, second: Sites) -> Array:
    """The covariances between two sets of places, without any nugget."""
    signal = without_nuggets(kernel)
    differences = jnp.asarray(first.positions)[:, None] - jnp.asarray(second.positions)[None]
    # A length has no derivative at zero, so lag zero is evaluated apart, as a constant.
    same = jnp.all(differences == 0, axis=-1)
    longest = jax.lax.stop_gradient(jnp.abs(differences).max())
    apart = jnp.where(same[..., None], jnp.where(longest > 0, longest, 1), differences)
    variance = signal.covariance(first.lags(jnp.zeros((1, differences.shape[-1]))))[0]
    return jnp.where(same, variance, signal.covariance(first.lags(apart)))


def _polynomials(degree: int, known: Sites, wanted: Sites) -> list[Array]:
    """The trend's columns at each set of places. On the sphere their axes are Cartesian."""
    # Their span does not depend on the origin or the scale, which only keep rounding error small.
    positions = jax.lax.stop_gradient(jnp.asarray(known.positions))
    extents = jnp.ptp(positions, axis=0)
    centre, scale = positions.mean(0), jnp.where(extents > 0, extents, 1)
    axes = ((jnp.vstack([known.positions, wanted.positions]) - centre[None]) / scale[None]).T
    columns = [
        jnp.prod(axes[np.array(factors, int)], axis=0)
        for order in range(degree + 1)
        for factors in itertools.combinations_with_replacement(range(len(axes)), order)
    ]
    return jnp.split(jnp.array(columns).reshape(len(columns), axes.shape[1]).T, [len(positions)])
