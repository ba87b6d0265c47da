"""The sd of the estimate over the exact likelihood's, at the true θ, on masks of four kinds.

    python -m benchmarks.calibration.efficiency

G⁻¹ = H⁻¹ J H⁻¹ has J from probes, to 1.5%, and is set beside the inverse Fisher information. Both
allow for an unknown mean. The filters are chosen from a simulated field, as they would be in use.
"""

import warnings

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import report
from benchmarks.masks import clouds, stripes
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.inference.infer import fit_with_kernel_filters
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.likelihood import expand

SHAPE, RANGE, ERROR = (48, 48), 5.0, 0.015
SPACE = ParameterSpace(dw.Matern())


def sds_over_exact(mask: np.ndarray, nu: float, key: int) -> dict[str, list[float]]:
    field = dw.simulate(dw.Matern(RANGE, 1.0, nu), dw.Grid(SHAPE, mask=mask), key=key)
    truth = np.log([RANGE, 1.0, nu])
    fisher = expand(dw.Gaussian(field).terms, SPACE, truth).scoring.information
    ratios = {}
    for name, prewhiten in {"default": True, "paper": False}.items():
        likelihood = dw.DebiasedWhittle(field, prewhiten=prewhiten)
        if prewhiten:
            likelihood = fit_with_kernel_filters(likelihood, dw.Matern()).likelihood
        covariance = Meter(likelihood, SPACE, jax.random.key(key))(truth, ERROR).covariance
        ratios[name] = np.sqrt(np.diag(covariance) / np.diag(np.linalg.inv(fisher))).tolist()
    return ratios


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    uniform = np.random.default_rng(0).random(SHAPE)
    masks = {
        "none": uniform >= 0,
        "30%, in clouds": clouds(SHAPE, 0.3),
        "25%, in stripes": stripes(SHAPE),
        "5%, at random": uniform > 0.05,
        "50%, at random": uniform > 0.5,
    }
    settings = [(name, nu) for name in masks for nu in (0.5, 1.0, 2.0)]
    rows = [
        {"missing": name, "nu": nu} | sds_over_exact(masks[name], nu, key)
        for key, (name, nu) in enumerate(settings)
    ]
    report(rows, "efficiency")
