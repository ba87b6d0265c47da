"""What a family is: a log density and a way to simulate, given the latent field's value."""

import abc
import copy
from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, NoReturn, Self

import numpy as np
from scipy.special import erfcx, log_ndtr

from dwjax.data.matching import values_at
from dwjax.data.observations import Observations
from dwjax.response.transforms import IDENTITY, Transform

# The moments of a normal density times a log-concave likelihood, for many values at once.
#
# The rule is the trapezoid rule, which converges geometrically for smooth integrands, on nodes that
# spread out towards the tails. Gauss-Hermite does worse here, because the product is often
# lopsided: one side falls off as the likelihood does, and the other as the much wider normal
# density.

_EVEN = np.linspace(-5.4, 5.4, 37)
_NODES, _WIDTHS = 2.5 * np.sinh(_EVEN / 2.5), (_EVEN[1] - _EVEN[0]) * np.cosh(_EVEN / 2.5)
_ROWS_PER_PASS = 2048  # so that the arrays stay in the processor's cache
# The nodes are moved and the rule is applied again if the mean that it finds is this many sds from
# their centre, or the sd differs from their scale by this factor.
_OFF_CENTRE, _OFF_SCALE, _MOST_MOVES = 1.5, 1.7, 30


class Moments(NamedTuple):
    """The log of a function's integral, and its mean and variance as a density."""

    log_mass: np.ndarray
    mean: np.ndarray
    variance: np.ndarray


def truncated_moments(
    normal: tuple[np.ndarray, np.ndarray], sides: np.ndarray, limits: np.ndarray, noise: float = 0.0
) -> Moments:
    """The closed form, if the value plus normal noise of this variance is beyond a limit.

    A side of 1 is above the limit, and -1 below it.
    """
    mean, variance = normal
    sd = np.sqrt(variance + noise)
    inside = sides * (mean - limits) / sd
    hazard = np.sqrt(2 / np.pi) / erfcx(-inside / np.sqrt(2))
    left = np.maximum(1 - hazard * (hazard + inside) * variance / sd**2, 1e-8)
    return Moments(log_ndtr(inside), mean + sides * hazard * variance / sd, variance * left)


