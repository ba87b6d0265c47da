"""Long NUTS runs on dense NumPyro models of counts, presence and censored values.

Nothing here uses dwjax. Each case has 200 points in the unit square, an exponential kernel, an
intercept with a flat prior, and 50 further places to predict at.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from numpyro.infer import MCMC, NUTS, init_to_median
from scipy.linalg import cho_factor, cho_solve, solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import expit

COUNT, NEW, LIMIT = 200, 50, 1.0
TRUTHS = {  # ρ, σ and the intercept
    "poisson": (0.2, 0.8, 0.4),
    "binomial": (0.2, 1.5, 0.0),
    "censored": (0.2, 1.0, 1.5),  # about half of these values are below the limit
    "negative_binomial": (0.2, 0.8, 2.0),
}
SIZE = 2.0  # of the negative binomial
RESPONSES = {
    "negative_binomial": np.exp,
    "poisson": np.exp,
    "binomial": expit,
    "censored": lambda x: np.maximum(x, LIMIT),
}
OBSERVED = {
    "poisson": lambda field: dist.Poisson(jnp.exp(field)),
    "binomial": lambda field: dist.Bernoulli(logits=field),
    "negative_binomial": lambda field: dist.NegativeBinomial2(
        jnp.exp(field), numpyro.sample("size", size_prior())
    ),
}
# A Cholesky factor at every step would take most of the time. So the factors are tabulated over
# five prior sds of log ρ on either side, and interpolated. `reference` records the error of that.
LOG_RANGES = np.log(0.2) + np.linspace(-3, 3, 401)


def priors() -> dict[str, dist.Distribution]:
    return {"rho": dist.LogNormal(np.log(0.2), 0.6), "sigma": dist.LogNormal(0.0, 0.5)}


def size_prior() -> dist.Distribution:
    return dist.LogNormal(np.log(2.0), 0.7)


def flat() -> dist.Distribution:
    return dist.ImproperUniform(dist.constraints.real, (), ())


def simulated(family: str) -> tuple[np.ndarray, np.ndarray]:
    """All the places, and the values at the first `COUNT` of them."""
    generator = np.random.default_rng(list(TRUTHS).index(family))
    places = generator.random((COUNT + NEW, 2)).round(5)
    rho, sigma, intercept = TRUTHS[family]
    root = np.linalg.cholesky(np.exp(-cdist(places[:COUNT], places[:COUNT]) / rho))
    response = RESPONSES[family](intercept + sigma * root @ generator.normal(size=COUNT))
    if family == "censored":
        return places, response.round(5)
    if family == "negative_binomial":
        return places, 1.0 * generator.negative_binomial(SIZE, SIZE / (SIZE + response))
    counts = generator.poisson(response) if family == "poisson" else generator.binomial(1, response)
    return places, counts.astype(float)


def interpolated(table: jax.Array, rho: jax.Array, vector: jax.Array) -> jax.Array:
    """The table's entry at this range, times a vector."""
    position = (jnp.log(rho) - LOG_RANGES[0]) / (LOG_RANGES[1] - LOG_RANGES[0])
    index = jnp.clip(position.astype(int), 0, len(table) - 2)
    below, above = jax.lax.dynamic_slice_in_dim(table, index, 2) @ vector
    return below + (position - index) * (above - below)


def observe(family: str, field: jax.Array, values: np.ndarray) -> None:
    """Add the intercept to a zero-mean field, and observe the values.

    The data fix the average of the sum far better than the intercept, so that average is what is
    sampled. A flat prior on the one is a flat prior on the other.
    """
    intercept = numpyro.deterministic("intercept", numpyro.sample("level", flat()) - field.mean())
    latent = numpyro.deterministic("latent", intercept + field)
    numpyro.sample("values", OBSERVED[family](latent), obs=values)


def count_model(family: str) -> Callable[..., None]:
    def model(values: np.ndarray, roots: jax.Array) -> None:
        rho, sigma = (numpyro.sample(name, prior) for name, prior in priors().items())
        noise = numpyro.sample("noise", dist.Normal().expand([COUNT]))
        observe(family, sigma * interpolated(roots, rho, noise), values)

    return model


