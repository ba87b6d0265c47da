"""Marginal posterior densities, overlaid."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from dwjax.inference.posterior import Posterior
from dwjax.inference.summary import parameter_units, scalar_draws
from dwjax.plot.panels import chosen_names, labelled, legend, panels, with_units

# A density is drawn between these quantiles, so that a few far draws cannot stretch the axis.
_TAILS = (0.001, 0.999)
# A positive parameter that spans a larger factor gets a log axis. A linear one is easier to read,
# but would squeeze most of the density against zero.
_WIDEST_LINEAR_RATIO = 10.0


def marginals(
    posteriors: Posterior | Mapping[str, Posterior],
    names: str | Sequence[str] | None = None,
    *,
    truth: Mapping[str, float] | None = None,
    axes: Any = None,
) -> np.ndarray:
    """Kernel density estimates, with central 95% intervals shaded: a panel per parameter.

    A positive parameter that spans more than a factor of 10 gets a logarithmic axis.

    Args:
        posteriors: One posterior, or a mapping from labels to several.
        names: The parameters to show. By default all.
        truth: Values to mark, by name.
        axes: One for each parameter. By default a new figure is made.
    """
    posteriors = labelled(posteriors, "")
    if not all(isinstance(posterior, Posterior) for posterior in posteriors.values()):
        raise TypeError(
            'marginals takes a Posterior, or several as in {"C1": first, "C2": second}.'
        )
    draws = {label: scalar_draws(posterior.draws) for label, posterior in posteriors.items()}
    names = chosen_names(draws.values(), names)
    if truth:
        chosen_names(draws.values(), list(truth))
    units = [parameter_units(posterior.fit) for posterior in posteriors.values() if posterior.fit]
    axes = panels(axes, len(names), (3.4, 2.8))
    entries = {}
    for ax, name in zip(axes, names, strict=True):
        low, high = np.quantile(
            np.hstack([d[name].ravel() for d in draws.values() if name in d]) * 1.0, _TAILS
        )
        logarithmic = low > 0 and high > _WIDEST_LINEAR_RATIO * low
        if logarithmic:
            _use_log_axis(ax, high / low)
        for colour, (label, scalars) in enumerate(draws.items()):
            if name in scalars:
                entries[label] = _density(
                    ax, scalars[name].ravel() * 1.0, logarithmic, f"C{colour}"
                )
        if truth and name in truth:
            entries["truth"] = ax.axvline(truth[name], color="black", linestyle=":")
        distinct_units = dict.fromkeys(by_name[name] for by_name in units if by_name.get(name))
        ax.set_xlabel(with_units(name, " or ".join(map(str, distinct_units))))
        ax.set(ylim=(0, None), yticks=[])
        ax.set(ylabel="density of the log" if logarithmic else "density")
        ax.spines[["top", "right"]].set_visible(False)
    entries.pop("", None)
    if entries:
        legend(axes[0], entries, handlelength=1.2)
    return axes


def _use_log_axis(ax: Any, ratio: float) -> None:
    from matplotlib import ticker

    ax.set_xscale("log")
    if ratio < 300:  # too few powers of ten to read the scale from
        ax.xaxis.set_major_locator(ticker.LogLocator(subs=(1, 3)))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def _density(ax: Any, draws: np.ndarray, logarithmic: bool, colour: str) -> Any:
    """Draw a kernel density estimate with its central 95% interval shaded, and give its line."""
    from scipy.stats import gaussian_kde

    if logarithmic:
        draws = np.log(draws[draws > 0])
    restore = np.exp if logarithmic else np.asarray
    low, high = np.quantile(draws, _TAILS)
    if low == high:
        return ax.axvline(restore(low), color=colour)
    # The bandwidth follows the quartiles, so that a few far draws cannot flatten the curve.
    robust = np.ptp(np.quantile(draws, (0.25, 0.75))) / 1.349 / draws.std()
    density = gaussian_kde(draws, min(robust or 1, 1) * len(draws) ** -0.2)
    inside = np.linspace(np.quantile(draws, 0.025), np.quantile(draws, 0.975), 100)
    ax.fill_between(restore(inside), density(inside), color=colour, alpha=0.2, linewidth=0)
    points = np.linspace(low, high, 300)
    return ax.plot(restore(points), density(points), color=colour)[0]
