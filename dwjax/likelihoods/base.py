"""All that fitting, adjusting, sampling and saving ask of a likelihood.

A new one subclasses `Terms`, for its arrays and formulas, and `Likelihood`, for what it says of its
data. If it is a true log density, the abstract methods are all it needs. If not, it also defines
those that measure its sampling variance.
"""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import numpy as np
from jax import Array

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.data import Data, count_variables, lag_axes
from dwjax.domain.scales import Roughness, Scales
from dwjax.domain.trend import JointTrend
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space import ParameterSpace
from dwjax.kernels.variables import require_variables
from dwjax.likelihoods.source import Source as Source
from dwjax.runtime.checks import is_concrete, require_float64
from dwjax.runtime.compilation import stage
from dwjax.runtime.types import AnyArray, Matrix, PyTree, Scalar, Shape, Vector

CONSTANT = "(constant)"
_NARROW_SD = 0.2


class Scoring(NamedTuple):
    """ℓ, its gradient and the expected information H, in unconstrained coordinates."""

    value: Scalar
    score: Vector
    information: Matrix


class Expansion(NamedTuple):
    """A scoring, and whatever else of that evaluation serves to score other data at the same θ."""

    scoring: Scoring
    forms: PyTree = None


class Probes(Protocol):
    """A pytree that draws unbiased estimates of J, the covariance of the score."""

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""

    def estimate_pair(self, key: Array) -> Array:
        """Two independent estimates, stacked."""


class Terms(eqx.Module):
    """The arrays of a likelihood and its formulas. This is the part that compiled code sees."""

    @abc.abstractmethod
    def value(self, kernel: Kernel) -> Array:
        """ℓ, or NaN where rounding error leaves it undefined."""

    @abc.abstractmethod
    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
        """ℓ and what an optimiser needs, at an unconstrained vector."""

    @abc.abstractmethod
    def working_bytes(self) -> int:
        """About the memory that one evaluation takes."""

    def with_values(self, values: AnyArray) -> "Terms":
        """The same likelihood for other values at the same places."""
        raise NotImplementedError

    def score_from(self, forms: PyTree) -> Array:
        """∇ℓ, from the `forms` of an expansion for any values."""
        raise NotImplementedError

    def local_scores(self, forms: PyTree, values: AnyArray) -> Array:
        """For each parameter, a map of terms that add up to these values' score, less a constant.

        Each term should depend on the values near it alone.
        """
        raise NotImplementedError

    def statistic(self) -> AnyArray | None:
        """A vector T through which alone ℓ depends on the values, and linearly, if there is one."""
        return None

    def linear_form(self, kernel: Kernel) -> tuple[Array, Array]:
        """The a and b for which ℓ = a + b · T."""
        raise NotImplementedError


class Likelihood(eqx.Module):
    """A log likelihood for the parameters of a kernel.

    Attributes:
        field: The data, as given.
        trend: The model for the mean.
        covariate_names: One for each covariate, if the trend has any.
        taper: The name of the taper.
    """

    field: Data
    trend: int | np.ndarray | JointTrend | None
    covariate_names: tuple[str, ...] = eqx.field(static=True)
    taper: str = eqx.field(static=True)
    terms: Terms

    # True for a log density of the data, whose score has covariance H.
    is_exact: ClassVar[bool] = True
    has_local_scores: ClassVar[bool] = False

    def log_prob(self, kernel: Kernel) -> Array:
        """ℓ for a kernel with every parameter given.

        Where rounding error leaves it undefined this raises, or under `jit` returns NaN.
        """
        require_float64()
        require_complete(require_kernel(kernel))
        self.check_kernel(kernel)
        value = _value(self.terms, kernel)
        if is_concrete(value) and not np.isfinite(np.asarray(value)):
            raise ValueError(self.undefined_at(kernel))
        return value

    @property
    @abc.abstractmethod
    def scales(self) -> Scales:
        """The sizes that default priors and the bounds of a search follow."""

    @abc.abstractmethod
    def roughness(self) -> list[Roughness]:
        """What starting values follow, for each variable."""

    @abc.abstractmethod
    def describe(self) -> tuple[str, str]:
        """The data and the likelihood, each in a line of a summary."""

    @abc.abstractmethod
    def undefined_at(self, kernel: Kernel) -> str:
        """Why ℓ is not finite for this kernel, and what to do."""

    def check_kernel(self, kernel: Kernel) -> None:
        """Raise if a kernel of this form can have no likelihood here."""
        require_variables(kernel, count_variables(self.field), lag_axes(self.field))

    def correlations(self) -> np.ndarray:
        """A rough correlation matrix of the variables, to start from."""
        return np.eye(count_variables(self.field))

    def drift(self) -> np.ndarray:
        """A rough velocity to start from, with axis 0 as time, in steps per step."""
        return np.zeros(lag_axes(self.field) - 1)

    def suited_to(self, kernel: Kernel) -> "Likelihood":
        """A version that approximates better near this kernel, or itself if it is good enough."""
        return self

    def problems_at(self, kernel: Kernel) -> list[str]:
        """Reasons to doubt a finite ℓ for this kernel."""
        return []

    def trend_estimate(self, kernel: Kernel) -> tuple[np.ndarray, np.ndarray]:
        """The generalised least-squares coefficients of the trend's columns, and their covariance.

        Those that the data cannot tell apart are NaN.
        """
        raise NotImplementedError

    def column_names(self) -> list[str | None]:
        """For each of those columns, the name under which to report it, if any."""
        return [CONSTANT, *self.covariate_names]

    def options(self) -> dict[str, str | np.ndarray]:
        """What a file must keep, beside the data and the trend, for `restore`."""
        return {}

    @classmethod
    def restore(cls, field: Data, trend: ResolvedTrend, options: dict[str, PyTree]) -> "Likelihood":
        """The likelihood that gave these `options`."""
        return cls(field, **{"trend": trend, **options})

    @property
    def nearly_efficient(self) -> bool:
        """Whether J is close to H."""
        return self.is_exact

    @property
    def narrow_sd(self) -> float:
        """Over a profile with a smaller sd, J stays in proportion to H and need not be measured.

        Over wider ones it outgrows H, and to ignore that would rule out long ranges too soon.
        """
        return _NARROW_SD * self.nearly_efficient

    @property
    def named_trend(self) -> ResolvedTrend:
        """The trend, in the form that gives another likelihood the same names for it."""
        return ResolvedTrend(self.trend, self.covariate_names)

    @property
    def data_shape(self) -> Shape:
        """The shape of the values that `Terms.with_values` takes."""
        return self.field.values.shape

    def gaussian_source(self, kernel: Kernel) -> tuple[Source, list[str]]:
        """Where Gaussian replicates come from, and any reasons to doubt them."""
        raise NotImplementedError

    def probes(
        self, kernel: Kernel, expansion: Expansion, peers: Sequence[Kernel] = ()
    ) -> Probes | None:
        """Probes of J at this kernel, or `None` if J is H.

        A key gives the kernel and its `peers` the same random numbers.
        """
        raise NotImplementedError

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.field!r})"


@stage(calls=16)
def expand(terms: Terms, space: ParameterSpace, vector: Vector) -> Expansion:
    """`Terms.expand`, as the one program that fits, profiles and probes share."""
    return terms.expand(space, vector)


@stage(calls=256, debuggable=True)
def _value(terms: Terms, kernel: Kernel) -> Array:
    return terms.value(kernel)
