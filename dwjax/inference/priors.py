"""Priors: the user's, checked; the paper's penalised complexity prior; and weak defaults."""

import inspect
import math
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.typing import ArrayLike
from numpyro.distributions import Distribution, constraints, transforms
from numpyro.distributions.transforms import Transform
from numpyro.distributions.util import validate_sample

from dwjax._runtime.checks import is_concrete
from dwjax.data.geo.labels import Labels
from dwjax.data.scales import Scales
from dwjax.inference.start import fastest_velocity, length_limits
from dwjax.kernels.anisotropic import Unturned
from dwjax.kernels.parameters import Parameter, all_parameters, value_at, whole_name
from dwjax.kernels.space import ParameterSpace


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


# A prior in words, complete enough to write it again.

_MOST_NUMBERS = 4  # a longer array among a prior's arguments is left out of its description
_STORED_AS = {"base_distribution": "base_dist"}


def describe(distribution: Distribution | Transform) -> str:
    """Its name and arguments, with the distributions and transforms that it is built from."""
    if isinstance(distribution, dist.ExpandedDistribution):
        return describe(distribution.base_dist)
    names = list(inspect.signature(type(distribution).__init__).parameters)[1:]
    parts = []
    for name in names:
        value = getattr(distribution, _STORED_AS.get(name, name), None)
        values = value if isinstance(value, list | tuple) else [value]
        parts += [describe(part) for part in values if isinstance(part, Distribution | Transform)]
    numbers = _numbers(distribution, list(getattr(distribution, "arg_constraints", names)))
    return f"{type(distribution).__name__}({', '.join(parts + numbers)})"


def outline(distribution: Distribution) -> str:
    """A shorter description, which must not change: saved coverage studies hold a hash of it."""
    arguments = _numbers(distribution, list(distribution.arg_constraints))
    if not arguments and hasattr(distribution, "base_dist"):
        arguments.append(outline(distribution.base_dist))
    return f"{type(distribution).__name__}({', '.join(arguments)})"


def _numbers(owner: Distribution | Transform, names: list[str]) -> list[str]:
    arguments = []
    for name in names:
        value = np.asarray(getattr(owner, name, None))
        if value.dtype.kind in "fiu" and value.size <= _MOST_NUMBERS:
            text = ", ".join(f"{number:.4g}" for number in value.ravel())
            arguments.append(f"{name}={text if value.ndim == 0 else f'[{text}]'}")
    return arguments


# Priors: the user's NumPyro distributions, checked, and weak defaults for the rest.

# Names map to distributions, and tuples of names to joint ones.
Prior = Mapping[Any, dist.Distribution]

_SIMILAR_STEPS = 3.0  # axes whose steps differ by a larger ratio get different priors for a range
_WIDE = 10.0  # the sd of the default for a parameter with no bounds, in units of its natural size


class Priors(eqx.Module):
    """One distribution for each group of parameter names. Calling it samples them in NumPyro."""

    distributions: tuple[dist.Distribution, ...]
    groups: tuple[tuple[str, ...], ...] = eqx.field(static=True)

    def __call__(self) -> dict[str, Array]:
        return self.named([numpyro.sample(*site) for site in self.sites().items()])

    def sites(self) -> dict[str, dist.Distribution]:
        """The distributions, by the names of their NumPyro sites."""
        return dict(zip(map(self._site_name, self.groups), self.distributions, strict=True))

    def _site_name(self, group: tuple[str, ...]) -> str:
        """The group's names, with an array's name in place of its entries if it has them all."""
        elsewhere = {whole_name(name) for other in self.groups if other != group for name in other}
        names = (name if whole_name(name) in elsewhere else whole_name(name) for name in group)
        return ", ".join(dict.fromkeys(names))

    def named(self, values: list[Array]) -> dict[str, Array]:
        """One value for each name, from one draw for each distribution."""
        return {
            name: jnp.ravel(value)[index]
            for group, value in zip(self.groups, values, strict=True)
            for index, name in enumerate(group)
        }


