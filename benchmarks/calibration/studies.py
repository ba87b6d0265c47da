"""The coverage studies.

    python -m benchmarks.calibration.studies                 # all of them
    python -m benchmarks.calibration.studies 'simulation1-*' # those whose names match

Each saves itself in benchmarks/results/calibration and resumes from there, so delete a file to
repeat its study.
"""

import argparse
import fnmatch
import json
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist

import dwjax as dw
from benchmarks.harness import RESULTS, provenance
from benchmarks.masks import clouds, stripes

FOLDER = RESULTS / "calibration"
PROVENANCE = FOLDER / "provenance.json"  # the machine and the commit on which each was begun
# The defaults were chosen on keys below 10, which no reported study uses.
FIRST_KEY, FIRST_DEFAULT_KEY = 1000, 3000
SMALLEST_SIGMA, LONGEST_RHO_SHARE = 0.05, 1 / 16  # Simulation 3's extreme draws


class Study(NamedTuple):
    """`arguments()` gives those of `calibrate`, and is lazy because some need a download."""

    title: str
    num_replicates: int
    arguments: Callable[[], dict[str, Any]]


def simulation_1_prior() -> dict[str, dist.Distribution]:
    return {"rho": dist.Gamma(60.0, 10.0), "sigma": dist.Gamma(60.0, 50.0)}


def disc(size: int) -> dw.Grid:
    rows, columns = np.indices((size, size)) - (size - 1) / 2
    return dw.Grid((size, size), mask=np.hypot(rows, columns) < size / 2)


def cloudy(size: int) -> dw.Grid:
    scattered = np.random.default_rng(1).random((size, size)) > 0.03
    return dw.Grid((size, size), mask=clouds((size, size), 0.3) & scattered)


def clustered(count: int, side: float) -> dw.Points:
    """Half of the points are spread over a square, and half lie in twenty clusters."""
    generator = np.random.default_rng(1)
    places, centres, half = generator.random((count, 2)), generator.random((20, 2)), count // 2
    places[:half] = centres[np.arange(half) % 20] + 0.02 * generator.normal(size=(half, 2))
    return dw.Points(side * places, np.zeros(count))


def cloudy_stack(count: int, size: int) -> dw.Grid:
    """Replicates along the first axis, each with from 10% to 40% under clouds of its own."""
    shares = enumerate(np.linspace(0.1, 0.4, count))
    masks = np.stack([clouds((size, size), share, seed) for seed, share in shares])
    return dw.Grid(masks.shape, mask=masks)


def of_replicates(count: int, size: int) -> Study:
    """An exponential kernel for them all. Each has an unknown mean of its own."""
    title = f"exponential, {count} replicates of {size}², each under its own clouds"
    options = {"replicates": 0, "num_samples": 500, "num_warmup": 150}
    study = defaults(title, dw.Exponential, lambda: cloudy_stack(count, size), **options)
    return study._replace(num_replicates=200)


def heavy_tailed(grid: dw.Grid) -> Callable[[jax.Array, dw.Kernel], jax.Array]:
    """A moving average of Student t noise (6 degrees of freedom), with the kernel's covariance."""
    padded = tuple(3 * size for size in grid.shape)
    lags = np.stack(np.meshgrid(*(np.fft.fftfreq(m, 1 / m) for m in padded), indexing="ij"), -1)

    def moving_average(key: jax.Array, kernel: dw.Kernel) -> jax.Array:
        normal_key, uniform_key = jax.random.split(key)
        half_chi_squared = -jnp.log(jax.random.uniform(uniform_key, (3, *padded)).prod(0))
        noise = jax.random.normal(normal_key, padded) * jnp.sqrt(2 / half_chi_squared)
        amplitudes = jnp.sqrt(jnp.maximum(jnp.fft.rfftn(kernel(lags)).real, 0))
        field = jnp.fft.irfftn(amplitudes * jnp.fft.rfftn(noise), padded)
        return field[tuple(slice(size) for size in grid.shape)]

    return moving_average


