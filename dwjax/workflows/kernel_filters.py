"""Replace a fit's prewhitening filters by those of its own kernel, and fit again.

The score has mean zero for fixed filters, but filters from least squares have been fitted to the
same noise as the score. For a smooth field with gaps, that lowers the estimate of σ by up to a
tenth of its standard deviation. The kernel's own filters depend on the data only through θ̂, and
leave no bias that can be measured.
"""

from dataclasses import replace

from dwjax.fitting.fit import Fit, fit_quietly
from dwjax.likelihoods.whittle import DebiasedWhittle
from dwjax.linalg.lag_table import all_lags, cross_table, with_mean_error
from dwjax.spectral.stencils import filter_for_covariance


def refit_with_kernel_filters(fit: Fit) -> Fit:
    """Keep the stencils and the weights. If either fit fails to converge, return the first."""
    first = fit.likelihood
    if not (isinstance(first, DebiasedWhittle) and first.filters and fit.converged):
        return fit
    # Relative to the standard deviation, the bias falls as the square root of the number of values.
    if first.scales.is_large:
        return fit
    table = cross_table(fit.kernel, first.field.grid.shape, first.field.grid.spacing)
    covariances = [
        all_lags(with_mean_error(table[index, index], own))
        for index, own in enumerate(first.field.variables)
    ]
    filters = tuple(filter_for_covariance(f, covariances[f.variable]) for f in first.filters)
    second = DebiasedWhittle(
        first.field,
        trend=first.detrended.named_trend,
        taper=first.taper if first.taper_weights is None else first.taper_weights,
        frequencies=first.frequencies,
        prewhiten=filters,
    )
    refit = fit_quietly(second, fit.space.template, fit.params)
    # If the estimate lies on a plateau, the adjustment searches again from the original start.
    return replace(refit, search=fit.search) if refit.converged else fit
