"""The short ladder of models that `fill` tries."""

from typing import NamedTuple

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field, lag_axes
from dwjax.domain.points import Points
from dwjax.domain.trend import describe_trend
from dwjax.fitting.fit import Fit, fit_quietly
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import Exponential, Matern, Nugget
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.whittle import DebiasedWhittle
from dwjax.workflows.infer import default_likelihood

_NEAR_ENOUGH = 1.0  # standard deviations from the maximum; a map cannot tell
_LEAST_NUGGET = 1e-7  # of the variance, which keeps the solves clear of rounding error


class Rung(NamedTuple):
    """A kernel to estimate. Without prewhitening, the fit heeds the large scales most."""

    name: str
    kernel: Kernel
    prewhiten: bool = True


class Candidate(NamedTuple):
    """A fitted rung."""

    label: str
    kernel: Kernel
    trend: ResolvedTrend
    prewhitened: bool

    @classmethod
    def fitted(cls, rung: Rung, data: Field | Points, trend: ResolvedTrend) -> "Candidate":
        """Roughly, and with no warnings: held-out values are the judge."""
        likelihood: Likelihood
        if rung.prewhiten or isinstance(data, Points):
            likelihood = default_likelihood(data, rung.kernel, trend)
        else:
            likelihood = DebiasedWhittle(data, trend=trend)
        kernel = _with_least_nugget(fit_quietly(likelihood, rung.kernel, None, _NEAR_ENOUGH))
        return cls(f"{rung.name}, {describe_trend(trend.trend)}", kernel, trend, rung.prewhiten)


def rungs(data: Field | Points) -> list[Rung]:
    """From the plainest up. Axes that cannot share a range, as time and space, get one each."""
    ndim, labels, geographic = lag_axes(data), data.labels, getattr(data, "geographic", False)

    def turned(kernel: Kernel) -> Kernel:
        return Anisotropic(kernel, (None,) * ndim) if ndim > 1 and not geographic else plain(kernel)

    def plain(kernel: Kernel) -> Kernel:
        alike = ndim < 3 and (labels is None or len(set(labels.axis_units)) == 1)
        return kernel if alike else Anisotropic(kernel, (None,) * ndim, 0)

    ladder = [
        Rung("Matérn", plain(Matern()) + Nugget()),
        Rung("exponential for the large scales", plain(Exponential()) + Nugget(), prewhiten=False),
        Rung("anisotropic Matérn", turned(Matern()) + Nugget()),
        Rung("two scales", turned(Matern(nu=1.5)) + turned(Exponential()) + Nugget()),
    ]
    return ladder if ndim == 2 and not geographic else [*ladder[:2], ladder[3]]


def _with_least_nugget(fit: Fit) -> Kernel:
    variance = sum(value**2 for name, value in fit.params.items() if name.startswith("sigma"))
    nugget = max(fit.params["nugget"], _LEAST_NUGGET * variance)
    return fit.space.with_params(fit.params | {"nugget": nugget})