def check_priors(prior: Prior | None, space: ParameterSpace, ndim: int) -> Priors:
    """The priors that the user gave, after checking them against the free parameters."""
    if not isinstance(prior, Mapping | None):
        raise TypeError(
            "prior maps names to NumPyro distributions, as in {'rho': dist.Gamma(5, 1)} or "
            f"{{('rho', 'sigma'): PCPrior(...)}}; got {type(prior).__name__}."
        )
    free = {parameter.name: parameter for parameter in space.parameters}
    wholes = {name: [p.name for p in members] for name, members in space.wholes.items()}
    distributions: list[dist.Distribution] = []
    groups: list[tuple[str, ...]] = []
    for key, distribution in (prior or {}).items():
        keys = key if isinstance(key, tuple) else (key,)
        group = tuple(name for each in keys for name in wholes.get(each, [each]))
        for name in group:
            if name not in free:
                fixed = any(
                    name in (p.name, whole_name(p.name)) for p in all_parameters(space.template)
                )
                cause = "which the kernel fixes: leave it out there" if fixed else "an unknown name"
                raise ValueError(
                    f"There is a prior for {name!r}, {cause}. Give priors for {', '.join(wholes)}."
                )
            if sum(each.count(name) for each in (*groups, group)) > 1:
                raise ValueError(f"There are two priors for {name!r}. Give one.")
        if key in wholes and isinstance(distribution, Distribution) and not distribution.shape():
            distribution = _for_each_entry(distribution, free[group[0]])
        _check_distribution(distribution, ", ".join(keys), [free[name] for name in group], ndim)
        distributions.append(distribution)
        groups.append(group)
    return Priors(tuple(distributions), tuple(groups))


def with_defaults(
    given: Priors,
    space: ParameterSpace,
    scales: Scales,
    estimates: Mapping[str, float],
    labels: Labels | None = None,
) -> tuple[Priors, dict[str, str]]:
    """Priors for every free parameter, and a description of each. `labels` give the axes' units."""
    covered, estimates = {name for g in given.groups for name in g}, space.entries(estimates)

    def default(parameter: Parameter) -> dist.Distribution:
        along = _scales_along(parameter, space, scales, labels)
        return _default(parameter, space, along, estimates[parameter.name])

    # The entries of an array share a default, and so a site, unless some have a prior of their own.
    rest: dict[str, tuple[dist.Distribution, tuple[str, ...]]] = {}
    for name, members in space.wholes.items():
        names = tuple(parameter.name for parameter in members)
        if covered.isdisjoint(names) and members[0].role != "angle":
            rest[name] = _for_each_entry(default(members[0]), members[0]), names
        else:
            rest |= {p.name: (default(p), (p.name,)) for p in members if p.name not in covered}
    priors = Priors(
        given.distributions + tuple(distribution for distribution, _ in rest.values()),
        given.groups + tuple(group for _, group in rest.values()),
    )
    return priors, {
        site: describe(distribution) + " (default)" * (site in rest)
        for site, distribution in priors.sites().items()
    }


def support_of(distribution: dist.Distribution, size: int) -> tuple[np.ndarray, np.ndarray]:
    """The lower and the upper bound of each of the values that it draws."""
    support = distribution.support
    while hasattr(support, "base_constraint"):
        support = support.base_constraint
    lower, upper = (
        np.broadcast_to(np.ravel(getattr(support, name, default)), size)
        for name, default in (("lower_bound", -np.inf), ("upper_bound", np.inf))
    )
    if support in (constraints.simplex, constraints.positive_ordered_vector):
        lower = np.zeros(size)
    return lower, upper


def _for_each_entry(distribution: dist.Distribution, entry: Parameter) -> dist.Distribution:
    """Independent copies of a prior for one number, for the array that has this entry."""
    return distribution.expand([math.prod(entry.shape)]) if entry.shape else distribution


