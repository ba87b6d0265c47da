"""The comparisons of posteriors and fits that are not coverage studies.

python -m benchmarks.calibration.comparisons [paper] [detrending] [fit_test]
"""

import argparse
import warnings

import jax
import numpy as np
from scipy import stats

import dwjax as dw
from benchmarks.harness import FIGURES, report
from dwjax.inference.calibration import median_with_error
from dwjax.inference.infer import Pipeline


def paper() -> None:
    """The paper's 64² example. The exact likelihood needs a nugget, and gets the studies' 0.1."""
    truth, nugget = {"rho": 10.0, "sigma": 1.0}, dw.Nugget(0.1)
    kernel = dw.SquaredExponential() + nugget
    values = dw.simulate(dw.SquaredExponential(**truth) + nugget, dw.Grid((64, 64)), key=0)
    kinds = {
        "exact Gaussian": dw.Gaussian,
        "standard Whittle": dw.Whittle,
        "debiased Whittle": dw.DebiasedWhittle,
    }
    fits = {label: dw.fit(kind(values, trend=None), kernel) for label, kind in kinds.items()}
    posteriors = {label: dw.sample(fit) for label, fit in fits.items()}
    posteriors["debiased, C1"] = dw.sample(dw.adjust(fits["debiased Whittle"], "C1"))
    posteriors["dwjax's defaults"] = dw.infer(values, kernel, trend=None, prewhiten=False)
    axes = np.ravel(dw.plot.marginals(posteriors, truth=truth))
    axes[0].figure.savefig(FIGURES / "exact_64.png", dpi=100)
    cell = "{mean:.2f} ({lower:.2f} to {upper:.2f})"
    rows = [
        {"posterior": label} | {name: cell.format(**row) for name, row in p.summary().table.items()}
        for label, p in posteriors.items()
    ]
    report(rows, "exact_64")


def detrending() -> None:
    """The error of log ρ̂ on 75², with ρ = 15 and a quadratic trend, over 1000 fields."""
    fields = dw.simulate(dw.Exponential(15.0, 1.0), dw.Grid((75, 75)), key=0, num=1000)
    kernel = dw.Exponential()
    estimators = {
        "the paper's: detrended, then `trend=None, taper=None`": lambda x, key: dw.fit(
            dw.DebiasedWhittle(dw.Field(x).detrend(2), trend=None), kernel
        ),
        "`trend=2, taper=None`": lambda x, key: dw.fit(dw.DebiasedWhittle(x, trend=2), kernel),
        "`trend=2, prewhiten=False`, which chooses a taper": lambda x, key: Pipeline(
            kernel, None, trend=2, prewhiten=False
        ).fit(dw.Field(x), jax.random.key(key)),
    }
    rows = []
    for label, estimate in estimators.items():
        fits = (estimate(values, key) for key, values in enumerate(fields))
        ranges, stopped = np.transpose(
            [(fit.params["rho"], bool(fit.at_boundary) or not fit.converged) for fit in fits]
        )
        median, error = median_with_error(np.log(ranges / 15))
        row = {"likelihood": label, "median": median, "error": error}
        rows.append(row | {"stopped": int(stopped.sum())})
    report(rows, "detrending")


def fit_test() -> None:
    """How often the test of fit rejects an exponential kernel at the 5% level, on 48²."""
    rows = []
    for truth, count in [(dw.Exponential(4.0, 1.0), 300), (dw.Matern(4.0, 1.0, 1.0), 30)]:
        fields = dw.simulate(truth, dw.Grid((48, 48)), key=0, num=count)
        fits = (dw.fit(dw.DebiasedWhittle(values), dw.Exponential()) for values in fields)
        p_values = np.array(
            [
                dw.goodness_of_fit(fit, key=i, num_simulations=99).p_value
                for i, fit in enumerate(fits)
            ]
        )
        interval = stats.binomtest(int(np.sum(p_values <= 0.05)), count).proportion_ci()
        rows.append(
            {
                "truth": repr(truth),
                "count": count,
                "rate": np.mean(p_values <= 0.05),
                "interval": list(interval),
            }
        )
    report(rows, "fit_test")


PARTS = {part.__name__: part for part in (paper, detrending, fit_test)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("parts", nargs="*", metavar="PART")
    chosen = parser.parse_args().parts or list(PARTS)
    if unknown := set(chosen) - set(PARTS):
        parser.error(f"unknown part {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("once", dw.DwjaxWarning)
    for name in chosen:
        print(f"\n{PARTS[name].__doc__}\n", flush=True)
        PARTS[name]()
