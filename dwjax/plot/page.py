"""A posterior on one page."""

from typing import Any

from dwjax.data.replicates import Replicates
from dwjax.inference.checks.residuals import GoodnessOfFit
from dwjax.inference.posterior import Posterior
from dwjax.inference.summary import scalar_draws
from dwjax.kernels.parameters import variable_pairs
from dwjax.plot.coherences import coherence
from dwjax.plot.misfit import draw_quantile_residuals
from dwjax.plot.panels import add_panels, arrangement, literal
from dwjax.plot.posteriors import marginals
from dwjax.plot.predictions import as_shown
from dwjax.plot.spectra import field, residuals
from dwjax.spatial.replicated import one_replicate

_WIDTH = 8.27  # inches, the width of A4
_FONT_SIZE = 8  # points
_LINE_HEIGHT = 0.145  # inches for each line of the summary, in that font
_MAP_HEIGHT = 3.0  # inches for each row of maps
_MARGINAL_HEIGHT = 1.8  # inches for each row of marginals
_MOST_MARGINALS = 12  # three rows; more would make the page too long


def report(posterior: Posterior, *, test: GoodnessOfFit | None = None) -> Any:
    """A new figure with the summary and its warnings, the marginals, the data and the residuals.

    Several variables also get their coherence. Replicates get a map of the fullest, and no
    residuals. With a family, the residuals are those of each value predicted from the others.

    Args:
        posterior: What to report. Its first 12 parameters get a marginal.
        test: The result of `goodness_of_fit`, whose p-value then heads the residual spectrum.
    """
    import matplotlib.pyplot as plt

    if not isinstance(posterior, Posterior):
        raise TypeError(f"report takes a Posterior, not {type(posterior).__name__}.")
    summary, names = posterior.summary(), list(scalar_draws(posterior.draws))[:_MOST_MARGINALS]
    likelihood = posterior.fit.likelihood if posterior.fit else None
    count = len(likelihood.field.variables) if likelihood else 0
    spectral = likelihood is not None and not likelihood.is_exact and likelihood.field.gridded
    spectral &= not (likelihood and isinstance(likelihood.field, Replicates))
    pairs = len(variable_pairs(count))
    heights = [
        _LINE_HEIGHT * (summary.count("\n") + 3),
        _MARGINAL_HEIGHT * arrangement(len(names))[0],
        *[_MAP_HEIGHT * count] * (count > 0),
        *[_MAP_HEIGHT * arrangement(count + 1, 3)[0]] * spectral,
        *[_MAP_HEIGHT] * (posterior.family is not None),
        *[_MAP_HEIGHT * arrangement(max(pairs, 1), 3)[0]] * (pairs > 0),
    ]
    with plt.rc_context({"font.size": _FONT_SIZE}):
        figure = plt.figure(figsize=(_WIDTH, sum(heights)), layout="constrained")
        figure.get_layout_engine().set(w_pad=0.1)  # type: ignore[union-attr, call-arg]
        parts: Any = figure.subfigures(len(heights), height_ratios=heights)
        parts[0].text(0.08, 0.5, literal(summary), family="monospace", va="center", linespacing=1.2)
        marginals(posterior, names, axes=add_panels(parts[1], len(names)))
        if likelihood is not None:
            weights = getattr(likelihood, "taper_weights", None)
            taper = posterior.taper if weights is None else weights
            axes = parts[2].subplots(count, 2)
            shown = one_replicate(likelihood)
            field(as_shown(shown.field, shown.family), trend=shown.trend, taper=taper, axes=axes)
        if spectral:
            label = "Residual spectrum" + (f", p = {test.p_value:.2g}" if test else "")
            residuals({label: posterior}, axes=add_panels(parts[3], count + 1, 3))
        if posterior.fit and posterior.family:
            draw_quantile_residuals(parts[-1], posterior.fit)
        if pairs:
            coherence(posterior, axes=add_panels(parts[-1], pairs, 3))
    return figure