def _check_distribution(
    distribution: object, label: str, parameters: list[Parameter], ndim: int
) -> None:
    if not isinstance(distribution, dist.Distribution):
        raise TypeError(
            f"The prior for {label} must be a NumPyro distribution, not {distribution!r}. To fix a "
            "parameter, give its value to the kernel."
        )
    if math.prod(distribution.shape()) != len(parameters):
        raise ValueError(
            f"The prior for {label} draws values of shape {distribution.shape()}, and must draw "
            f"{len(parameters)}. A joint prior goes under a tuple of names."
        )
    if isinstance(distribution, PCPrior):
        if distribution.dim != ndim:
            raise ValueError(f"PCPrior has dim={distribution.dim}; give the grid's, dim={ndim}.")
        if parameters[0].role == "amplitude" or parameters[1].role == "length":
            raise ValueError(f"PCPrior is for a range and then an amplitude, not for {label}.")
    lower, upper = support_of(distribution, len(parameters))
    for parameter, low, high in zip(parameters, lower, upper, strict=True):
        if distribution.support.is_discrete or low < parameter.lower or high > parameter.upper:
            raise ValueError(
                f"The prior for {parameter.name}, {describe(distribution)}, has the wrong support: "
                f"it must be continuous and lie between {parameter.lower:g} and "
                f"{parameter.upper:g}. For a positive parameter use Gamma or LogNormal, say, and "
                "for a correlation Uniform."
            )


def _scales_along(
    parameter: Parameter, space: ParameterSpace, scales: Scales, labels: Labels | None
) -> Scales:
    """For the range along one axis, the steps and extents of only the axes that are like it.

    Axes are alike if they have one unit and similar steps. A range in days then owes nothing to an
    extent in metres, and the two ranges of a map have one prior.
    """
    if parameter.role != "length" or not isinstance(axis := parameter.path[-1], int):
        return scales
    if not isinstance(getattr(value_at(space.template, parameter.path[:-2]), "angle", 0), Unturned):
        return scales  # a turned range lies along no axis
    steps, units = np.array(scales.steps), labels.axis_units if labels else None
    alike = np.abs(np.log(steps / steps[axis])) <= math.log(_SIMILAR_STEPS)
    if units:
        alike &= [unit == units[axis] for unit in units]
    return scales._replace(
        steps=tuple(steps[alike]), extents=tuple(np.array(scales.extents)[alike])
    )


def _default(
    parameter: Parameter, space: ParameterSpace, scales: Scales, estimate: float
) -> dist.Distribution:
    """A weak prior: wide on the log scale, and centred by the data's spacing, extent and spread."""
    if (parameter.lower, parameter.upper) == (0, math.inf):
        is_length, scale = parameter.role == "length", scales.spread(parameter.variables)
        shortest, longest = length_limits(parameter, space, scales) if is_length else (1, 1)
        median, spread = {
            "length": (math.sqrt(shortest * longest), max(1.0, math.log(longest / shortest) / 3)),
            "amplitude": (scale, 1.5),
            "variance": (0.01 * scale**2, 3.0),
            "smoothness": (1.0, 1.0),
        }.get(parameter.role, (1.0, 2.0))
        return dist.LogNormal(math.log(median), spread, validate_args=False)
    if parameter.role == "angle":
        # One full period, with its ends as far as can be from the estimate, so that they do not cut
        # the posterior in two.
        return dist.Uniform(estimate - math.pi / 2, estimate + math.pi / 2, validate_args=False)
    if parameter.role == "velocity":
        return dist.Normal(0.0, fastest_velocity(parameter, scales) / 2, validate_args=False)
    match math.isfinite(parameter.lower), math.isfinite(parameter.upper):
        case True, True:
            return dist.Uniform(parameter.lower, parameter.upper)
        case False, False:
            scale = scales.spread(parameter.variables)
            sizes = {"amplitude": scale, "variance": scale**2, "length": max(scales.extents)}
            return dist.Normal(0.0, _WIDE * sizes.get(parameter.role, 1.0))
        case bounded_below, _:
            edge, sign = (parameter.lower, 1.0) if bounded_below else (parameter.upper, -1.0)
            shift = transforms.AffineTransform(edge, sign, domain=constraints.positive)
            return dist.TransformedDistribution(dist.LogNormal(0.0, 2.0), shift)
    raise AssertionError
