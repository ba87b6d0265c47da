"""Calibrated Bayesian inference for large gridded random fields with gaps."""

from dwjax import datasets, plot
from dwjax._runtime.checks import DwjaxWarning
from dwjax.data.field import Field
from dwjax.data.fields import Fields
from dwjax.data.grid import Grid
from dwjax.data.points import Points
from dwjax.inference.adjust.adjust import adjust
from dwjax.inference.adjust.base import Adjustment
from dwjax.inference.adjust.stack import stack_adjustments
from dwjax.inference.calibrate import calibrate
from dwjax.inference.calibration import Calibration
from dwjax.inference.checks.residuals import GoodnessOfFit, goodness_of_fit, residual_spectrum
from dwjax.inference.fit import Fit, fit
from dwjax.inference.infer import infer
from dwjax.inference.numpyro.latent_field import latent_field
from dwjax.inference.numpyro.sample_model import sample_model
from dwjax.inference.numpyro.whittle_field import WhittleField
from dwjax.inference.posterior import Posterior
from dwjax.inference.priors import PCPrior
from dwjax.inference.sample import sample
from dwjax.io.read import read
from dwjax.io.read_points import read_points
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
from dwjax.kernels.multivariate import Coregional, MultivariateMatern
from dwjax.kernels.parameters import parameter
from dwjax.kernels.space_time import Advected, Gneiting
from dwjax.kernels.spectral import SpectralKernel
from dwjax.maps.fill.cross_validation import CrossValidation, cross_validate
from dwjax.maps.fill.fill import fill
from dwjax.maps.joint_result import Predictions
from dwjax.maps.predict import predict
from dwjax.maps.result import Prediction
from dwjax.maps.scenes.fill_scene import fill_scene
from dwjax.maps.windows.fit_windows import fit_windows
from dwjax.response.censored import Censored
from dwjax.response.counts import Binomial, NegativeBinomial, Poisson
from dwjax.spatial.dense import Gaussian
from dwjax.spatial.krige import krige
from dwjax.spatial.vecchia.likelihood import Vecchia
from dwjax.whittle.likelihood import DebiasedWhittle, Whittle
from dwjax.whittle.periodogram import expected_periodogram, periodogram
from dwjax.whittle.simulation import simulate

__version__ = "0.4.0"

__all__ = [
    "Adjustment",
    "Advected",
    "Anisotropic",
    "Binomial",
    "Calibration",
    "Censored",
    "Coregional",
    "CrossValidation",
    "DebiasedWhittle",
    "DwjaxWarning",
    "Exponential",
    "Field",
    "Fields",
    "Fit",
    "Gaussian",
    "Gneiting",
    "GoodnessOfFit",
    "Grid",
    "Kernel",
    "Matern",
    "MultivariateMatern",
    "NegativeBinomial",
    "Nugget",
    "PCPrior",
    "Points",
    "Poisson",
    "Posterior",
    "Prediction",
    "Predictions",
    "RationalQuadratic",
    "SpectralKernel",
    "SquaredExponential",
    "Vecchia",
    "Whittle",
    "WhittleField",
    "adjust",
    "calibrate",
    "cross_validate",
    "datasets",
    "expected_periodogram",
    "fill",
    "fill_scene",
    "fit",
    "fit_windows",
    "goodness_of_fit",
    "infer",
    "krige",
    "latent_field",
    "load",
    "parameter",
    "periodogram",
    "plot",
    "predict",
    "read",
    "read_points",
    "residual_spectrum",
    "sample",
    "sample_model",
    "simulate",
    "stack_adjustments",
]
