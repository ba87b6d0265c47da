"""The posterior of a kernel's parameters, from a fit or an adjustment."""

from contextlib import nullcontext
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import Distribution, Uniform, biject_to, constraints
from numpyro.infer.util import potential_energy

from dwjax._runtime.checks import require_float64
from dwjax._runtime.compilation import compile_ahead, stage
from dwjax._runtime.devices import on_the_cpu
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.tracing import require_concrete
from dwjax._runtime.types import Matrix, Vector
from dwjax.inference.adjust.base import Adjustment, Chains, LogLikelihood
from dwjax.inference.adjust.c1_c2 import Unadjusted
from dwjax.inference.chain_setup import ChainOptions, Density, chain_options
from dwjax.inference.chains import run_chains
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior, make_posterior
from dwjax.inference.priors import Prior, Priors, check_priors, with_defaults
from dwjax.kernels.correlations import Coupling
from dwjax.kernels.space import Coordinates, ParameterSpace
from dwjax.spatial.matrices import inverse, principal_axes


def sample(
    fit_or_adjustment: Fit | Adjustment,
    prior: Prior | None = None,
    *,
    key: KeyLike = 0,
    sampler: str = "nuts",
    num_chains: int = 4,
    num_samples: int = 1000,
    num_warmup: int = 300,
    interpolate: bool | None = None,
    progress: bool | None = None,
) -> Posterior:
    """Draw from the posterior: the adjusted one for an `Adjustment`, the unadjusted for a `Fit`.

    Args:
        fit_or_adjustment: The result of `fit` or `adjust`.
        prior: Names map to NumPyro distributions, and tuples of names to joint ones. Names left
            out get weak defaults, which the summary prints.
        key: A JAX key or an integer.
        sampler: "nuts", or "metropolis" for the paper's random walk.
        num_chains: How many chains to run.
        num_samples: Draws kept from each.
        num_warmup: Iterations of tuning before them.
        interpolate: Whether the sampler may use a polynomial or tables in place of ℓ. Their error
            is checked at the draws. By default it may, unless `adjust` was told not to.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    require_concrete("sample", fit_or_adjustment, key)
    if not isinstance(fit_or_adjustment, Fit | Adjustment):
        raise TypeError(
            "sample takes the result of dwjax.fit or dwjax.adjust, not "
            f"{type(fit_or_adjustment).__name__}."
        )
    given = fit_or_adjustment
    target, adjustment = (Unadjusted.of(given), None) if isinstance(given, Fit) else (given, given)
    fit, options = target.fit, chain_options(sampler, num_chains, num_samples, num_warmup)
    scales, labels = fit.likelihood.scales, fit.likelihood.field.labels
    priors = check_priors(prior, fit.space, len(scales.steps))
    priors, descriptions = with_defaults(priors, fit.space, scales, fit.params, labels)
    model = Model.of(priors, fit.space)
    with showing_progress(progress):
        chains, error, doubts = target.draw(KernelSampler(model, as_key(key), options), interpolate)
    return make_posterior(
        {name: np.asarray(draws) for name, draws in fit.space.constrain(chains.draws).items()},
        chains.statistics,
        sampler=sampler,
        fit=fit,
        adjustment=adjustment,
        priors=descriptions,
        interpolation_error=error,
        doubts=doubts,
    )


# Chains on the posterior of a kernel's parameters, in coordinates where it is nearly normal.

_START_SPREAD = 1.5  # standard deviations; R-hat detects poor mixing only if chains start apart
_LEAST_BYTES = 512  # about what a step on tables touches, by which a chain counts as real work
_UNBOUNDED = (constraints.real, constraints.real_vector)


class Model(eqx.Module):
    """The NumPyro model: priors, and a log likelihood of the unconstrained vector.

    If the prior on a kernel's correlations is uniform, the chain moves in their partial
    correlations, and the model adds the Jacobian. Every position then gives a valid covariance,
    whereas a chain on the correlations themselves could run into the edge of the valid set.
    """

    priors: Priors
    coordinates: Coordinates
    flat: tuple[Coupling, ...]

    @classmethod
    def of(cls, priors: Priors, space: ParameterSpace) -> "Model":
        """The model for these priors on these parameters."""
        # Forgetting where each parameter sits in its kernel lets different kernels with the same
        # parameters share one compiled sampler.
        parameters = tuple(parameter._replace(path=()) for parameter in space.parameters)
        sites = priors.sites()
        flat: list[Coupling] = []
        others: list[Coupling] = []
        for coupling in space.couplings:
            is_flat = all(_is_flat(sites.get(name)) for name, _ in coupling.names)
            (flat if is_flat else others).append(coupling)
        return cls(priors, Coordinates(parameters, tuple(others)), tuple(flat))

    def __call__(self, log_likelihood: LogLikelihood) -> None:
        params = self.priors()
        volume = sum(coupling.log_volume(params) for coupling in self.flat)
        numpyro.factor("likelihood", log_likelihood(self.vector(params)) + volume)

    def vector(self, params: dict[str, Array]) -> Array:
        return jnp.asarray(self.coordinates.vector_of(params))

    def sites(self, position: Array) -> dict[str, Array]:
        """Each site's value on NumPyro's own unconstrained scale, from a flat vector."""
        shapes = {
            name: biject_to(prior.support).inverse_shape(prior.shape())
            for name, prior in self.priors.sites().items()
        }
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
        parts = map(jnp.multiply, jnp.split(position, ends[:-1]), self._units())
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def position(self, vector: Vector) -> Array:
        """The inverse of `vector_at`. It is not finite outside the priors' support."""
        params = self.coordinates.constrain(vector)
        parts = []
        for group, prior in zip(self.priors.groups, self.priors.distributions, strict=True):
            value = jnp.stack([params[name] for name in group]).reshape(prior.shape())
            inside = jnp.all(prior.support(value))
            parts.append(jnp.where(inside, biject_to(prior.support).inv(value), jnp.nan).ravel())
        return jnp.concatenate(list(map(jnp.divide, parts, self._units())))

    def vector_at(self, position: Array) -> Array:
        sites = zip(self.priors.distributions, self.sites(position).values(), strict=True)
        return self.vector(self.priors.named([biject_to(d.support)(value) for d, value in sites]))

    def _units(self) -> list[np.ndarray | float]:
        """For each site, the change in its unconstrained value that a position counts as 1.

        NumPyro leaves an unbounded site, such as a velocity, in the data's units. There 1 may be
        tiny or huge, so it is rescaled.
        """
        units = {parameter.name: parameter.unit for parameter in self.coordinates.parameters}
        return [
            np.array([units[name] for name in group]) if prior.support in _UNBOUNDED else 1.0
            for group, prior in zip(self.priors.groups, self.priors.distributions, strict=True)
        ]


