"""How closely several variables agree, from the largest scales to the smallest."""

import numpy as np

from dwjax.data.fields import Fields
from dwjax.inference.checks.coherence import coherence as ring_coherence
from dwjax.inference.fit import Fit
from dwjax.inference.posterior import Posterior
from dwjax.kernels.parameters import variable_pairs
from dwjax.plot.panels import GivenAxes, legend, literal, panels
from dwjax.whittle.likelihood import DebiasedWhittle


def coherence(source: Fields | Fit | Posterior, *, axes: GivenAxes = None) -> np.ndarray:
    """For each pair of variables, their correlation at each frequency, and the model's.

    This is the real part of the coherence, averaged over rings of frequency, so it keeps its sign.
    The model's line allows for the gaps, as the likelihood does.

    Args:
        source: `Fields`, or a fit or a posterior from them.
        axes: One for each pair. By default a new figure is made.
    """
    fit = source.fit if isinstance(source, Posterior) else source
    likelihood = fit.likelihood if isinstance(fit, Fit) else None
    fields = likelihood.field if likelihood else source
    if not isinstance(fields, Fields):
        raise TypeError("coherence takes Fields, or a fit or a posterior from them.")
    if not isinstance(likelihood, DebiasedWhittle):
        trend = likelihood.detrended.named_trend if likelihood else 0
        likelihood = DebiasedWhittle(fields, trend=trend, prewhiten=True)
    found = ring_coherence(likelihood, getattr(source, "kernel", None))

    pairs = variable_pairs(len(fields))
    axes = panels(axes, len(pairs), (4.6, 3.4), most_columns=3)
    for ax, (i, j) in zip(axes, pairs, strict=True):
        entries = {"data": ax.plot(found.cycles, found.observed[:, i, j], "o", ms=3, color="k")[0]}
        if found.expected is not None:
            entries["model"] = ax.plot(found.cycles, found.expected[:, i, j], color="C3")[0]
        ax.set(xscale="log", xlabel="frequency (cycles / cell)", ylabel="coherence")
        ax.set_title(literal(f"{fields.names[i]} and {fields.names[j]}"))
        legend(ax, entries)
    return axes
