"""How often `infer`'s checks warn at scattered points: of right models, and of each defect.

    python -m benchmarks.calibration.point_checks [right] [defects]

Every field has new places, uniform in a square of side 100 or, for every other field, with half of
them in tight clusters. The fits are Vecchia's, as in `infer`.
"""

from collections.abc import Callable, Iterator

import numpy as np

import dwjax as dw
from benchmarks.harness import report, run_parts
from dwjax._runtime.compilation import repeated
from dwjax.inference.checks.checks import check_fit
from dwjax.inference.fit import fit_quietly

Covariance = Callable[[np.ndarray], np.ndarray]


def matern(rho: float, sigma: float, nu: float, stretch: float = 1.0) -> Covariance:
    """With a range `stretch` times as long along the direction at 30° as across it."""
    along, across = np.array([[3**0.5, 1], [-1, 3**0.5]]) / 2

    def covariance(lags: np.ndarray) -> np.ndarray:
        z = (2 * nu) ** 0.5 / rho * np.hypot(lags @ along / stretch, lags @ across)
        polynomial = {0.5: 1, 1.5: 1 + z, 2.5: 1 + z + z**2 / 3}[nu]
        return sigma**2 * polynomial * np.exp(-z)

    return covariance


ROUGH, SMOOTH = matern(30, 2, 0.5), matern(20, 2, 2.5)
EXPONENTIAL, MATERN = dw.Exponential() + dw.Nugget(), dw.Matern() + dw.Nugget()


def slipped_decimal(values: np.ndarray) -> np.ndarray:
    values = values + 12
    values[7] /= 10
    return values


# The covariance, the nugget, what is done to the values, and the kernel that is fitted.
RIGHT = {
    "rough": (ROUGH, 0.1, np.asarray, EXPONENTIAL),
    "smooth": (SMOOTH, 0.001, np.asarray, MATERN),
    "noisy": (matern(10, 1, 0.5), 1.0, np.asarray, EXPONENTIAL),
}
SHORT, LONG = matern(3, 1, 2.5), matern(50, 4, 2.5)
DEFECTS = {
    "one value a tenth of what it was": (r"index 7 ", ROUGH, 0.1, slipped_decimal, EXPONENTIAL),
    "log-normal": ("skewed", matern(10, 1, 0.5), 0.1, np.exp, EXPONENTIAL),
    "ranges of 40 and 10": ("anisotropic", matern(10, 2, 1.5, 4), 0.1, np.asarray, MATERN),
    "ranges of 3 and 50": (
        "second scale",
        lambda lags: SHORT(lags) + LONG(lags),
        0.001,
        np.asarray,
        MATERN,
    ),
}
FINDINGS = ("outlying", "skewed", "anisotropic", "second scale")


def warnings_of(
    size: int,
    count: int,
    covariance: Covariance,
    nugget: float,
    change: Callable,
    kernel: dw.Kernel,
) -> Iterator[str]:
    """For each of `count` fields of `size` points, all that the checks say."""
    if size < 30:  # `fit` takes five points for each parameter, so these two are given
        kernel = (dw.Matern(nu=2.5) if kernel is MATERN else dw.Exponential()) + dw.Nugget(nugget)
    for seed in range(count):
        generator = np.random.default_rng([size, seed, round(1000 * nugget)])
        places = generator.uniform(0, 100, (size, 2))
        if seed % 2:
            centres = places[generator.integers(max(size // 20, 2), size=size // 2)]
            places[-len(centres) :] = centres + generator.normal(0, 2, centres.shape)
        matrix = covariance(places[:, None] - places) + nugget * np.eye(size)
        values = change(np.linalg.cholesky(matrix) @ generator.normal(size=size))
        fit = fit_quietly(dw.Vecchia(dw.Points(places, values)), kernel, None)
        yield " ".join(check_fit(fit, robust=False)[0])


def right() -> None:
    rows = []
    for size, count in {15: 100, 30: 100, 60: 100, 200: 50, 1000: 14, 3000: 6}.items():
        said = {name: list(warnings_of(size, count, *case)) for name, case in RIGHT.items()}
        row = {"points": size, "count": count} | {n: sum(map(bool, s)) for n, s in said.items()}
        every = [text for own in said.values() for text in own]
        rows.append(row | {word: sum(word in text for text in every) for word in FINDINGS})
    report(rows, "point_checks")


def defects() -> None:
    rows = []
    for size, count in {30: 20, 60: 20, 200: 20, 1000: 4}.items():
        row = {"points": size, "count": count}
        for name, (word, *case) in DEFECTS.items():
            row[name] = sum(word in text for text in warnings_of(size, count, *case))
        rows.append(row)
    report(rows, "point_defects")


if __name__ == "__main__":
    with repeated(1000):  # so that the programs are optimised for many fits
        run_parts(__doc__, right, defects)