def _is_flat(prior: Distribution | None) -> bool:
    return isinstance(prior, Uniform) and bool(prior.low == -1) and bool(prior.high == 1)


class _WhitenedDensity(Density):
    """The model's log density, in coordinates where it is roughly a standard normal.

    The posterior of a range and an amplitude often lies along a narrow, curved ridge, on which NUTS
    diverges. If the likelihood can say where that ridge is, each coordinate is measured from its
    conditional mean given the earlier ones, which straightens it. This map is a shear, so its
    Jacobian is constant. `centring` says how much of the shift each coordinate takes.
    """

    model: Model
    log_likelihood: LogLikelihood
    centre: Vector
    root: Matrix
    centring: Vector | None

    def __call__(self, position: Array) -> Array:
        sites = self.model.sites(self._unwhitened(position))
        # The likelihood is NaN where it is undefined, and the samplers reject such a proposal.
        # NumPyro's validation must not treat it as an error.
        with numpyro.validation_enabled(False):
            return -potential_energy(self.model, (self.log_likelihood,), {}, sites)

    def report(self, position: Array) -> Array:
        return self.model.vector_at(self._unwhitened(position))

    @property
    def working_bytes(self) -> int:
        return max(self.log_likelihood.data_bytes, _LEAST_BYTES)

    def _unwhitened(self, whitened: Array) -> Array:
        if self.centring is None:
            return jnp.sum(self.root * whitened[None], axis=1) + self.centre
        position = whitened[0] * self.root[:, 0] + self.centre
        vector_at, earlier = jax.jit(lambda position: self.model.vector_at(position)), None
        for axis in range(1, len(whitened)):
            gap, earlier = self.log_likelihood.off_ridge(vector_at(position), axis, earlier)
            position += self.root[:, axis] * (whitened[axis] - self.centring[axis] * gap)
        return jnp.asarray(position)


