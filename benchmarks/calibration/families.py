"""`family=` and `latent_field` beside long NUTS runs on dense models, and `latent_field`'s limits.

    python -m benchmarks.calibration.families [references] [agreement] [latent] [ranges] [vecchia]

`references` makes the long runs and stores their summaries, which `agreement` and `latent` read.
"""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import jax
import numpy as np
import numpyro
from numpyro import handlers

import dwjax as dw
from benchmarks.calibration import family_reference as dense
from benchmarks.harness import RESULTS, report, run_parts

FAMILIES = {
    "poisson": dw.Poisson(),
    "binomial": dw.Binomial(),
    "censored": dw.Censored(lower=dense.LIMIT),
    "negative_binomial": dw.NegativeBinomial(),
}
KERNELS = {
    "Exponential": dw.Exponential,
    "Matérn 1.5": partial(dw.Matern, nu=1.5),
    "Matérn 2.5": partial(dw.Matern, nu=2.5),
    "SquaredExponential": dw.SquaredExponential,
}


def reference_file(family: str) -> Path:
    return RESULTS / f"family_reference_{family}.json"


def references() -> None:
    """Make those that are not stored. Delete one to make it again."""
    for family in (name for name in FAMILIES if not reference_file(name).exists()):
        reference_file(family).write_text(json.dumps(dense.reference(family)) + "\n")


def stored(family: str) -> tuple[dict[str, Any], np.ndarray, dw.Points]:
    """A reference, all its places, and its data."""
    reference = json.loads(reference_file(family).read_text())
    places = np.array(reference["places"])
    return reference, places, dw.Points(places[: dense.COUNT], reference["values"])


def gaps(family: str, found: dict[str, Any]) -> list[dict[str, Any]]:
    """How far each mean and sd is from the reference's. For a field, at the worst place."""
    rows, reference = [], stored(family)[0]
    for name, ours in found.items():
        mean, sd = (np.atleast_1d(reference[name][column]) for column in ("mean", "sd"))
        # At the data's own places, a value that was observed or censored is certain.
        uncertain = sd > 0
        np.testing.assert_allclose(
            np.atleast_1d(ours["mean"])[~uncertain], mean[~uncertain], atol=1e-4
        )
        shifts = (ours["mean"] - mean)[uncertain] / sd[uncertain]
        scales = np.atleast_1d(ours["sd"])[uncertain] / sd[uncertain] - 1
        worst = {"shift": max(shifts, key=abs), "scale": max(scales, key=abs)}
        rows.append({"family": family, "quantity": name} | worst)
    return rows


def agreement() -> None:
    rows = []
    for name, family in FAMILIES.items():
        _, places, points = stored(name)
        prior = dense.priors() | dict.fromkeys(family.free, dense.size_prior())
        posterior = dw.infer(points, dw.Exponential(), prior, family=family)
        prediction = dw.predict(points, posterior, at=places)
        field = dw.predict(points, posterior, at=places, target="latent").marginals
        draws = posterior.draws | {f"log_{n}": np.log(x) for n, x in posterior.draws.items()}
        found = {n: {"mean": x.mean(), "sd": x.std()} for n, x in draws.items()}
        pairs = {
            "intercept": posterior.coefficients["(constant)"],
            "latent": (field.centre, field.spread),
            "response": (prediction.mean, prediction.sd),
        }
        rows += gaps(name, found | {n: {"mean": m, "sd": sd} for n, (m, sd) in pairs.items()})
    report(rows, "family_agreement")


def latent() -> None:
    _, places, points = stored("poisson")

    def model(values: np.ndarray) -> None:
        rho, sigma = (numpyro.sample(name, prior) for name, prior in dense.priors().items())
        dense.observe("poisson", dw.latent_field("f", dw.Exponential(rho, sigma), points), values)

    # Each step takes a Cholesky factor, so warm-up is kept to short trajectories.
    draws = dense.run_nuts(model, points.values, draws=1500, max_tree_depth=(5, 10))
    print(draws["mixing"])
    field = np.hstack([draws["latent"], dense.at_new_places(draws, places)])
    report(gaps("poisson", dense.summarised("poisson", draws, field)), "family_latent")


def field_from(noise: jax.Array, kernel: dw.Kernel, points: dw.Points) -> jax.Array:
    return handlers.substitute(dw.latent_field, {"f_noise": noise})("f", kernel, points)


def ranges() -> None:
    """The longest range, in sides of a square grid, at which a traced field is not NaN."""
    grid, shares = dw.Grid((64, 64), 1 / 64), np.geomspace(0.1, 10, 97)

    def longest(kernel: Callable[..., dw.Kernel], padding: float) -> float:
        def is_valid(rho: jax.Array) -> jax.Array:
            field = handlers.seed(dw.latent_field, 0)("f", kernel(rho, 1.0), grid, padding=padding)
            return jax.numpy.isfinite(field).all()

        return float(shares[np.cumprod(np.asarray(jax.lax.map(is_valid, shares))).sum() - 1])

    rows = [
        {"kernel": name} | {f"padding_{p}": longest(kernel, p) for p in (1, 2, 4)}
        for name, kernel in KERNELS.items()
    ]
    report(rows, "latent_ranges")


def vecchia() -> None:
    """The largest error of any covariance among 1000 points in the unit square, for σ = 1."""
    places, rows = np.random.default_rng(0).random((1000, 2)), []
    points = dw.Points(places, np.zeros(len(places)))
    # The field is linear in its noise, so its covariance is JJᵀ for the Jacobian J.
    jacobian = jax.jit(jax.jacfwd(partial(field_from, points=points)))
    for name, make in KERNELS.items():
        errors = []
        for kernel in (make(rho, 1.0) for rho in (0.03, 0.1, 0.3, 3.0)):
            root = np.asarray(jacobian(np.zeros(len(places)), kernel))
            errors.append(float(np.abs(root @ root.T - kernel(places[:, None] - places)).max()))
        rows.append({"kernel": name, "errors": errors})
    report(rows, "latent_vecchia")


if __name__ == "__main__":
    run_parts(__doc__, references, agreement, latent, ranges, vecchia)
