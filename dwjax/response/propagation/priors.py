"""Priors for the kernel of a latent field, and the part of them that guides the search.

The likelihood alone may have no maximum. On a sharp map of presence it rises for ever as the
amplitude grows. So the search and the profiles are those of the likelihood times the prior.
"""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array

from dwjax._runtime.compilation import stage
from dwjax._runtime.types import PyTree, Vector
from dwjax.inference.adjust.base import LogLikelihood
from dwjax.inference.optimize import Search
from dwjax.inference.priors import Prior, Priors, check_priors, describe, support_of, with_defaults
from dwjax.kernels.parameters import Parameter
from dwjax.kernels.space import ParameterSpace
from dwjax.response.propagation.scores import Scorer
from dwjax.spatial.likelihood import Scoring


def latent_priors(
    prior: Prior | None, scorer: Scorer, vector: Vector
) -> tuple[Priors, dict[str, str]]:
    """Priors for every parameter and their descriptions, given a rough estimate.

    The defaults are those for Gaussian data, except that an amplitude's and a nugget's have light
    tails. A log-normal would let them run off with the range wherever the data set no upper limit.
    """
    space, scales, spread = scorer.space, scorer.scales, scorer.scales.spread()
    given = check_priors(prior, space, len(scales.steps))
    light = {"amplitude": (2.0, 1.5 / spread), "variance": (0.5, 2 / spread**2)}
    defaults = {
        p.name: dist.Gamma(*light[p.role], validate_args=False)
        for p in space.parameters
        if p.role in light
        and (p.lower, p.upper) == (0, math.inf)
        and not any(p.name in group for group in given.groups)
    }
    more = Priors((*given.distributions, *defaults.values()), (*given.groups, *zip(defaults)))
    estimates = {name: float(x) for name, x in space.constrain(vector).items()}
    priors, texts = with_defaults(more, space, scales, estimates, scorer.data.labels)
    return priors, texts | {name: f"{describe(each)} (default)" for name, each in defaults.items()}


class Penalty(eqx.Module):
    """The log density of the unconstrained vector, under those priors that are smooth all over it.

    A prior with an edge of its own is left out, and bounds the search instead.
    """

    priors: Priors
    parameters: tuple[Parameter, ...] = eqx.field(static=True)

    @classmethod
    def of(cls, priors: Priors, space: ParameterSpace, search: Search) -> tuple["Penalty", Search]:
        """The penalty, and the search within the edges of the priors."""
        start, lower, upper = map(np.array, search)
        smooth = {}
        for group, prior in zip(priors.groups, priors.distributions, strict=True):
            indices, (lows, highs) = (
                list(map(space.names.index, group)),
                support_of(prior, len(group)),
            )
            if any(space.parameters[index].role == "angle" for index in indices):
                continue  # its prior is uniform over any one period
            edges = []
            for index, *ends in zip(indices, lows, highs, strict=True):
                with np.errstate(divide="ignore"):
                    edges.append(space.parameters[index].unconstrain(np.array(ends, float)))
                lower[index], upper[index] = np.clip([lower[index], upper[index]], *edges[-1])
            if np.isinf(edges).all():
                smooth[group] = prior
        parameters = tuple(parameter._replace(path=()) for parameter in space.parameters)
        penalty = cls(Priors(tuple(smooth.values()), tuple(smooth)), parameters)
        return penalty, Search(np.clip(start, lower, upper), lower, upper)

    def __call__(self, vector: Vector) -> Array:
        pairs = {
            p.name: jax.value_and_grad(p.constrain)(vector[index])
            for index, p in enumerate(self.parameters)
        }
        total = jnp.zeros(())
        for group, prior in zip(self.priors.groups, self.priors.distributions, strict=True):
            values, slopes = jnp.array([pairs[name] for name in group]).T
            with numpyro.validation_enabled(False):
                total += jnp.sum(prior.log_prob(values.reshape(prior.shape())))
            total += jnp.log(jnp.abs(slopes)).sum()
        return total


@stage(calls=64)
def penalty_scoring(penalty: Penalty, vector: Vector) -> Scoring:
    """Its value, its slope, and its curvature along each axis if that is positive."""
    curvature = jnp.maximum(-jax.hessian(penalty)(vector).diagonal(), 0)
    return Scoring(*jax.value_and_grad(penalty)(vector), jnp.diag(curvature))


class Unpenalised(LogLikelihood):
    """ℓ, from tables of ℓ plus the penalty. The sampler adds the whole prior to it."""

    tables: LogLikelihood
    penalty: Penalty

    def __call__(self, vector: Vector) -> Array:
        return self.tables(vector) - self.penalty(vector)

    @property
    def ridge_axes(self) -> np.ndarray | None:
        return self.tables.ridge_axes

    def off_ridge(self, vector: Vector, axis: int, earlier: PyTree) -> tuple[Array, PyTree]:
        return self.tables.off_ridge(vector, axis, earlier)
