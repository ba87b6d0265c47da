"""Calibrated Bayesian inference for large gridded random fields with gaps."""

from dwjax import datasets, plot
from dwjax.adjustment.adjust import adjust
from dwjax.adjustment.base import Adjustment
from dwjax.diagnostics.residuals import GoodnessOfFit, goodness_of_fit, residual_spectrum
from dwjax.domain.field import Field
from dwjax.domain.fields import Fields
from dwjax.domain.grid import Grid
from dwjax.domain.points import Points
from dwjax.families.censored import Censored
from dwjax.families.counts import Binomial, Poisson
from dwjax.files.read import read
from dwjax.files.read_points import read_points
from dwjax.fitting.fit import Fit, fit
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
from dwjax.likelihoods.gaussian import Gaussian
from dwjax.likelihoods.vecchia import Vecchia
from dwjax.likelihoods.whittle import DebiasedWhittle, Whittle
from dwjax.ppl.latent_field import latent_field
from dwjax.ppl.sample_model import sample_model
from dwjax.ppl.whittle_field import WhittleField
from dwjax.prediction.joint_result import Predictions
from dwjax.prediction.predict import predict
from dwjax.prediction.result import Prediction
from dwjax.runtime.checks import DwjaxWarning
from dwjax.sampling.pc_prior import PCPrior
from dwjax.sampling.posterior import Posterior
from dwjax.sampling.sample import sample
from dwjax.scenes.fill_scene import fill_scene
from dwjax.spectral.periodogram import expected_periodogram, periodogram
from dwjax.spectral.simulation import simulate
from dwjax.storage import load
from dwjax.workflows.calibrate import calibrate
from dwjax.workflows.calibration import Calibration
from dwjax.workflows.cross_validation import CrossValidation, cross_validate
from dwjax.workflows.fill import fill
from dwjax.workflows.infer import infer
from dwjax.workflows.windows import fit_windows

__version__ = "0.1.0"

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
]
