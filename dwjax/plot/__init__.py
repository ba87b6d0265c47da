"""Figures. matplotlib is loaded when the first one is drawn."""

from dwjax.plot.calibration import qq
from dwjax.plot.coherences import coherence
from dwjax.plot.page import report
from dwjax.plot.posteriors import marginals
from dwjax.plot.predictions import prediction
from dwjax.plot.regions import averages
from dwjax.plot.spectra import field, residuals
from dwjax.plot.variograms import variogram
from dwjax.plot.windows import windows

__all__ = [
    "averages",
    "coherence",
    "field",
    "marginals",
    "prediction",
    "qq",
    "report",
    "residuals",
    "variogram",
    "windows",
]
