"""What fitting, adjusting, sampling and saving ask of a likelihood.

A likelihood has two halves. Its `Terms` hold arrays and formulas, and are all that compiled code
sees. Its `Likelihood` holds the user's data, checks input and explains failures. A true log density
of the data subclasses those two. One whose score may have a covariance J other than the information
H subclasses `AdjustableTerms` and `AdjustableLikelihood`, which add the means to measure J.
"""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple, Protocol

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from dwjax._runtime.checks import is_concrete, require_float64
from dwjax._runtime.compilation import stage
from dwjax._runtime.types import AnyArray, Matrix, PyTree, Scalar, Vector
from dwjax.data.kinds import Data
from dwjax.data.matching import as_floats
from dwjax.data.scales import Scales
from dwjax.data.trend import JointTrend, ResolvedTrend, describe_trend
from dwjax.kernels import space_time
from dwjax.kernels.base import Kernel, require_kernel
from dwjax.kernels.parameters import require_complete
from dwjax.kernels.space import ParameterSpace
from dwjax.response.family import Family, refuse_family
from dwjax.spatial.density import checked_for_truncation
from dwjax.spatial.detrended import Detrended


class Scoring(NamedTuple):
    """ℓ, its gradient (the score) and the expected information H, in unconstrained coordinates."""

    value: Scalar
    score: Vector
    information: Matrix


class Expansion(NamedTuple):
    """A scoring at one θ.

    `forms` holds the intermediate results that do not depend on the observed values. With them, the
    scores of simulated data at the same θ are cheap to compute.
    """

    scoring: Scoring
    forms: PyTree = None


class Probes(Protocol):
    """What draws unbiased estimates of J, the covariance of the score."""

    @property
    def working_bytes(self) -> int:
        """About the memory that one pair takes."""

    @property
    def first_pairs(self) -> int:
        """How many pairs to draw before judging whether more are needed."""

    def estimates(self, key: Array, pairs: range) -> np.ndarray:
        """Two independent estimates for each of these indices, stacked."""


class Scorable(Protocol):
    """What a search that is driven from the host maximises. `Terms` are the usual kind."""

    def scoring(self, space: ParameterSpace, vector: Vector) -> Scoring:
        """The value, the score and the information at an unconstrained vector."""


class Terms(eqx.Module):
    """The arrays of a likelihood and its formulas."""

    @abc.abstractmethod
    def value(self, kernel: Kernel) -> Array:
        """ℓ, or NaN where rounding error leaves it undefined."""

    @abc.abstractmethod
    def expand(self, space: ParameterSpace, vector: Vector) -> Expansion:
        """ℓ, its score and its expected information, at an unconstrained vector."""

    @abc.abstractmethod
    def working_bytes(self) -> int:
        """About the memory that one evaluation takes."""

    def less(self, mean: AnyArray, mask: AnyArray) -> "Terms":
        """The same likelihood for the values less this mean. It and the mask have their shape."""
        raise TypeError(
            "This likelihood takes no `mean`, because it would be far too sure of one. Use Vecchia "
            "or Gaussian, or WhittleField with an adjustment."
        )

    def scoring(self, space: ParameterSpace, vector: Vector) -> Scoring:
        """ℓ, its score and its information, from the compiled stage `expand`."""
        return expand(self, space, vector).scoring

    def __reduce__(self) -> tuple:
        # JAX would round its own arrays to float32 in a process that has yet to enable float64.
        return _unpickled, (type(self), vars(jax.device_get(self)))


class AdjustableTerms(Terms):
    """Terms that can also be evaluated for simulated data."""

    @abc.abstractmethod
    def with_values(self, values: AnyArray) -> "AdjustableTerms":
        """The same likelihood for other values at the same places."""

    @abc.abstractmethod
    def score_from(self, forms: PyTree) -> Array:
        """The score of these terms' values, at the θ whose `Expansion` had these `forms`."""

    def as_in_information(self) -> "AdjustableTerms | None":
        """These terms with the mean taken as known, if H takes it so. Otherwise `None`."""
        return None


