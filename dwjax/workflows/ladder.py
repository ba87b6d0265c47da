"""The short ladder of models that `fill` tries, and what each predicts with no simulation."""

from typing import NamedTuple

import numpy as np

from dwjax.domain.covariates import ResolvedTrend
from dwjax.domain.field import Field
from dwjax.domain.grid import Grid
from dwjax.domain.trend import describe_trend
from dwjax.fitting.fit import Fit, fit_quietly
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import Exponential, Matern, Nugget, SquaredExponential
from dwjax.likelihoods.whittle import DebiasedWhittle
from dwjax.linalg.lag_table import lag_table, table_lags
from dwjax.prediction.cells import independent_columns
from dwjax.prediction.kriging import Kriging, Layout
from dwjax.prediction.roughness import local_scale

_NEAR_ENOUGH = 1.0  # standard deviations from the maximum; a map cannot tell
_NEGLIGIBLE_CORRELATION, _SHORTEST_FADE = 1e-4, 64  # the second in cells
_LEAST_NUGGET = 1e-7  # of the variance, which keeps the solves clear of rounding error


class Rung(NamedTuple):
    """A kernel to estimate. Without prewhitening, the fit heeds the large scales most."""

    name: str
    kernel: Kernel
    prewhiten: bool = True


class Forecast(NamedTuple):
    """At some targets: the kriging mean, the sd from a few neighbours, and the local roughness."""

    mean: np.ndarray
    sd: np.ndarray
    roughness: np.ndarray


class Candidate(NamedTuple):
    """A fitted rung."""

    label: str
    kernel: Kernel
    trend: ResolvedTrend
    table: np.ndarray
    prewhitened: bool

    @classmethod
    def fitted(cls, rung: Rung, field: Field, trend: ResolvedTrend) -> "Candidate":
        """Roughly, and with no warnings: held-out cells are the judge."""
        likelihood = DebiasedWhittle(field, trend=trend, prewhiten=rung.prewhiten)
        fit = fit_quietly(likelihood, rung.kernel, None, _NEAR_ENOUGH)
        kernel = _with_least_nugget(fit)
        table = np.asarray(lag_table(kernel, field.grid.shape, field.grid.spacing))
        return cls(
            f"{rung.name}, {describe_trend(trend.trend)}", kernel, trend, table, rung.prewhiten
        )

    def within_the_grid(self, grid: Grid) -> Kernel:
        """The kernel, faded out over the grid's length if need be, so that it is cheap to simulate.

        Errors within a gap hardly depend on the covariance at such lags.
        """
        lags = np.meshgrid(*table_lags(grid.shape), indexing="ij", sparse=True)
        ends = [np.abs(lag) == n - 1 for lag, n in zip(lags, grid.shape, strict=True) if n > 1]
        far = np.broadcast_to(sum(ends), self.table.shape) > 0
        if np.abs(self.table[far]).max() < _NEGLIGIBLE_CORRELATION * self.table.max():
            return self.kernel
        lengths = np.maximum(grid.shape, _SHORTEST_FADE) * np.array(grid.spacing) / 4
        return self.kernel * Anisotropic(SquaredExponential(1.0, 1.0), tuple(lengths), 0)

    def forecast(self, field: Field, kept: np.ndarray, layout: Layout) -> Forecast:
        """From the field's values at the cells that are kept."""
        grid = Grid(field.grid.shape, field.grid.spacing, kept)
        columns = independent_columns(grid, self.trend.trend, layout.targets)
        kriging, values = Kriging(layout, columns, self.table, 0.0), np.where(kept, field.values, 0)
        roughness = local_scale(values, kept, kriging.preconditioner)[layout.targets]
        return Forecast(
            kriging.rough_mean(values.ravel()), np.sqrt(kriging.local_variances), roughness
        )


def rungs(field: Field) -> list[Rung]:
    """From the plainest up. Axes that cannot share a range, as time and space, get one each."""
    ndim, labels = field.grid.ndim, field.labels

    def turned(kernel: Kernel) -> Kernel:
        return Anisotropic(kernel, (None,) * ndim) if ndim > 1 else kernel

    def plain(kernel: Kernel) -> Kernel:
        alike = ndim < 3 and (labels is None or len(set(labels.axis_units)) == 1)
        return kernel if alike else Anisotropic(kernel, (None,) * ndim, 0)

    ladder = [
        Rung("Matérn", plain(Matern()) + Nugget()),
        Rung("exponential for the large scales", plain(Exponential()) + Nugget(), prewhiten=False),
        Rung("anisotropic Matérn", turned(Matern()) + Nugget()),
        Rung("two scales", turned(Matern(nu=1.5)) + turned(Exponential()) + Nugget()),
    ]
    return ladder if ndim == 2 else [*ladder[:2], ladder[3]]


def _with_least_nugget(fit: Fit) -> Kernel:
    variance = sum(value**2 for name, value in fit.params.items() if name.startswith("sigma"))
    nugget = max(fit.params["nugget"], _LEAST_NUGGET * variance)
    return fit.space.with_params(fit.params | {"nugget": nugget})
