"""The short ladder of models that `fill` tries."""

import operator
from functools import reduce
from typing import NamedTuple

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.data import Data, count_variables, lag_axes
from dwjax.domain.points import Points
from dwjax.domain.trend import describe_trend
from dwjax.fitting.fit import Fit, fit_quietly
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import Exponential, Matern, Nugget
from dwjax.kernels.multivariate import Coregional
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
    def fitted(cls, rung: Rung, data: Data, trend: ResolvedTrend) -> "Candidate":
        """Roughly, and with no warnings: held-out values are the judge."""
        likelihood: Likelihood
        if rung.prewhiten or isinstance(data, Points):
            likelihood = default_likelihood(data, rung.kernel, trend)
        else:
            likelihood = DebiasedWhittle(data, trend=trend)
        kernel = _with_least_nugget(fit_quietly(likelihood, rung.kernel, None, _NEAR_ENOUGH))
        return cls(f"{rung.name}, {describe_trend(trend.trend)}", kernel, trend, rung.prewhiten)


def rungs(data: Data) -> list[Rung]:
    """From the plainest up. Axes that cannot share a range, as time and space, get one each."""
    ndim, labels, geographic = lag_axes(data), data.labels, getattr(data, "geographic", False)

    def turned(kernel: Kernel) -> Kernel:
        return Anisotropic(kernel, (None,) * ndim) if ndim > 1 and not geographic else plain(kernel)

    def plain(kernel: Kernel) -> Kernel:
        alike = ndim < 3 and (labels is None or len(set(labels.axis_units)) == 1)
        return kernel if alike else Anisotropic(kernel, (None,) * ndim, 0)

    def with_noise(*parts: Kernel) -> Kernel:
        if (count := count_variables(data)) > 1:
            parts = tuple(Coregional(part, (None,) * count) for part in parts)
        return reduce(operator.add, (*parts, Nugget()))

    # Each variable multiplies the cost, and a second one tells more than an angle does.
    turns = ndim == 2 and not geographic and count_variables(data) == 1
    shaped = turned if count_variables(data) == 1 else plain
    return [
        Rung("Matérn", with_noise(plain(Matern()))),
        Rung("exponential for the large scales", with_noise(plain(Exponential())), prewhiten=False),
        *([Rung("anisotropic Matérn", with_noise(turned(Matern())))] if turns else []),
        Rung("two scales", with_noise(shaped(Matern(nu=1.5)), shaped(Exponential()))),
    ]


def _with_least_nugget(fit: Fit) -> Kernel:
    params, parameters = fit.params, fit.space.parameters
    for nugget in (p for p in parameters if p.role == "variance"):
        own = (p for p in parameters if p.role == "amplitude" and p.variables == nugget.variables)
        variance = sum(params[p.name] ** 2 for p in own)
        params[nugget.name] = max(params[nugget.name], _LEAST_NUGGET * variance)
    return fit.space.with_params(params)
