"""The posterior of a kernel's parameters, from a fit or an adjustment."""

from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
from jax import Array
from numpyro.distributions import biject_to
from numpyro.infer.util import potential_energy

from dwjax.adjustment import interpolant as interpolation
from dwjax.adjustment.base import Adjustment, Warped, ruled_out_draws
from dwjax.adjustment.interpolant import ExactLikelihood, Interpolant
from dwjax.adjustment.quasi.tables import QuasiLikelihood
from dwjax.fitting.fit import Fit
from dwjax.kernels.parameters import Parameter
from dwjax.linalg.matrices import inverse, principal_axes
from dwjax.runtime.checks import require_float64
from dwjax.runtime.keys import KeyLike, as_key
from dwjax.runtime.progress import showing_progress
from dwjax.sampling.chains import ChainOptions, Chains, chain_options, run_chains
from dwjax.sampling.posterior import Posterior, make_posterior
from dwjax.sampling.priors import Prior, Priors, check_priors, with_defaults

_START_SPREAD = 1.5  # standard deviations, so that R-hat means something


class _Model(eqx.Module):
    """The NumPyro model: priors, and a log likelihood of the unconstrained vector."""

    priors: Priors
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    def __call__(self, log_likelihood: Any) -> None:
        numpyro.factor("likelihood", log_likelihood(self.vector(self.priors())))

    def vector(self, params: dict[str, Array]) -> Array:
        return jnp.stack([p.unconstrain(params[p.name]) for p in self.parameters])

    def sites(self, position: Array) -> dict[str, Array]:
        """Each site's value on NumPyro's own unconstrained scale, from a flat vector."""
        shapes = {
            name: biject_to(prior.support).inverse_shape(prior.shape())
            for name, prior in self.priors.sites().items()
        }
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])
        parts = jnp.split(position, ends[:-1])
        return {name: part.reshape(shapes[name]) for name, part in zip(shapes, parts, strict=True)}

    def position(self, vector: Array) -> Array:
        """The inverse of `vector_at`. It is not finite outside the priors' support."""
        params = {p.name: p.constrain(vector[i]) for i, p in enumerate(self.parameters)}
        parts = []
        for group, prior in zip(self.priors.groups, self.priors.distributions, strict=True):
            value = jnp.stack([params[name] for name in group]).reshape(prior.shape())
            inside = jnp.all(prior.support(value))
            parts.append(jnp.where(inside, biject_to(prior.support).inv(value), jnp.nan).ravel())
        return jnp.concatenate(parts)

    def vector_at(self, position: Array) -> Array:
        sites = zip(self.priors.distributions, self.sites(position).values(), strict=True)
        return self.vector(self.priors.named([biject_to(d.support)(value) for d, value in sites]))


