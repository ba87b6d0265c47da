"""The README's picture: three posteriors of one simulated field, and a real scene, filled.

python -m benchmarks.evidence.picture
"""

import jax
import matplotlib.pyplot as plt
import numpy as np
from scipy.stats import gaussian_kde

import dwjax as dw
from benchmarks.harness import FIGURES
from benchmarks.masks import clouds

jax.config.update("jax_enable_x64", True)

TRUTH, KERNEL, SHAPE = dw.Matern(4.0, 1.0, 1.5), dw.Matern(nu=1.5), (40, 40)
values = dw.simulate(TRUTH, dw.Grid(SHAPE, mask=clouds(SHAPE, 0.25)), key=0)
posteriors = {
    "unadjusted": (dw.sample(dw.fit(dw.DebiasedWhittle(values), KERNEL)), "C3"),
    "adjusted": (dw.infer(values, KERNEL), "C0"),
    "exact": (dw.sample(dw.fit(dw.Gaussian(values), KERNEL)), "0.3"),
}
scene = dw.datasets.par()
filled = dw.fill(scene, region=~dw.datasets.par_land())

figure, (left, *maps) = plt.subplots(1, 3, figsize=(11, 3.3), layout="constrained")
amplitudes = np.linspace(0.5, 1.6, 300)
for label, (posterior, colour) in posteriors.items():
    density = gaussian_kde(np.ravel(posterior.draws["sigma"]), 0.35)(amplitudes)
    left.plot(amplitudes, density, color=colour, label=label)
    left.fill_between(amplitudes, density, color=colour, alpha=0.12)
left.axvline(TRUTH.sigma, color="black", linestyle=":", label="truth")
left.set(title="Posteriors for a simulated cloudy field", xlabel="σ", yticks=[], ylim=0)
left.spines[["left", "top", "right"]].set_visible(False)
left.legend(frameon=False)

low, high = np.nanquantile(scene.values, [0.005, 0.995])
images = {"A MODIS scene with a gap": scene.values, "The same, filled": filled.mean}
for ax, (title, image) in zip(maps, images.items(), strict=True):
    ax.imshow(image, vmin=low, vmax=high)
    ax.set(title=title, xticks=[], yticks=[], facecolor="0.85")
figure.savefig(FIGURES / "readme.png", dpi=110)
