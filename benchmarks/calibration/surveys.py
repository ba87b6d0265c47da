"""Surveys of counts at 100 sites: how often a family is warned of, and how near its means are.

python -m benchmarks.calibration.surveys [checks] [means]
"""

from collections.abc import Callable

import numpy as np

import dwjax as dw
from benchmarks.harness import report, run_parts
from dwjax._runtime.checks import withholding_warnings
from dwjax.response.family import Family

SITES, TARGETS, SURVEYS = 100, 200, 20
KERNEL = dw.Exponential(5.0, 0.7)
Source = Callable[[np.ndarray, np.random.Generator], np.ndarray]


def with_extra_zeros(latent: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    return generator.poisson(np.exp(latent) / 0.6) * (generator.random(len(latent)) > 0.4)


def with_noise(sd: float) -> Source:
    return lambda latent, generator: generator.poisson(np.exp(generator.normal(latent, sd)))


# Each of these has the mean exp(latent).
OVERDISPERSED: dict[str, Source] = {
    "40% extra zeros": with_extra_zeros,
    "negative binomial of size 0.5": dw.NegativeBinomial(size=0.5).simulate,
}
RIGHT: dict[str, tuple[Source, Family, float]] = {
    "Poisson, mean near 1": (dw.Poisson().simulate, dw.Poisson(), 0.0),
    "Poisson, mean near 13": (dw.Poisson().simulate, dw.Poisson(), 2.3),
    "Poisson, with a nugget of sd 0.7": (with_noise(0.7), dw.Poisson(), 2.3),
    "Poisson, with a nugget of sd 1.5": (with_noise(1.5), dw.Poisson(), 2.3),
    "negative binomial of size 0.5": (
        OVERDISPERSED["negative binomial of size 0.5"],
        dw.NegativeBinomial(),
        2.3,
    ),
    "binomial, 20 trials": (dw.Binomial(20).simulate, dw.Binomial(20), -1.0),
    "a third censored": (dw.Censored(lower=0).simulate, dw.Censored(lower=0), 0.3),
}


def survey(source: Source, seed: int, level: float = 2.3) -> tuple[dw.Points, dw.Points]:
    """The values at the sites, and the true means at other places in the same square."""
    generator = np.random.default_rng(seed)
    places = generator.uniform(0, 20, (SITES + TARGETS, 2))
    latent = level + np.asarray(dw.simulate(KERNEL, dw.Points(places, 0 * places[:, 0]), key=seed))
    values = source(latent[:SITES], generator)
    return dw.Points(places[:SITES], values), dw.Points(places[SITES:], np.exp(latent[SITES:]))


def filled(data: dw.Points, at: dw.Points, family: Family) -> dw.Prediction:
    with withholding_warnings():
        return dw.fill(data, at=at, family=family, transform=None, num_draws=0)


def checks() -> None:
    """The thresholds of the check were settled on seeds below 1000."""
    wrong = {name: (source, dw.Poisson(), 2.3) for name, source in OVERDISPERSED.items()}
    rows = []
    for is_right, cases in ((False, wrong), (True, RIGHT)):
        for name, (source, family, level) in cases.items():
            seeds = 1000 + 100 * len(rows) + np.arange(SURVEYS)
            results = [filled(*survey(source, seed, level), family) for seed in seeds.tolist()]
            warned = sum("do not fit" in " ".join(result.warnings) for result in results)
            row = {"values": name, "family": type(family).__name__, "right": is_right}
            rows.append(row | {"warned": warned, "surveys": SURVEYS})
            report(rows, "surveys_checks")


def means() -> None:
    """The average over the square, against the truth's."""
    rows = []
    for name, source in OVERDISPERSED.items():
        ratios, held = [], 0
        for seed in range(2000, 2000 + SURVEYS):
            data, truth = survey(source, seed)
            with withholding_warnings():
                result = filled(data, truth, dw.NegativeBinomial())
                average = result.average(np.ones(TARGETS, bool), accuracy=0.05)
            ratios.append(average.mean / truth.values.mean())
            held += bool(average.lower < truth.values.mean() < average.upper)
        row = {"values": name, "ratio": np.mean(ratios), "held": held, "surveys": SURVEYS}
        rows.append(row | {"miss": np.mean(np.abs(np.subtract(ratios, 1)))})
    report(rows, "surveys_means")


if __name__ == "__main__":
    run_parts(__doc__, checks, means)
