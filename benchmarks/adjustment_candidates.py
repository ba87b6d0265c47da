"""Two ways to let G vary with θ, on the same fields: the comparison behind `adjustment="auto"`.

    python -m benchmarks.adjustment_candidates

"estimate" is N(θ̂; θ, G(θ)⁻¹), and "score" is |G(θ)|^½ exp(-½ ∇ℓᵀ J(θ)⁻¹ ∇ℓ). Both are tabulated
once over the whole prior and their posteriors found by importance sampling, which allows many more
replicates than `calibrate` would.
"""

import itertools

import jax
import numpy as np
from numpy.polynomial import chebyshev
from scipy import stats

import dwjax as dw
from benchmarks.harness import report
from benchmarks.studies import disc, smooth
from dwjax.inference import probes
from dwjax.inference.fit import fit_quietly, free_space
from dwjax.validation.calibration import covered_share, ks_distance

REPLICATES, PRIOR_DRAWS, NODES, PROBE_PAIRS = 1000, 20_000, 10, 16
REACH = 3.2  # the priors of the log parameters are normals, cut off this many sds out
CENTRE, NARROW, WIDE = np.log([6.0, 1.2]), np.array([0.13, 0.13]), np.array([0.45, 0.3])


def compare(
    kernel: dw.Kernel, grid: dw.Grid, taper: str | None, spread: np.ndarray
) -> dict[str, str]:
    units = stats.truncnorm(-REACH, REACH).rvs((REPLICATES + PRIOR_DRAWS, 2), random_state=0)
    truths, draws = np.split(CENTRE + spread * units, [REPLICATES])
    space, estimates, periodograms = free_space(kernel), [], []
    for key, truth in enumerate(truths):
        values = dw.simulate(space.kernel(truth), grid, key=key)
        likelihood = dw.DebiasedWhittle(values, taper=taper)
        estimates.append(fit_quietly(likelihood, kernel, None).vector)
        periodograms.append(np.ravel(likelihood.terms.periodogram))

    terms, data = likelihood.terms, np.array(periodograms)
    nodes = np.array(list(itertools.product(chebyshev.chebpts1(NODES), repeat=2)))
    mean_and_slopes = jax.jit(lambda vector: terms.mean_and_slopes(space, vector))
    roots, white_scores = [], []
    for vector in CENTRE + spread * REACH * nodes:
        forms = probes.score_forms(terms, space, vector)
        variance = probes.probe_samples(
            terms.window, forms, jax.random.key(0), range(PROBE_PAIRS)
        ).mean(0)
        mean, slopes = mean_and_slopes(vector)
        weights = np.reshape(slopes * terms.counts, (2, -1)) / 2
        scores = (weights / np.ravel(mean)) @ data.T - weights.sum(1, keepdims=True)
        white_scores.append(np.linalg.solve(np.linalg.cholesky(variance), scores))
        information = np.asarray(forms.scoring.information)
        roots.append(np.linalg.cholesky(information @ np.linalg.solve(variance, information)))

    def basis(points: np.ndarray) -> np.ndarray:
        return chebyshev.chebvander2d(*points.T, [NODES - 1] * 2)

    interpolation = basis(units[REPLICATES:] / REACH) @ np.linalg.inv(basis(nodes))
    root = np.tensordot(interpolation, roots, 1)
    log_determinant = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(1)
    white_scores, ranks = np.array(white_scores), {"estimate": [], "score": []}
    for index, (truth, estimate) in enumerate(zip(truths, estimates, strict=True)):
        whitened = (
            np.einsum("ki,kij->kj", draws - estimate, root),
            interpolation @ white_scores[..., index],
        )
        for found, z in zip(ranks.values(), whitened, strict=True):
            log_weights = log_determinant - np.sum(z**2, axis=1) / 2
            found.append(np.average(draws < truth, 0, np.exp(log_weights - log_weights.max())))
    return {
        name: "; ".join(
            f"{ks_distance(r):.3f}, {covered_share(r, 0.95).value:.3f}" for r in np.transpose(found)
        )
        for name, found in ranks.items()
    }


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    settings = {
        "exponential, 64²": (dw.Exponential(), dw.Grid((64, 64)), "tukey:0.15", NARROW),
        "exponential, 64², untapered, wide prior": (
            dw.Exponential(),
            dw.Grid((64, 64)),
            None,
            WIDE,
        ),
        "exponential, 500 points": (dw.Exponential(), dw.Grid(500), None, NARROW),
        "squared exponential, disc in 128², untapered": (smooth(), disc(128), None, NARROW),
    }
    rows = [{"setting": name} | compare(*setting) for name, setting in settings.items()]
    report(
        rows,
        {"setting": "{setting}", "estimate": "{estimate}", "score": "{score}"},
        "adjustment_candidates",
    )