def censored_model(hidden: np.ndarray) -> Callable[..., None]:
    def model(values: np.ndarray, inverse_roots: jax.Array, log_diagonals: jax.Array) -> None:
        rho, sigma = (numpyro.sample(name, prior) for name, prior in priors().items())
        intercept = numpyro.sample("intercept", flat())
        below = dist.ImproperUniform(dist.constraints.less_than(LIMIT), (), hidden.shape)
        latent = jnp.asarray(values).at[hidden].set(numpyro.sample("below", below))
        numpyro.deterministic("latent", latent)
        white = interpolated(inverse_roots, rho, (latent - intercept) / sigma)
        log_scale = interpolated(log_diagonals, rho, jnp.ones(COUNT)) - COUNT * jnp.log(sigma)
        numpyro.factor("field", log_scale - white @ white / 2)

    return model


def run_nuts(
    model: Callable[..., None], *arguments: Any, draws: int, **options: Any
) -> dict[str, Any]:
    """The draws of one chain, with its diagnostics under "mixing"."""
    nuts = NUTS(model, init_strategy=init_to_median, dense_mass=[("rho", "sigma")], **options)
    chain = MCMC(nuts, num_warmup=500, num_samples=draws, progress_bar=False, jit_model_args=True)
    chain.run(jax.random.key(0), *arguments, extra_fields=("diverging", "num_steps"))
    found, extra = jax.device_get((chain.get_samples(), chain.get_extra_fields()))
    scalars = {name: found[name][None] for name in ("rho", "sigma", "intercept")}
    moving = found["latent"][None, :, np.ptp(found["latent"], axis=0) > 0]
    mixing = {
        "draws": draws,
        "ess": {name: round(float(effective_sample_size(x))) for name, x in scalars.items()},
        "least_latent_ess": round(float(effective_sample_size(moving).min())),
        "r_hat": round(max(float(split_gelman_rubin(x)) for x in scalars.values()), 4),
        "divergences": int(extra["diverging"].sum()),
        "steps": round(float(extra["num_steps"].mean())),
    }
    return found | {"mixing": mixing}


def at_new_places(draws: dict[str, Any], places: np.ndarray) -> np.ndarray:
    """For each draw, one of the latent field at each new place, by dense kriging."""
    distances, generator, found = cdist(places, places[:COUNT]), np.random.default_rng(0), []
    for rho, sigma, intercept, latent in zip(
        *(draws[name] for name in ("rho", "sigma", "intercept", "latent")), strict=True
    ):
        among, across = np.split(np.exp(-distances / rho), [COUNT])
        weights = cho_solve(cho_factor(among), across.T).T
        sd = sigma * np.sqrt(1 - np.sum(weights * across, axis=1))
        found.append(generator.normal(intercept + weights @ (latent - intercept), sd))
    return np.array(found)


def summarised(family: str, draws: dict[str, Any], latent: np.ndarray) -> dict[str, Any]:
    """The mean and sd of each parameter, and of the latent field and the response at each place."""
    positive = [name for name in ("rho", "sigma", "size") if name in draws]
    quantities = {name: draws[name] for name in (*positive, "intercept")}
    quantities |= {f"log_{name}": np.log(draws[name]) for name in positive}
    quantities |= {"latent": latent, "response": RESPONSES[family](latent)}
    return {
        name: {"mean": x.mean(0).round(5).tolist(), "sd": x.std(0).round(5).tolist()}
        for name, x in quantities.items()
    }


def reference(family: str) -> dict[str, Any]:
    """The data of one case and the summary of their posterior."""
    places, values = simulated(family)
    distances = cdist(places[:COUNT], places[:COUNT])
    roots = np.array([np.linalg.cholesky(np.exp(-distances / r)) for r in np.exp(LOG_RANGES)])
    halfway = (roots[200] + roots[201]) / 2
    error = np.abs(halfway @ halfway.T - np.exp(-distances / np.exp(LOG_RANGES[200:202].mean())))
    if family == "censored":
        inverses = np.array([solve_triangular(root, np.eye(COUNT), lower=True) for root in roots])
        tables = jnp.asarray(inverses), jnp.log(inverses.diagonal(0, 1, 2))
        model = censored_model(np.flatnonzero(values <= LIMIT))
        draws = run_nuts(model, values, *tables, draws=5000)
    else:
        draws = run_nuts(count_model(family), values, jnp.asarray(roots), draws=5000)
    latent = np.hstack([draws["latent"], at_new_places(draws, places)])
    about = {"mixing": draws["mixing"], "interpolation_error": float(error.max())}
    data = {"places": places.tolist(), "values": values.tolist()}
    return about | data | summarised(family, draws, latent)
