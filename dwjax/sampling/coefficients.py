"""The coefficients of a trend's covariates, with errors that allow for the field's correlation."""

from typing import NamedTuple

import numpy as np

from dwjax.kernels.base import Kernel
from dwjax.likelihoods.base import Likelihood


class Coefficient(NamedTuple):
    """A normal posterior, under a flat prior. Without a family, the kernel is taken as known."""

    mean: float
    sd: float


def trend_coefficients(
    likelihood: Likelihood, kernel: Kernel
) -> tuple[dict[str, Coefficient], list[str]]:
    """The coefficients of the constant and the covariates, if there are any, and warnings."""
    if not likelihood.detrended.covariate_names:
        return {}, []
    try:
        means, covariance = likelihood.detrended.trend_estimate(kernel)
    except RuntimeError as error:
        return {}, [f"The covariates' coefficients could not be found. {error}"]
    return named_coefficients(
        likelihood.detrended.column_names(), means, np.diag(covariance) ** 0.5
    )


def named_coefficients(
    names: list[str | None], means: np.ndarray, sds: np.ndarray
) -> tuple[dict[str, Coefficient], list[str]]:
    """Those that have a name, and a warning if some are NaN."""
    each = zip(names, map(Coefficient, means.tolist(), sds.tolist()), strict=True)
    found = {name: coefficient for name, coefficient in each if name}
    if collinear := [name for name in found if np.isnan(found[name].mean)]:
        return found, [
            f"The data cannot tell {', '.join(collinear)} apart, so they have no coefficients. The "
            "kernel's parameters are not affected. Leave one out."
        ]
    return found, []
