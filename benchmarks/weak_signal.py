"""The true spread of Vecchia's estimates over the sd that it reports, as the nugget grows.

    python -m benchmarks.weak_signal [linearised] [fitted]

The 3000 points are spread at random over a square of side 100, and σ is 1.

- `linearised` takes the spread from the scores of 1500 exact simulations at the truth, which makes
  it good to 2%. The mean is known.
- `fitted` takes it from the estimates for 100 fields, which makes it good to 7%, and the reported
  sd from the posteriors of the first 14, under the default priors. The mean is unknown.
"""

import warnings

import jax
import numpy as np

import dwjax as dw
from benchmarks.harness import report, run_parts
from benchmarks.replicates import replicates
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
FITTED, POSTERIORS = 100, 14


def triple(name: str) -> str:
    return ", ".join(f"{{{name}[{i}]:.2f}}" for i in range(3))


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
    columns = {"kernel": "{kernel}", "nugget": "{nugget:g}", "probes": "{probes}"}
    columns |= {"with J = H: ρ, σ, nugget": triple("naive"), "as reported": triple("reported")}
    report(rows, columns, "weak_signal")


def fitted() -> None:
    kernel, truth = dw.Exponential() + dw.Nugget(), np.log([10.0, 1.0, 4.0])
    fields = dw.simulate(ParameterSpace(kernel).kernel(truth), PLACES, key=KEY - 1, num=FITTED)

    def fit(index: int) -> dw.Fit:
        return dw.fit(dw.Vecchia(PLACES.with_values(fields[index])), kernel)

    def posterior(index: int) -> dict[str, np.ndarray]:
        adjustment = dw.adjust(fit(index), key=index)
        draws = dw.sample(adjustment, key=index, num_chains=1).draws
        variances = np.diag(adjustment.fit.covariance), np.diag(adjustment.covariance)
        sds = [np.log(draws[name]).std() for name in adjustment.fit.params]
        return {"sds": np.array([*np.sqrt(variances), sds])}

    estimates = replicates("weak-estimates", FITTED, lambda index: {"log": fit(index).vector})[
        "log"
    ]
    sds = np.median(replicates("weak-posteriors", POSTERIORS, posterior)["sds"], axis=0)
    spread = estimates.std(0, ddof=1)
    rows = [
        {"what": f"the spread over the median sd from {name}", "values": spread / sd}
        for name, sd in zip(("H", "the adjustment's G", "the posterior"), sds, strict=True)
    ]
    rows.append(
        {"what": "the bias over the spread", "values": (estimates.mean(0) - truth) / spread}
    )
    report(rows, {"of the log estimates": "{what}", "ρ, σ, nugget": triple("values")}, None)


if __name__ == "__main__":
    warnings.simplefilter("ignore", dw.DwjaxWarning)
    run_parts(__doc__, linearised, fitted)
