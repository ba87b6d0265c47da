"""Calibrated Bayesian inference for large gridded random fields with gaps."""

from dwjax.domain.field import Field
from dwjax.domain.grid import Grid
from dwjax.runtime.checks import DwjaxWarning

__all__ = ["DwjaxWarning", "Field", "Grid"]
