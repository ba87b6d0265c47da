"""The true spread of Vecchia's estimates over the sd that it reports, as the nugget grows.

    python -m benchmarks.calibration.weak_signal

The 3000 points are spread at random over a square of side 100, σ is 1, and the mean is known. The
spread comes from the scores of 1500 exact simulations at the truth, which makes it good to 2%.
"""

import warnings

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import report, run_parts
from dwjax.inference.adjust.score_covariance import Meter
from dwjax.kernels.space import ParameterSpace
from dwjax.spatial.matrices import inverse

PLACES = dw.Points(100 * np.random.default_rng(1).random((3000, 2)), np.arange(3000.0))
KEY = 6000  # the method was settled on keys below 1000
SETTINGS = [  # the signal, its range and the nugget
    *((dw.Exponential(), 10.0, nugget) for nugget in (0.1, 0.25, 1.0, 4.0)),
    *((dw.Exponential(), 30.0, nugget) for nugget in (0.05, 4.0)),
    *((dw.SquaredExponential(), 5.0, nugget) for nugget in (1e-6, 1e-3, 4.0)),
    *((dw.Matern(nu=2.5), 30.0, nugget) for nugget in (1e-6, 4.0)),
]


def linearised() -> None:
    likelihood, rows = dw.Vecchia(PLACES, trend=None), []
    for index, (signal, rho, nugget) in enumerate(SETTINGS):
        meter = Meter(likelihood, ParameterSpace(signal + dw.Nugget()), jax.random.key(KEY + index))
        truth = np.log([rho, 1.0, nugget])
        reported, true = (
            meter(truth),
            np.diag(meter._replace(num_simulations=1500)(truth).covariance),
        )
        naive = inverse(reported.scoring.information)
        rows.append(
            {
                "kernel": f"{signal!r}, ρ = {rho:g}",
                "nugget": nugget,
                "probes": reported.estimate.draws,
                "naive": np.sqrt(true / np.diag(naive)).tolist(),
                "reported": np.sqrt(true / np.diag(reported.covariance)).tolist(),
            }
        )
    report(rows, "weak_signal")


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, linearised)
