"""The held-out quantile residuals of a fit with a family."""

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from dwjax.inference.fit import Fit
from dwjax.plot.panels import add_panels
from dwjax.plot.variograms import count_panels, variogram
from dwjax.response.propagation.posterior import quantile_residuals

if TYPE_CHECKING:
    from matplotlib.figure import FigureBase

_MOST_DOTS = 500  # quantiles, since more would look the same


def draw_quantile_residuals(figure: "FigureBase", fit: Fit) -> None:
    """Their quantiles and their variogram. Under a right model both follow the dotted lines."""
    residuals = quantile_residuals(fit)
    values = residuals.values[residuals.mask]
    ax, *others = add_panels(figure, 1 + count_panels(residuals))
    shares = (np.arange(count := min(len(values), _MOST_DOTS)) + 0.5) / count
    ax.plot(ndtri(shares), np.quantile(values, shares, method="hazen"), ".", ms=4)
    ax.axline((0, 0), slope=1, color="black", linestyle=":")
    ax.set(title="Held-out quantile residuals", xlabel="normal quantile", ylabel="residual")
    # Few stations have too few pairs within the usual half of their extent.
    for panel in variogram(residuals, cutoff=0.5 if len(values) > 50 else 1, axes=others):
        panel.axhline(1, color="black", linestyle=":")
        panel.set(title="Their variogram", ylabel="semivariance")
