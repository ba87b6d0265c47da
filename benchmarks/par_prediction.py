"""The paper's three posterior predictive draws of the cloud-covered PAR cells.

    python -m benchmarks.par_prediction

The model is the paper's: the mean removed, an exponential kernel with a nugget of 0.001, the
penalised complexity prior and the C1 adjustment. Each draw has its own draw of the parameters.
"""

from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np

import dwjax as dw
from benchmarks.harness import report

FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "par_draws.png"
COLUMNS = {
    "cloud cells": "{cells}",
    "median ρ": "{rho:.1f}",
    "median σ": "{sigma:.2f}",
    "sd in the cloud": "{least_sd:.1f} to {largest_sd:.1f}",
    "iterations": "{iterations}",
}


def draw_figure(field: dw.Field, draws: np.ndarray, cloud: np.ndarray) -> None:
    figure, axes = plt.subplots(2, 2, figsize=(8, 6.2), layout="constrained")
    panels = {"Data: cloud in black, land in white": field.values}
    panels |= {f"Draw {number}": draw for number, draw in enumerate(draws, 1)}
    low, high = np.nanquantile(draws, [0.001, 0.999])
    for ax, (title, values) in zip(axes.flat, panels.items(), strict=True):
        ax.imshow(cloud, cmap="gray_r", interpolation="nearest")
        image = ax.imshow(values, vmin=low, vmax=high, cmap="viridis", interpolation="nearest")
        if values is not field.values:
            ax.contour(cloud, [0.5], colors="black", linewidths=0.6)
        ax.set(title=title, xticks=[], yticks=[])
    figure.colorbar(image, ax=axes, shrink=0.7, extend="both", label="PAR")
    FIGURE.parent.mkdir(exist_ok=True)
    figure.savefig(FIGURE, dpi=110)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    field, land = dw.datasets.par(), dw.datasets.par_land()
    cloud = ~field.grid.mask & ~land
    likelihood = dw.DebiasedWhittle(field.detrend(0), trend=None)
    fit = dw.fit(likelihood, dw.Exponential() + dw.Nugget(1e-3))
    prior = {("rho", "sigma"): dw.PCPrior(0.7, 1.0, 0.05, 0.05)}
    posterior = dw.sample(dw.adjust(fit, "C1"), prior)
    prediction = dw.predict(field, posterior, trend=0, region=~land, num_draws=3)

    draw_figure(field, prediction.draws, cloud)
    row = {name: float(np.median(draws)) for name, draws in posterior.draws.items()}
    row |= {"least_sd": prediction.sd[cloud].min(), "largest_sd": prediction.sd[cloud].max()}
    row |= {"cells": int(cloud.sum()), "iterations": prediction.iterations}
    report([row], COLUMNS, save_as="par_prediction")


if __name__ == "__main__":
    main()
