"""A Gaussian random field inside a NumPyro model, for any model of the observations."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from dwjax._runtime.checks import is_concrete, require_float64, warn
from dwjax._runtime.types import Shape
from dwjax.data.field import Field
from dwjax.data.grid import Grid, JointGrid
from dwjax.data.points import Points
from dwjax.inference.advice import separates_axes
from dwjax.inference.numpyro.grid_noise import field_on_grid
from dwjax.inference.numpyro.point_noise import field_at_points, plan_for
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space_time import ordered_for
from dwjax.kernels.variables import num_variables
from dwjax.spatial.cholesky import SingularCovariance
from dwjax.spatial.density import truncation_problems
from dwjax.spatial.embedding import WORTH_REPORTING
from dwjax.spatial.fourier import fast_size
from dwjax.spatial.point_draws import require_point_kernel

ERROR_SUFFIX = "_embedding_error"
_LARGEST_ERROR = 1e-4  # of the variance; with a larger one, a traced field is NaN
_REMEDY = (
    "The range is long for this grid. Raise latent_field's `padding`, give the range a prior that "
    "keeps it shorter, or pass the cells as Points, which need no embedding."
)


def latent_field(
    name: str,
    kernel: Kernel,
    where: Grid | Field | Points,
    *,
    padding: float | Sequence[float] = 2,
) -> Array:
    """Inside a NumPyro model, a zero-mean Gaussian field with this kernel's covariance.

    It is a differentiable function of the kernel's parameters and of one sample site of white
    noise, `<name>_noise`. The field itself is recorded as the deterministic site `name`.

    On a grid, the site `<name>_embedding_error` records the most that any covariance is off, as a
    share of the variance. Known parameters with an error above 1e-6 get a warning. Traced ones
    cannot, so above 1e-4 their field is NaN, which a sampler reports as a divergence.
    `sample_model` reads the site, and warns if the posterior comes near that limit.

    Args:
        name: The name of the site.
        kernel: For one variable, with every parameter given, usually by `numpyro.sample`.
        where: A `Grid`, a `Field` or `Points`. Every cell or point gets a value, observed or not.
            The field is exact at up to 500 distinct points, and beyond that it is Vecchia's.
        padding: How many times its own length the embedding adds to each axis of a grid: one
            number, or one for each axis, of at least 1. More allows longer ranges.
    """
    require_float64()
    require_complete(require_kernel(kernel))
    where = where.grid if isinstance(where, Field) else where
    if not isinstance(where, Grid | Points) or isinstance(where, JointGrid):
        raise TypeError(
            "latent_field needs the places of one variable, as a Grid, a Field or Points, not "
            f"{type(where).__name__}. For an array of coordinates, write "
            "Points(coordinates, values)."
        )
    if num_variables(kernel, where.ndim if isinstance(where, Grid) else where.num_axes) > 1:
        raise ValueError(
            f"latent_field makes one variable, and {kernel!r} is for several. Make independent "
            "fields, and mix them in the model."
        )
    if isinstance(where, Grid):
        return numpyro.deterministic(name, _on_grid(name, kernel, where, padding))
    return numpyro.deterministic(name, _at_points(name, kernel, where))


def embedding_problems(site: str, errors: np.ndarray, diverged: bool) -> list[str]:
    """What to tell a user whose posterior has these draws of a site that ends in `ERROR_SUFFIX`."""
    embedding = f"The circulant embedding of {site.removesuffix(ERROR_SUFFIX)!r}"
    if count := np.count_nonzero(errors > WORTH_REPORTING):
        return [
            f"{embedding} is not valid in {count} of {errors.size} draws, whose covariances are "
            f"off by up to {errors.max():.2g} of the variance. The chains cannot go where that "
            f"exceeds {_LARGEST_ERROR:g}, so the posterior may be cut short. {_REMEDY}"
        ]
    # For a rough kernel the error rises from zero so steeply that every draw can miss the rise.
    return [
        f"{embedding} is valid in every draw, but a step to a range that is too long for it ends "
        "in a divergence. If raising latent_field's `padding` removes the divergences, the "
        "posterior was cut short."
    ] * diverged


def _on_grid(name: str, kernel: Kernel, grid: Grid, padding: float | Sequence[float]) -> Array:
    size = _embedding_size(grid.shape, padding)
    noise = _white_noise(name, size)
    if noise.shape == size:
        field, error = field_on_grid(kernel, grid, noise)
    else:  # A plate gives independent fields, which share the embedding.
        each = jax.vmap(lambda one: field_on_grid(kernel, grid, one), out_axes=(0, None))
        field, error = each(noise.reshape(-1, *size))
        field = field.reshape(*noise.shape[: -grid.ndim], *grid.shape)
    error = numpyro.deterministic(name + ERROR_SUFFIX, jax.lax.stop_gradient(error))
    if not is_concrete(error):
        # Multiplying, unlike `where`, makes the gradient NaN too.
        return field * jnp.where(error <= _LARGEST_ERROR, 1, jnp.nan)
    kernel = jax.lax.stop_gradient(kernel)
    if not np.isfinite(error):
        raise ValueError(f"{kernel!r} is not finite at every lag, or has no variance.")
    invalid = (
        f"The circulant embedding of {name!r} is not valid for {kernel!r}, so its covariances are "
        f"off by up to {error:.2g} of the variance. Under jit, as in a sampler, the field is NaN "
        f"wherever that exceeds {_LARGEST_ERROR:g}. {_REMEDY}"
    )
    warn([invalid] * bool(error > WORTH_REPORTING) + truncation_problems(kernel, grid))
    return field if error <= _LARGEST_ERROR else _with_nan_gradient(field)


@jax.custom_jvp
def _with_nan_gradient(field: Array) -> Array:
    """The field, marked so that NumPyro does not start a chain there, where it could never move.

    NumPyro tries its first start outside `jit`. A NaN value would then fail the checks of the
    model's distributions and end the run, whereas a NaN gradient makes it try another start.
    """
    return field


_with_nan_gradient.defjvps(lambda tangent, *_: tangent * jnp.nan)


def _at_points(name: str, kernel: Kernel, points: Points) -> Array:
    if not is_concrete(points.coordinates):
        raise TypeError(
            "latent_field needs the coordinates of the points before the model is compiled, to "
            "find their neighbours. Let the model take them from an enclosing scope or from "
            "functools.partial, and not from an argument that jit traces."
        )
    require_point_kernel(kernel, points.geographic, None)
    # The values and their errors may be traced, and are not needed.
    places = Points(points.coordinates, np.zeros(points.shape), frame=points.frame)
    plan = plan_for(ordered_for(places, kernel).sites(), scale_axes=separates_axes(kernel))
    noise = _white_noise(name, (plan.noise_size(kernel),))
    field = jnp.vectorize(partial(field_at_points, kernel, plan), signature="(k)->(n)")(noise)
    if is_concrete(field) and np.isfinite(noise).all() and not np.isfinite(field).all():
        raise SingularCovariance(kernel)
    return field


def _white_noise(name: str, shape: Shape) -> Array:
    noise = numpyro.sample(f"{name}_noise", dist.Normal().expand(shape).to_event(len(shape)))
    if jnp.shape(noise)[-len(shape) :] != shape:
        raise ValueError(
            f"The site {name}_noise was given the shape {jnp.shape(noise)}, and needs {shape}. "
            "Draws of it belong to the places and the padding that they were made for. To predict "
            "at other places, include those from the start."
        )
    return jnp.asarray(noise)


def _embedding_size(shape: Shape, padding: float | Sequence[float]) -> Shape:
    lengths = np.asarray(padding, float)
    if lengths.shape not in ((), (len(shape),)) or not np.all((lengths >= 1) & (lengths < np.inf)):
        raise ValueError(
            f"padding must be one number or {len(shape)}, one per axis, each at least 1, not "
            f"{padding!r}."
        )
    return tuple(map(fast_size, (1 + lengths) * np.array(shape)))