class _Density(eqx.Module):
    """The model's log density, in coordinates where it is roughly a standard normal.

    Where the likelihood knows its ridge, each coordinate is measured from it, given the earlier
    ones: shears, which keep volumes and straighten a curve that NUTS would fall off.
    """

    model: _Model
    log_likelihood: Any
    centre: Any
    root: Any
    shears: np.ndarray | None

    def __call__(self, whitened: Array) -> Array:
        sites = self.model.sites(self._position(whitened))
        # A NaN is the likelihood's status for "undefined here", which the samplers reject.
        with numpyro.validation_enabled(False):
            return -potential_energy(self.model, (self.log_likelihood,), {}, sites)

    def report(self, whitened: Array) -> Array:
        return self.model.vector_at(self._position(whitened))

    def _position(self, whitened: Array) -> Array:
        if self.shears is None:
            return self.centre + jnp.sum(self.root * whitened[None], axis=1)
        position = self.centre + self.root[:, 0] * whitened[0]
        ridge = self.log_likelihood.ridge()
        for axis in range(1, len(whitened)):
            point = self.log_likelihood.whiten(self.model.vector_at(position))
            ridge = self.log_likelihood.advance(ridge, axis - 1, point)
            gap = point[axis] - ridge.centres[axis]
            position += self.root[:, axis] * (whitened[axis] - self.shears[axis] * gap)
        return position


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
        interpolate: Whether a polynomial may stand in for ℓ. It is checked again at the draws, and
            the exact ℓ takes over if it fails. By default yes, unless the adjustment has none.
        progress: Whether to show progress bars. By default, in a terminal or notebook.
    """
    require_float64()
    if not isinstance(fit_or_adjustment, Fit | Adjustment):
        raise TypeError(
            "sample takes the result of dwjax.fit or dwjax.adjust, not "
            f"{type(fit_or_adjustment).__name__}."
        )
    adjustment = fit_or_adjustment if isinstance(fit_or_adjustment, Adjustment) else None
    fit: Any = fit_or_adjustment if adjustment is None else adjustment.fit
    options = chain_options(sampler, num_chains, num_samples, num_warmup)
    given = check_priors(prior, fit.space, fit.likelihood.field.grid.ndim)
    priors, descriptions = with_defaults(given, fit)
    # Without its path, a parameter is the same in every kernel, and so is the compiled sampler.
    model = _Model(priors, tuple(parameter._replace(path=()) for parameter in fit.space.parameters))
    varying = None if adjustment is None else adjustment.varying
    if varying is None:
        centre, covariance = fit.vector, (adjustment or fit).covariance
    else:
        centre, covariance = varying.anchor, varying.axes @ varying.axes.T
    run = _Runner(model, centre, covariance, as_key(key), options)

    with showing_progress(progress):
        if varying is not None:
            chains, error = run(varying), None
        else:
            interpolant = (
                None if adjustment is None or interpolate is False else adjustment.interpolant
            )
            if interpolant is None and (
                interpolate or (interpolate is None and adjustment is None)
            ):
                interpolant = interpolation.interpolate_fit(fit)
            matrix = np.eye(len(fit.vector)) if adjustment is None else adjustment.matrix
            chains, error = _sample_warped(run, fit, matrix, interpolant)
    return make_posterior(
        fit.space.constrain(chains.draws),
        chains.diverging,
        sampler=sampler,
        fit=fit,
        adjustment=adjustment,
        priors=descriptions,
        interpolation_error=error,
        doubts=[] if adjustment is None else ruled_out_draws(adjustment, chains.draws),
    )


class _Runner:
    """Runs the chains of one model on any version of its log likelihood."""

    def __init__(
        self,
        model: _Model,
        vector: np.ndarray,
        covariance: np.ndarray,
        key: Array,
        options: ChainOptions,
    ) -> None:
        self.model, self.key, self.options = model, key, options
        centre, jacobian, noise = jax.device_get(_locate(model, vector, key, options.num_chains))
        if not (np.isfinite(centre).all() and np.isfinite(jacobian).all()):
            # The estimate is outside a prior's support, so start in the middle of that.
            centre, jacobian = np.nan_to_num(centre, posinf=0, neginf=0), np.eye(*jacobian.shape)
        # The identity stands for the prior, and bounds the scale where the data say nothing.
        precision = inverse(jacobian @ covariance @ jacobian.T) + np.eye(len(centre))
        values, axes = principal_axes(precision)
        self.centre, self.root = centre, (axes / np.sqrt(np.maximum(values, 1)))[:, ::-1]
        self.jacobian = jacobian
        self.starts = _START_SPREAD * noise[:, : len(centre)]

    def __call__(self, log_likelihood: Any) -> Chains:
        root, shears = self.root, None
        if isinstance(log_likelihood, QuasiLikelihood) and len(root) == len(log_likelihood.anchor):
            # Rotate, so that a coordinate moves no axis of the likelihood before its own.
            axes = np.linalg.solve(root, self.jacobian @ log_likelihood.axes)
            rotation, triangle = np.linalg.qr(axes[:, ::-1])
            root, lengths = (root @ rotation)[:, ::-1], np.diag(triangle)[::-1]
            # On a long axis it is the prior that confines the draws, so the shear fades.
            shears = lengths / np.maximum(lengths**2, 1)
        density = _Density(self.model, log_likelihood, self.centre, root, shears)
        return run_chains(density, self.starts, self.key, self.options)


def _sample_warped(
    run: _Runner, fit: Fit, matrix: np.ndarray, interpolant: Interpolant | None
) -> tuple[Chains, float | None]:
    """Sample ℓ(θ*) on an interpolant that holds at the draws, giving its error; or else exactly.

    A prior can pull the draws away from the first interpolant, so a second is built around them.
    """
    exact = ExactLikelihood(fit.likelihood.terms, fit.space)
    for is_last in (False, True):
        if interpolant is None:
            break
        warped = Warped(interpolant, fit.vector, matrix)
        chains = run(warped)
        visited = warped.warp(chains.draws.reshape(-1, len(fit.vector)))
        if (error := interpolant.error_at(visited, exact)) <= interpolation.TOLERANCE:
            return chains, error
        if not is_last:
            spread = np.atleast_2d(np.cov(visited.T))
            interpolant = interpolation.interpolate(exact, visited.mean(0), spread)
    return run(Warped(exact, fit.vector, matrix)), None


@partial(jax.jit, static_argnums=3)
def _locate(
    model: _Model, vector: Array, key: Array, num_chains: int
) -> tuple[Array, Array, Array]:
    """The estimate on NumPyro's scale, the Jacobian of that change, and noise for the starts."""
    noise = jax.random.uniform(jax.random.fold_in(key, num_chains), (num_chains, len(vector)))
    return model.position(vector), jax.jacfwd(model.position)(vector), 2 * noise - 1