def defaults(title: str, kernel: Callable, grid: Callable, **options: Any) -> Study:
    """`infer`'s defaults, but for two chains in place of four."""
    extra = options.pop("extra_prior", dict)

    def arguments() -> dict[str, Any]:
        prior = simulation_1_prior() | extra()
        return dict(kernel=kernel(), grid=grid(), prior=prior, num_chains=2, **options)

    return Study(title, 300, arguments)


def vague(title: str, kernel: Callable, size: int, priors: dict, **options: Any) -> Study:
    """`infer`'s defaults, with log-normal priors given by their medians and log sds."""

    def arguments() -> dict[str, Any]:
        spreads = {"sigma": (1.0, 0.5)} | priors
        prior = {name: dist.LogNormal(np.log(median), sd) for name, (median, sd) in spreads.items()}
        return dict(kernel=kernel(), grid=dw.Grid((size, size)), prior=prior, **options)

    return Study(title, 300, arguments)


def of_family(title: str, family: Any, places: Callable, mean: float = 0.0) -> Study:
    """An exponential latent field with this mean, and log-normal priors on its parameters."""

    def arguments() -> dict[str, Any]:
        prior = {"rho": dist.LogNormal(np.log(5), 0.5), "sigma": dist.LogNormal(0.0, 0.35)}
        prior |= dict.fromkeys(family.free, dist.LogNormal(0.0, 0.6))
        where = places()

        def shifted(key: jax.Array, kernel: dw.Kernel) -> jax.Array:
            return dw.simulate(kernel, where, key=key) + mean

        options = {"family": family, "num_chains": 2, "generator": shifted if mean else None}
        return dict(kernel=dw.Exponential(), grid=where, prior=prior, **options)

    return Study(title, 200, arguments)


def paper(
    title: str, count: int, grid: Callable, prior: Callable, nugget: float = 0.1, **options: Any
) -> Study:
    """The paper's method: a known mean, no taper and a random walk.

    The paper gives neither a nugget nor, for Simulations 1 and 3, the number of refits. The
    authors' coverage script has 0.1 and 100.
    """

    def arguments() -> dict[str, Any]:
        return dict(
            kernel=dw.SquaredExponential() + dw.Nugget(nugget),
            grid=grid(),
            prior=prior(),
            adjustment=("none", "C1", "C2"),
            trend=None,
            taper=None,
            num_simulations={"C2": 100},
            sampler="metropolis",
            num_chains=2,
            num_samples=2500,
            **options,
        )

    return Study(title, count, arguments)


def student(title: str, *, with_simulator: bool, rho: float | None = None) -> Study:
    def arguments() -> dict[str, Any]:
        grid = dw.Grid((48, 48))
        options = (
            {"simulator": heavy_tailed(grid), "num_simulations": 200} if with_simulator else {}
        )
        prior = {"sigma": dist.Gamma(10.0, 10.0)}
        prior = prior if rho else {"rho": dist.Gamma(20.0, 10.0)} | prior
        kernel, options = dw.Exponential(rho=rho), options | {"prewhiten": False}
        return dict(kernel=kernel, grid=grid, prior=prior, generator=heavy_tailed(grid), **options)

    return Study(title, 200, arguments)


def square(size: int) -> Callable[[], dw.Grid]:
    return lambda: dw.Grid((size, size))


def smooth() -> dw.Kernel:
    return dw.SquaredExponential() + dw.Nugget(1e-3)


def france_prior() -> dict[str, dist.Distribution]:
    return {"rho": dist.Gamma(120.0, 20.0), "sigma": dist.Gamma(50.0, 50.0)}


def pc_prior() -> dict[tuple[str, str], dist.Distribution]:
    return {("rho", "sigma"): dw.PCPrior(0.7, 1.0, 0.05, 0.05)}


def two_variables() -> dict[str, Any]:
    masks = clouds((64, 64), 0.3), stripes((64, 64))
    prior = {
        "rho": dist.Gamma(60.0, 10.0),
        "sigma_0": dist.Gamma(60.0, 50.0),
        "sigma_1": dist.Gamma(60.0, 2.0),
        "correlation_0_1": dist.Uniform(-0.95, 0.95),
    }
    grids = [dw.Grid((64, 64), mask=mask) for mask in masks]
    return {
        "kernel": dw.Coregional(dw.Exponential()),
        "grid": grids,
        "prior": prior,
        "num_chains": 2,
    }


