"""What a family is: a log density and a way to simulate, given the latent field's value."""

import abc
import copy
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from dwjax._runtime.flags import option
from dwjax._runtime.remedies import remedy
from dwjax.data.matching import values_at
from dwjax.data.observations import Observations
from dwjax.response.marginals import Marginals
from dwjax.response.scores import ScoreTerms, simulated_terms
from dwjax.response.tilted import TiltedMoments, tilted_moments
from dwjax.response.transforms import IDENTITY, Transform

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
        estimable: The positive arguments that are estimated if they are `None`.
        extremes: What a message calls values that are all at their lowest, or all at their highest.
    """

    link: str | None = None
    per_value: ClassVar[tuple[str, ...]] = ()
    estimable: ClassVar[tuple[str, ...]] = ()
    extremes: ClassVar[tuple[str, str]] = ("zero", "successes")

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
        guess: TiltedMoments | None = None,
    ) -> TiltedMoments:
        """The moments of the latent field given each value, if it is otherwise this normal."""
        if guess is None:
            (mean, variance), (rough, rough_variance) = normal, self.rough(values)
            share = variance / (variance + rough_variance)
            guess = TiltedMoments(mean, mean + share * (rough - mean), share * rough_variance)
        return tilted_moments(
            lambda rows, latent: self.of_rows(rows).log_density(values[rows], latent),
            normal,
            guess[1:],
        )

    def score_terms(
        self, truth: np.ndarray, predicted: Marginals, level: float, mean: np.ndarray
    ) -> ScoreTerms:
        """As in `Response`, with "log_score", which is minus the log probability of the truth."""
        normal = predicted.centre, np.maximum(predicted.spread**2, 1e-300)
        errors = truth - self.expected(mean)
        terms = {"log_score": -self.tilted(truth, normal).log_mass}
        terms |= {"mae": np.abs(errors), "rmse": errors**2}
        return terms | simulated_terms(
            truth, predicted, lambda rows: self.of_rows(rows).simulate, level
        )

    def misfit_remedy(self) -> str:
        """What to do if the values do not fit this family."""
        nugget = remedy("Add a Nugget to the kernel, or a covariate", fill="Add a covariate")
        return f"{nugget} that explains the differences between nearby places."

    def shown(self, values: np.ndarray) -> tuple[np.ndarray, str | None]:
        """The values as a map should show them, and their name if that changes them."""
        return values, None

    def recorded(self, values: np.ndarray) -> np.ndarray:
        """The values as the family reads them."""
        return values

    def check_transform(self, values: np.ndarray, transform: Transform) -> None:
        """Raise unless these recorded values can have this transform."""
        if self.link and transform != IDENTITY:
            raise ValueError(
                f"{self!r} has its own {self.link} link, and takes the values as they are. Leave "
                f"{option('transform')} out."
            )

    def output(self, transform: Transform) -> Transform:
        """The map whose inverse takes the latent field to a prediction, given the data's own."""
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

    def given(self, params: Mapping[str, Any]) -> Self:
        """With these values for the arguments that were left out. Other names are ignored."""
        other = copy.copy(self)
        vars(other).update({name: params[name] for name in self.free if name in params})
        return other

    @property
    def free(self) -> tuple[str, ...]:
        """The arguments that were left out, to be estimated."""
        return tuple(name for name in self.estimable if getattr(self, name) is None)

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


def require_family(family: object) -> Family:
    """The family, or a clear error."""
    if not isinstance(family, Family):
        raise TypeError(
            "family is dwjax.Poisson(), dwjax.NegativeBinomial(), dwjax.Binomial() or "
            f"dwjax.Censored(lower=0), with any arguments, not {family!r}."
        )
    return family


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