class KernelSampler(NamedTuple):
    """Runs the chains of one model, on the log likelihood or on any approximation to it."""

    model: Model
    key: Array
    options: ChainOptions

    def __call__(self, function: LogLikelihood, centre: Vector, covariance: np.ndarray) -> Chains:
        with nullcontext() if function.data_bytes else on_the_cpu():
            located = _locate(self.options.num_chains, self.model, centre, self.key)
            centre, jacobian, noise = jax.device_get(located)
            density = _whitened(self.model, function, centre, jacobian, covariance)
            starts = _START_SPREAD * noise[:, : len(centre)]
            return Chains(*run_chains(density, starts, self.key, self.options))

    def compile_for(self, function: LogLikelihood, size: int) -> None:
        """Start compiling the chains for any function of this structure."""
        centre, identity = np.zeros(size), np.eye(size)
        density = _whitened(self.model, function, centre, identity, identity)
        starts = np.zeros((self.options.num_chains, size))
        with on_the_cpu():
            compile_ahead(lambda: _locate(self.options.num_chains, self.model, centre, self.key))
            compile_ahead(lambda: run_chains(density, starts, self.key, self.options))


def _whitened(
    model: Model, function: LogLikelihood, centre: Vector, jacobian: Matrix, covariance: Matrix
) -> _WhitenedDensity:
    if not (np.isfinite(centre).all() and np.isfinite(jacobian).all()):
        # The estimate is outside a prior's support, so start from the middle of the support.
        centre, jacobian = np.nan_to_num(centre, posinf=0, neginf=0), np.eye(*jacobian.shape)
    # Adding the identity is a rough allowance for the prior's precision. It keeps the scale finite
    # in directions about which the data say nothing.
    precision = inverse(np.asarray(jacobian @ covariance @ jacobian.T)) + np.eye(len(centre))
    values, axes = principal_axes(precision)
    root, centring = (axes / np.sqrt(np.maximum(values, 1)))[:, ::-1], None
    if function.ridge_axes is not None and len(root) == len(covariance):
        # Rotate the coordinates so that the map to the ridge's axes is triangular: coordinate k
        # then moves only axis k and the later ones, as conditioning on the earlier ones requires.
        axes = np.linalg.solve(root, jacobian @ function.ridge_axes)
        rotation, triangle = np.linalg.qr(axes[:, ::-1])
        root, lengths = (root @ rotation)[:, ::-1], np.diag(triangle)[::-1]
        # Along an axis on which the likelihood is wide, the draws follow the prior and not the
        # ridge, so less of the shift is applied.
        centring = lengths / np.maximum(lengths**2, 1)
    return _WhitenedDensity(model, function, centre, root, centring)


@stage(static=1)
def _locate(
    num_chains: int, model: Model, vector: Vector, key: Array
) -> tuple[Array, Array, Array]:
    """The estimate on NumPyro's scale, the Jacobian of that change, and noise for the starts."""
    noise = jax.random.uniform(jax.random.fold_in(key, num_chains), (num_chains, len(vector)))
    return model.position(vector), jax.jacfwd(model.position)(vector), 2 * noise - 1