def tilted_moments(
    log_likelihood: Callable[[np.ndarray, np.ndarray], np.ndarray],
    normal: tuple[np.ndarray, np.ndarray],
    guess: tuple[np.ndarray, np.ndarray],
) -> Moments:
    """The moments of each normal density times its likelihood.

    Args:
        log_likelihood: Takes the indices of some values, and a column of nodes for each of them.
        normal: The means and the variances.
        guess: A rough mean and variance of each product, at which to place the nodes.
    """
    centres, scales = guess[0].copy(), np.sqrt(guess[1])
    found, pending = np.empty((3, len(centres))), np.arange(len(centres))
    for _ in range(_MOST_MOVES):
        for rows in np.array_split(pending, len(pending) // _ROWS_PER_PASS + 1):
            mean, variance = (part[rows] for part in normal)
            latent = centres[rows] + np.outer(_NODES, scales[rows])
            logs = log_likelihood(rows, latent) - (latent - mean) ** 2 / (2 * variance)
            peak = logs.max(axis=0)
            mass, first, second = (_WIDTHS * _NODES ** np.c_[:3]) @ np.exp(logs - peak)
            found[0, rows] = peak + np.log(mass * scales[rows] / np.sqrt(2 * np.pi * variance))
            found[1:, rows] = first / mass, np.maximum(second / mass - (first / mass) ** 2, 0.01)
        shifts, ratios = found[1, pending], np.sqrt(found[2, pending])
        centres[pending] += shifts * scales[pending]
        # At the end of the nodes' reach the spread that they see says nothing of the true one.
        scales[pending] *= np.where(np.abs(shifts) > _NODES[-3], 2, ratios)
        pending = pending[
            (np.abs(shifts) > _OFF_CENTRE) | (abs(np.log(ratios)) > np.log(_OFF_SCALE))
        ]
        if not len(pending):
            break
    return Moments(found[0], centres, scales**2)


# What a family is: a log density and a way to simulate, given the latent field's value.

_LINKS = {
    None: IDENTITY,
    "log": Transform("power"),
    "logit": Transform("logit"),
    "probit": Transform("probit"),
}


class Family(abc.ABC):
    """The distribution of each value, given the latent Gaussian field at its place.

    The log density must be concave in the latent value. A subclass keeps its arguments as
    attributes of the same names.

    Attributes:
        link: The scale of the latent field, if the family fixes it: "log", "logit" or "probit".
        per_value: The arguments that may be one number, or one for each place.
    """

    link: str | None = None
    per_value: ClassVar[tuple[str, ...]] = ()

    @abc.abstractmethod
    def log_density(self, values: np.ndarray, latent: np.ndarray) -> np.ndarray:
        """The log probability of each value. `latent` may have a further, first axis."""

    @abc.abstractmethod
    def simulate(self, latent: np.ndarray, generator: np.random.Generator) -> np.ndarray:
        """A value for each entry of `latent`."""

    @abc.abstractmethod
    def rough(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What each value alone suggests for the latent field, and the variance of that.

        A variance of zero says that the value is the latent field's own.
        """

    @abc.abstractmethod
    def open_sides(self, values: np.ndarray) -> np.ndarray:
        """-1 where a value only gets likelier as the latent field falls, 1 as it rises, else 0."""

    @abc.abstractmethod
    def check(self, values: np.ndarray) -> None:
        """Raise if these values, or the family's own arguments, are impossible."""

    def expected(self, predicted: np.ndarray) -> np.ndarray:
        """The mean of each value, from that of the latent field after the inverse of the link."""
        return predicted

    def spread(self, residuals: np.ndarray, variances: np.ndarray) -> float:
        """A typical sd of the latent field, given the residuals of `rough` from the trend.

        On the scale of a link the sd has no unit, and values near 1 are common. Small counts say
        too little to improve on that.
        """
        return float(np.sqrt(max(np.mean(residuals**2 - variances), 1.0)))

    def tilted(
        self,
        values: np.ndarray,
        normal: tuple[np.ndarray, np.ndarray],
        guess: Moments | None = None,
    ) -> Moments:
        """The moments of the latent field given each value, if it is otherwise this normal."""
        if guess is None:
            (mean, variance), (own, own_variance) = normal, self.rough(values)
            share = variance / (variance + own_variance)
            guess = Moments(mean, mean + share * (own - mean), share * own_variance)
        return tilted_moments(
            lambda rows, latent: self.of_rows(rows).log_density(values[rows], latent),
            normal,
            guess[1:],
        )

    def from_link(self) -> Transform:
        """The link as a transform."""
        return _LINKS[self.link]

    def after(self, transform: Transform) -> Self:
        """The family of the transformed values. Only one with no link can have a transform."""
        return self

    def at(self, data: Observations) -> Self:
        """With each argument that varies by place as an array in the shape of these data."""
        return self._mapped(lambda name, given: values_at(given, data, f"`{name}`"))

    def of_rows(self, rows: np.ndarray) -> Self:
        """For the places with these flat indices."""
        return self._mapped(lambda _, given: given.ravel()[rows])

    def is_like(self, other: "Family | None") -> bool:
        """Whether the two differ at most in their exposures, trials or limits."""
        return other is not None and (type(self), self.link) == (type(other), other.link)

    @property
    def varies(self) -> tuple[str, ...]:
        """The arguments that differ from place to place."""
        return tuple(name for name in self.per_value if not _is_single(getattr(self, name)))

    def _mapped(self, function: Callable[[str, Any], np.ndarray]) -> Self:
        other = copy.copy(self)
        vars(other).update({name: function(name, getattr(self, name)) for name in self.varies})
        return other

    def __repr__(self) -> str:
        shown = {name: repr(value) for name, value in vars(self).items() if value is not None}
        shown |= dict.fromkeys(self.varies, "<one for each value>")
        return f"{type(self).__name__}({', '.join(map('='.join, shown.items()))})"


def number_or_values(given: Any, name: str) -> Any:
    """One number as a float. Anything else is matched to the data later."""
    if not _is_single(given):
        return given
    if isinstance(given, str | None):
        raise TypeError(f"`{name}` is a number, or one for each value, not {given!r}.")
    return float(given)


def refuse(wrong: np.ndarray, values: np.ndarray | float, what: str, advice: str) -> None:
    """Raise if any value is wrong, with their number and an example."""
    wrong, values = np.broadcast_arrays(wrong, values)
    if wrong.any():
        count = f"{wrong.sum():,} of {wrong.size:,}, such as" if wrong.ndim else "it is"
        raise ValueError(f"{what}: {count} {values[wrong][0]:g}. {advice}")


def refuse_family(what: str) -> NoReturn:
    """Raise, because this step would take the values to be Gaussian."""
    raise ValueError(
        f"{what} is for Gaussian values, and this fit has a family. `infer` has given its "
        "posterior, and `predict`, `cross_validate` and `calibrate` take a family too."
    )


def _is_single(given: Any) -> bool:
    return not isinstance(given, Observations) and np.ndim(given) == 0