class Likelihood(eqx.Module):
    """A log likelihood for the parameters of a kernel.

    Attributes:
        detrended: The data, with the model for their mean.
        terms: The part that compiled code sees.
        taper: The name of the taper.
        is_exact: Whether ℓ is the log density of the data, and so needs no adjustment.
        uses_density: Whether ℓ is made from the spectral density, and not from the covariance.
    """

    detrended: Detrended
    terms: Terms
    taper: str = eqx.field(static=True)
    is_exact: ClassVar[bool] = True
    uses_density: ClassVar[bool] = False

    def log_prob(self, kernel: Kernel, mean: ArrayLike | None = None) -> Array:
        """ℓ for a kernel with every parameter given.

        Where rounding error leaves it undefined this raises, and where a `SpectralKernel` has not
        died away it warns. Under `jit` it is NaN in both cases.

        Args:
            kernel: It may be traced, hold any Equinox module, or close over traced values.
            mean: For `Vecchia` and `Gaussian`, a number or an array of the values' shape, which is
                taken from them and may be traced. ℓ does not depend on any part of it that the
                `trend` spans, so to estimate a level, make the likelihood with `trend=None`.
        """
        require_float64()
        require_complete(require_kernel(kernel))
        ordered = self.ordered_for(kernel)
        ordered.check_kernel(kernel)
        terms = ordered.terms
        if mean is not None:
            terms = terms.less(self._checked_mean(mean), self.field.mask)
        value = _value(terms, kernel)
        if is_concrete(value) and not np.isfinite(np.asarray(value)):
            raise ValueError(self.undefined_at(kernel))
        if not self.field.gridded:
            return value
        grid = self.field.index_grid
        return checked_for_truncation(value, kernel, grid, density=self.uses_density)

    def _checked_mean(self, mean: ArrayLike) -> AnyArray:
        """The mean of every value. It may be anything where a value is missing."""
        shape, given = self.field.values.shape, np.shape(mean)
        fits = (size in (1, whole) for size, whole in zip(given, shape, strict=True))
        if given and not (len(given) == len(shape) and all(fits)):
            raise ValueError(
                f"mean has shape {given}. Give a number, or an array of the values' shape, {shape}."
            )
        if not is_concrete((mean, self.field)):
            return jnp.broadcast_to(jnp.asarray(mean, float), shape)
        means = np.broadcast_to(as_floats(mean, "mean"), shape)
        if not np.isfinite(means[self.field.mask]).all():
            raise ValueError("mean is missing or infinite where some values are observed.")
        return means

    @abc.abstractmethod
    def undefined_at(self, kernel: Kernel) -> str:
        """Why ℓ is not finite for this kernel, and what to do."""

    def problems_at(self, kernel: Kernel) -> list[str]:
        """Reasons to doubt a finite ℓ for this kernel."""
        return self.detrended.layout.problems_at(self.field, kernel)

    def check_kernel(self, kernel: Kernel) -> None:
        """Raise if no kernel of this form can have a likelihood here."""
        self.detrended.check_kernel(kernel)

    def ordered_for(self, kernel: Kernel) -> "Likelihood":
        """This likelihood, with the axes of its lags in the order that the kernel takes them."""
        data = space_time.ordered_for(self.field, kernel)
        if data is self.field or data.frame.lag_order == self.field.frame.lag_order:
            return self
        return self.restore(data, self.detrended.named_trend, self.options())

    def suited_to(self, kernel: Kernel) -> "Likelihood":
        """A version that approximates better near this kernel, or itself if it is good enough."""
        return self

    def describe(self) -> tuple[str, str]:
        """A line about the data and a line about the likelihood, for a summary."""
        model = f"{type(self).__name__}, {describe_trend(self.trend)}, taper {self.taper}"
        return self.field.describe(), model

    def options(self) -> dict[str, str | np.ndarray]:
        """What a file must keep, beside the data and the trend, for `restore`."""
        return {}

    @classmethod
    def restore(cls, field: Data, trend: ResolvedTrend, options: dict[str, PyTree]) -> "Likelihood":
        """The likelihood that gave these `options`."""
        make: Callable[..., Likelihood] = cls
        return make(field, trend=trend, **options)

    @property
    def nearly_efficient(self) -> bool:
        """Whether J is close to H, so that it changes with θ much as H does."""
        return True

    @property
    def family(self) -> Family | None:
        """How the values are distributed given the field, unless they are Gaussian."""
        return None

    def require_gaussian(self, step: str) -> None:
        """Raise if there is a family, because this step would take the values to be Gaussian."""
        if self.family is not None:
            refuse_family(step)

    @property
    def field(self) -> Data:
        """The data, as given."""
        return self.detrended.field

    @property
    def trend(self) -> int | np.ndarray | JointTrend | None:
        """The model for the mean."""
        return self.detrended.trend

    @property
    def scales(self) -> Scales:
        """The sizes that default priors and the bounds of a search follow."""
        return self.detrended.scales

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.field!r})"


class AdjustableLikelihood(Likelihood):
    """An approximate likelihood, whose score has a covariance J that `adjust` can measure."""

    terms: AdjustableTerms
    is_exact: ClassVar[bool] = False

    @abc.abstractmethod
    def probes(
        self,
        space: ParameterSpace,
        vector: Vector,
        expansion: Expansion,
        peers: Sequence[Kernel] = (),
    ) -> Probes | None:
        """Probes of J at the vector that gave this expansion, or `None` if J is taken to be H.

        `peers` are other kernels at which J will be probed. One key gives them all the same random
        numbers, so that the differences between their estimates have little noise.
        """


@stage(calls=16)
def expand(terms: Terms, space: ParameterSpace, vector: Vector) -> Expansion:
    """`Terms.expand`, as the one program that fits, profiles and probes share."""
    return terms.expand(space, vector)


@stage(calls=256, debuggable=True)
def _value(terms: Terms, kernel: Kernel) -> Array:
    return terms.value(kernel)


def _unpickled(kind: type[Terms], attributes: dict[str, PyTree]) -> Terms:
    terms = object.__new__(kind)
    vars(terms).update(attributes)
    with jax.enable_x64(True):
        return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, terms)
