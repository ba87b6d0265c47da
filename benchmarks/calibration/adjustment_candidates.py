"""Three ways to let G vary with θ, on the same fields: the comparison behind `adjustment="auto"`.

    python -m benchmarks.calibration.adjustment_candidates

"estimate" is N(θ̂; θ, G(θ)⁻¹), "score" is |G(θ)|^½ exp(-½ ∇ℓᵀ J(θ)⁻¹ ∇ℓ), and "quasi" has the
gradient H(θ) J(θ)⁻¹ ∇ℓ(θ). σ only scales a field, so it is integrated out by hand and the posterior
of ρ is found on a grid, which allows many more replicates than `calibrate` would.
"""

from typing import NamedTuple

import jax
import numpy as np
from scipy import integrate, interpolate, special

import dwjax as dw
from benchmarks.harness import report
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.inference.adjust.simulated import map_replicates, replicate
from dwjax.inference.calibration import covered_share, ks_distance
from dwjax.inference.fit import free_space
from dwjax.spatial.likelihood import expand

REPLICATES, J_NODES, PROBE_PAIRS = 3000, 5, 80
UNITS = np.linspace(-3.2, 3.2, 61)  # the prior of log ρ is a normal on these points
PRIOR = special.softmax(-(UNITS**2) / 2)
SIGMA_SD = 0.5  # of its log


class Setting(NamedTuple):
    kernel: dw.Kernel
    shape: tuple[int, ...]
    taper: str | None
    trend: int
    rho: float
    rho_sd: float


def periodogram_pair(index, source, window, key):
    return jax.lax.map(window.periodogram, replicate(index, source, key)).reshape(2, -1)


class Model:
    """ℓ and G as functions of log ρ, with σ measured from the ridge, where H is diagonal."""

    def __init__(self, likelihood: dw.DebiasedWhittle, kernel: dw.Kernel) -> None:
        self.likelihood, self.space = likelihood, free_space(kernel)
        self.terms = terms = likelihood.terms
        self.counts = np.broadcast_to(terms.counts, terms.periodogram.shape).ravel()
        self.shares = self.counts / self.counts.sum()

    def simulate(self, log_rho: float, count: int, key: jax.Array) -> np.ndarray:
        window = self.terms.window
        source = self.likelihood.detrended.gaussian_source(
            self.space.kernel(np.array([log_rho, 0]))
        )[0]
        return map_replicates(periodogram_pair, count, source, window, key, label=None)

    def profile(self, data: np.ndarray, log_rhos: np.ndarray) -> tuple[np.ndarray, ...]:
        """For each field and range: the best log σ, the same from the ridge, and a scoring step."""
        found = [
            expand(self.terms, self.space, np.array([log_rho, 0])).forms for log_rho in log_rhos
        ]
        means = np.array([np.ravel(mean) for mean, _ in found])
        slopes = np.array([np.ravel(slopes[0]) for _, slopes in found])
        slopes -= (slopes @ self.shares)[:, None]
        variances = data @ (self.shares / means).T
        steps = data @ (self.shares * slopes / means).T / variances / (slopes**2 @ self.shares)
        log_sigmas = np.log(variances) / 2
        return log_sigmas, log_sigmas + np.log(means) @ self.shares / 2, steps

    def sandwich(self, log_rho: float) -> list[float]:
        """The log variance of log ρ̂, and the slope and log variance of log σ̂ given it."""
        meter = Meter(self.likelihood, self.space, jax.random.key(0))
        found = meter(np.array([log_rho, 0]), np.inf, PROBE_PAIRS)
        information, middle = found.scoring.information, found.estimate.matrix
        bread = np.array([[1, 0], information[1] / information[1, 1]]) @ np.linalg.inv(information)
        root = np.linalg.cholesky(bread @ middle @ bread.T)
        return [2 * np.log(root[0, 0]), root[1, 0] / root[0, 0], 2 * np.log(root[1, 1])]


def compare(setting: Setting) -> dict[str, str]:
    generator = np.random.default_rng(1)
    noise = generator.normal(size=setting.shape)
    likelihood = dw.DebiasedWhittle(noise, taper=setting.taper, trend=setting.trend)
    model = Model(likelihood, setting.kernel)
    log_rhos = np.log(setting.rho) + setting.rho_sd * UNITS
    counts = generator.multinomial(REPLICATES, PRIOR)
    truths, rows = np.repeat(np.arange(len(UNITS)), counts), np.arange(REPLICATES)
    data = np.concatenate(
        [model.simulate(log_rhos[i], counts[i], jax.random.key(i)) for i in np.flatnonzero(counts)]
    ) * np.exp(2 * SIGMA_SD * generator.normal(size=(REPLICATES, 1)))

    searched = np.linspace(np.log(0.5), np.log(20 * max(setting.shape)), 500)
    heights = model.profile(data, searched)[1]  # ℓ falls as these rise; NaN if lost in rounding
    gaps = searched[np.nanargmin(heights, 1), None] - log_rhos
    log_sigmas, from_ridge, steps = model.profile(data, log_rhos)
    nodes = np.linspace(log_rhos[0], log_rhos[-1], J_NODES)
    tables = interpolate.CubicSpline(nodes, [model.sandwich(node) for node in nodes])(log_rhos).T
    variance, slope, sigma_variance = np.exp(tables[0]), tables[1], np.exp(tables[2])

    def sigma_term(centres: np.ndarray) -> np.ndarray:
        return -(centres**2) / (SIGMA_SD**2 + sigma_variance) / 2

    at_estimate = log_sigmas - from_ridge + np.nanmin(heights, 1, keepdims=True)
    from_score = sigma_term(log_sigmas - slope * steps)
    candidates = {
        "estimate": sigma_term(at_estimate - slope * gaps) - (gaps**2 / variance + tables[0]) / 2,
        "score": from_score - (steps**2 / variance + tables[0]) / 2,
        "quasi": from_score + integrate.cumulative_trapezoid(steps / variance, log_rhos, initial=0),
    }
    cells, ties = {}, generator.random(REPLICATES)
    for name, log_likelihoods in candidates.items():
        weights = special.softmax(log_likelihoods + np.log(PRIOR), axis=1)
        ranks = weights.cumsum(1)[rows, truths] - ties * weights[rows, truths]
        cells[name] = f"{ks_distance(ranks):.3f}, {covered_share(ranks, 0.95).value:.3f}"
    return cells


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    rough, smoother = dw.Exponential(), dw.Matern(nu=1.5)
    settings = {
        "exponential, 64², narrow prior": Setting(rough, (64, 64), "tukey:0.15", 0, 6, 0.13),
        "Matérn 3/2, 128², narrow prior": Setting(smoother, (128, 128), "tukey:0.15", 0, 6, 0.13),
        "exponential, 64²": Setting(rough, (64, 64), "tukey:0.15", 0, 6, 0.45),
        "exponential, 64², untapered": Setting(rough, (64, 64), None, 0, 6, 0.45),
        "exponential, 75², ρ near 15, quadratic trend": Setting(
            rough, (75, 75), "tukey:0.15", 2, 15, 0.45
        ),
        "exponential, 500 points, ρ near 50": Setting(rough, (500,), None, 0, 50, 0.8),
        "Matérn 3/2, 48², ρ near 10, linear trend": Setting(
            smoother, (48, 48), "tukey:0.4", 1, 10, 0.4
        ),
    }
    rows = [{"setting": name} | compare(setting) for name, setting in settings.items()]
    report(rows, "adjustment_candidates")
