"""The few models that `fill` tries, and their fits to a bounded sample of the data."""

import operator
from functools import reduce
from typing import NamedTuple

import numpy as np

from dwjax.domain.data import Data, as_gridded
from dwjax.domain.errors import WASTEFUL_LOSS, pooling_loss
from dwjax.fitting.fit import Fit, fit_quietly
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import Exponential, Matern, Nugget
from dwjax.kernels.multivariate import Coregional
from dwjax.likelihoods.base import Likelihood
from dwjax.likelihoods.vecchia import Vecchia
from dwjax.likelihoods.whittle import DebiasedWhittle
from dwjax.workflows.infer import Pipeline
from dwjax.workflows.subsamples import every_few_cells, some_values, typical_window

NEAR_ENOUGH = 1.0  # standard deviations from the maximum, which is closer than a map can show
_NEIGHBOURS = 12  # Vecchia's, at a quarter of the cost of the usual 20
_LEAST_NUGGET = 1e-7  # of the variance, which keeps kriging clear of rounding error


class Model(NamedTuple):
    """A kernel to estimate.

    Attributes:
        name: What `fill`'s result calls it.
        kernel: With its parameters left out.
        large_scales: Whether the fit should heed the large scales most, and not the finest.
    """

    name: str
    kernel: Kernel
    large_scales: bool = False

    def likelihood(self, residuals: Data) -> Likelihood:
        """That of a sample of the residuals from a trend."""
        # Prewhitening would damp the large scales.
        if self.large_scales and residuals.gridded and _suits_a_periodogram(residuals):
            return DebiasedWhittle(every_few_cells(as_gridded(residuals)))
        if Pipeline(self.kernel, None).likelihood_for(residuals, "auto") == "whittle":
            return DebiasedWhittle(typical_window(as_gridded(residuals)), prewhiten=True)
        sample = some_values(residuals, clustered=not self.large_scales)
        return Vecchia(sample, num_neighbours=_NEIGHBOURS)

    def fitted(self, likelihood: Likelihood) -> Kernel:
        """Roughly, and with no warnings, because held-out values are the judge."""
        return _with_least_nugget(fit_quietly(likelihood, self.kernel, None, NEAR_ENOUGH))


def models_for(data: Data) -> list[Model]:
    """From the plainest up."""
    ndim, count = data.num_axes, len(data.variables)

    def plain(kernel: Kernel) -> Kernel:
        return kernel if axes_are_alike(data) else Anisotropic(kernel, (None,) * ndim, 0)

    def turned(kernel: Kernel) -> Kernel:
        return Anisotropic(kernel) if turns else plain(kernel)

    def with_noise(*parts: Kernel) -> Kernel:
        if count > 1:
            parts = tuple(Coregional(part, (None,) * count) for part in parts)
        return reduce(operator.add, (*parts, Nugget()))

    # Each variable multiplies the cost, and a second one tells more than an angle does.
    turns = ndim == 2 and not data.geographic and count == 1
    return [
        Model("anisotropic Matérn" if turns else "Matérn", with_noise(turned(Matern()))),
        Model("exponential for the large scales", with_noise(plain(Exponential())), True),
        Model("two scales", with_noise(turned(Matern(nu=1.5)), turned(Exponential()))),
    ]


def axes_are_alike(data: Data) -> bool:
    """Whether one range can serve every axis, as it cannot for time or for different units."""
    return data.num_axes < 3 and (data.labels is None or len(set(data.labels.axis_units)) == 1)


def _suits_a_periodogram(data: Data) -> bool:
    """Several variables have no other likelihood, however unequal their errors are."""
    return len(data.variables) > 1 or pooling_loss(data) < WASTEFUL_LOSS


def _with_least_nugget(fit: Fit) -> Kernel:
    params, parameters = fit.params, fit.space.parameters
    for nugget in (p for p in parameters if p.role == "variance"):
        own = (p for p in parameters if p.role == "amplitude" and p.variables == nugget.variables)
        variance = np.sum([params[p.name] ** 2 for p in own])
        params[nugget.name] = max(params[nugget.name], _LEAST_NUGGET * float(variance))
    return fit.space.with_params(params)