def advected() -> dict[str, Any]:
    prior = {f"range_{axis}": dist.Gamma(60.0, 15.0) for axis in range(3)}
    prior |= {f"velocity_{axis}": dist.Normal(0.0, 1.0) for axis in range(2)}
    prior |= {"sigma": dist.Gamma(60.0, 50.0)}
    kernel = dw.Advected(dw.Anisotropic(dw.Exponential(), (None, None, None)))
    return {"kernel": kernel, "grid": dw.Grid((24, 32, 32)), "prior": prior, "num_chains": 2}


def with_errors(title: str, kernel: Callable, places: Callable, **options: Any) -> Study:
    """`defaults`, with errors from 0.15 to 1.5 that are uniform on a log scale.

    Half of their variation is a gradient across the map, and half is at random.
    """

    def data() -> dw.Field | dw.Points:
        own = places()
        across = own.coordinates[:, 0].reshape(own.shape)
        mixed = across / np.ptp(across) + np.random.default_rng(2).random(own.shape)
        shares = np.argsort(np.argsort(mixed, axis=None)).reshape(own.shape) / (mixed.size - 1)
        return own.with_errors(0.15 * 10**shares)

    return defaults(title, kernel, data, **options)._replace(num_replicates=200)


REPLICATES = {256: 250, 512: 250, 1024: 100}
STUDIES = {
    "default-matern-75": defaults(
        "Matérn, free ν, 75², quadratic trend",
        dw.Matern,
        square(75),
        trend=2,
        extra_prior=lambda: {"nu": dist.Gamma(20.0, 20.0)},
    ),
    "default-exponential-64": defaults("exponential, 64²", dw.Exponential, square(64)),
    "default-exponential-128": defaults("exponential, 128²", dw.Exponential, square(128)),
    "default-matern32-128": defaults("Matérn 3/2, 128²", lambda: dw.Matern(nu=1.5), square(128)),
    "default-smooth-disc": defaults("squared exponential, disc in 128²", smooth, lambda: disc(128)),
    "default-smooth-256": defaults("squared exponential, 256²", smooth, square(256)),
    "default-par": defaults(
        "exponential, PAR mask, unknown mean", dw.Exponential, lambda: dw.datasets.par().grid
    ),
    "default-series": defaults("exponential, 500 points", dw.Exponential, lambda: dw.Grid(500)),
    "default-cube": defaults("exponential, 24³", dw.Exponential, lambda: dw.Grid((24, 24, 24))),
    **{
        f"simulation1-{size}": paper(f"{size}²", count, square(size), simulation_1_prior)
        for size, count in REPLICATES.items()
    },
    "simulation2-france": paper("France, 500²", 250, dw.datasets.france, france_prior),
    **{
        f"simulation3-{size}": paper(
            f"{size}²",
            count,
            square(size),
            pc_prior,
            limits={"rho": (0, LONGEST_RHO_SHARE * size), "sigma": (SMALLEST_SIGMA, np.inf)},
        )
        for size, count in REPLICATES.items()
    },
    "student-gaussian": student("assumed Gaussian", with_simulator=False),
    "student-simulator": student("with the simulator", with_simulator=True),
    "no-nugget-128": paper("128², no nugget", 100, square(128), simulation_1_prior, nugget=0.0),
    "vague-long": vague(
        "exponential, long ranges, 75², quadratic trend",
        dw.Exponential,
        75,
        {"rho": (15, 0.5)},
        trend=2,
    ),
    "vague-short": vague("exponential, nearly white, 48²", dw.Exponential, 48, {"rho": (0.4, 0.8)}),
    "vague-untapered": vague(
        "exponential, 48², `taper=None`", dw.Exponential, 48, {"rho": (8, 0.5)}, taper=None
    ),
    "student-known-range-gaussian": student(
        "ρ known, assumed Gaussian", with_simulator=False, rho=2.0
    ),
    "student-known-range-simulator": student(
        "ρ known, with the simulator", with_simulator=True, rho=2.0
    ),
    "vague-nugget": vague(
        "exponential and a faint nugget, 64², `prewhiten=False`",
        lambda: dw.Exponential() + dw.Nugget(),
        64,
        {"rho": (5, 0.5), "nugget": (0.003, 1.5)},
        prewhiten=False,
    ),
    "default-cloudy": defaults(
        "Matérn, free ν near 1.5, 96², 30% in clouds and 3% at random",
        dw.Matern,
        lambda: cloudy(96),
        extra_prior=lambda: {"nu": dist.Gamma(30.0, 20.0)},
    ),
    "vecchia-half": defaults(
        "Matérn, free ν, 48², half missing at random",
        dw.Matern,
        lambda: dw.Grid((48, 48), mask=np.random.default_rng(1).random((48, 48)) > 0.5),
        extra_prior=lambda: {"nu": dist.Gamma(20.0, 20.0)},
    ),
    "vecchia-points": defaults(
        "Matérn 3/2 and a nugget, 2000 clustered points",
        lambda: dw.Matern(nu=1.5) + dw.Nugget(),
        lambda: clustered(2000, 100.0),
        extra_prior=lambda: {"nugget": dist.Gamma(20.0, 400.0)},
    ),
    "joint-two-masks": Study("two variables, 64², each with its own gaps", 300, two_variables),
    "joint-advected": Study("advected exponential, 24 × 32 × 32", 300, advected),
    "errors-grid": with_errors(
        "exponential, 64², 20% in clouds, debiased Whittle",
        dw.Exponential,
        lambda: dw.Field(np.zeros((64, 64)), mask=clouds((64, 64), 0.2)),
        likelihood="whittle",
    ),
    "errors-points": with_errors(
        "Matérn 3/2, 1000 clustered points, Vecchia",
        lambda: dw.Matern(nu=1.5),
        lambda: clustered(1000, 70.0),
    ),
    "family-presence": of_family("presence at 10%, logit, 36²", dw.Binomial(), square(36), -2.6),
    "family-poisson-1": of_family("Poisson, mean near 1, 30²", dw.Poisson(0.6), square(30)),
    "family-poisson-50": of_family(
        "Poisson, mean near 50, 700 clustered points", dw.Poisson(30), lambda: clustered(700, 40.0)
    ),
    "family-censored": of_family("half censored, 30²", dw.Censored(lower=0), square(30)),
    "vecchia-smooth": defaults(
        "Matérn 5/2 with a nugget of 1e-6, 1000 clustered points",
        lambda: dw.Matern(nu=2.5) + dw.Nugget(1e-6),
        lambda: clustered(1000, 20.0),
    ),
    "replicates-30-of-24": of_replicates(30, 24),
    "replicates-5-of-128": of_replicates(5, 128),
    "family-negative-binomial": of_family(
        "negative binomial, mean near 10, size near 1, 150 clustered points",
        dw.NegativeBinomial(6),
        lambda: clustered(150, 30.0),
    ),
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("patterns", nargs="*", default=["*"], metavar="PATTERN")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for pattern in arguments.patterns:
        names = fnmatch.filter(STUDIES, pattern) or parser.error(
            f"choose from {', '.join(STUDIES)}"
        )
        for name in names:
            started, study = time.perf_counter(), STUDIES[name]
            given, path = study.arguments(), FOLDER / f"{name}.jsonl"
            if not path.exists():
                begun = {name: {key: provenance()[key] for key in ("machine", "commit")}}
                known = json.loads(PROVENANCE.read_text()) | begun
                PROVENANCE.write_text(json.dumps(known, indent=1, sort_keys=True) + "\n")
            result = dw.calibrate(
                **given,
                num_replicates=study.num_replicates,
                key=(FIRST_KEY if given.keys() & {"taper", "prewhiten"} else FIRST_DEFAULT_KEY)
                + list(STUDIES).index(name),
                path=path,
            )
            print(f"\n{name} ({time.perf_counter() - started:.0f} s)\n{result}", flush=True)


if __name__ == "__main__":
    main()
