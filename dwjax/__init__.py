"""Calibrated Bayesian inference for large gridded random fields with gaps."""

from dwjax import datasets, plot
from dwjax.domain.field import Field
from dwjax.domain.grid import Grid
from dwjax.inference.adjust import adjust
from dwjax.inference.adjustment import Adjustment
from dwjax.inference.fit import Fit, fit
from dwjax.inference.infer import infer
from dwjax.inference.posterior import Posterior
from dwjax.inference.priors import PCPrior
from dwjax.inference.sample import sample
from dwjax.inference.sample_model import sample_model
from dwjax.inference.whittle_field import WhittleField
from dwjax.io.read import read
from dwjax.io.saved import load
from dwjax.kernels.anisotropic import Anisotropic
from dwjax.kernels.base import Kernel
from dwjax.kernels.isotropic import (
    Exponential,
    Matern,
    Nugget,
    RationalQuadratic,
    SquaredExponential,
)
from dwjax.kernels.parameters import parameter
from dwjax.kernels.spectral import SpectralKernel
from dwjax.likelihoods.gaussian import Gaussian
from dwjax.likelihoods.whittle import DebiasedWhittle, Whittle
from dwjax.prediction.predict import predict
from dwjax.prediction.result import Prediction
from dwjax.runtime.checks import DwjaxWarning
from dwjax.spectral.periodogram import expected_periodogram, periodogram
from dwjax.spectral.simulation import simulate
from dwjax.validation.calibrate import calibrate
from dwjax.validation.calibration import Calibration
from dwjax.validation.residuals import GoodnessOfFit, goodness_of_fit, residual_spectrum

__version__ = "0.1.0"

__all__ = [
    "Adjustment",
    "Anisotropic",
    "Calibration",
    "DebiasedWhittle",
    "DwjaxWarning",
    "Exponential",
    "Field",
    "Fit",
    "Gaussian",
    "GoodnessOfFit",
    "Grid",
    "Kernel",
    "Matern",
    "Nugget",
    "PCPrior",
    "Posterior",
    "Prediction",
    "RationalQuadratic",
    "SpectralKernel",
    "SquaredExponential",
    "Whittle",
    "WhittleField",
    "adjust",
    "calibrate",
    "datasets",
    "expected_periodogram",
    "fit",
    "goodness_of_fit",
    "infer",
    "load",
    "parameter",
    "periodogram",
    "plot",
    "predict",
    "read",
    "residual_spectrum",
    "sample",
    "sample_model",
    "simulate",
]
