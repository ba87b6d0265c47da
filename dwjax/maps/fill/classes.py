"""Rasters whose numbers are codes of classes, such as land cover, and so cannot be averaged."""

import numpy as np

from dwjax._runtime.remedies import remedy
from dwjax.data.field import Field
from dwjax.data.points import Points
from dwjax.inference.checks.values import is_presence

_FEW_CODES = 10  # Up to this many whole numbers in patches are taken for classes,
_MOST_CODES = 256  # and up to this many, which a byte holds, if their changes often skip a code.
_PATCHY = 0.5  # Cohen's kappa: how much more often than by chance two adjacent cells agree
_JUMPS = 0.25  # the share of the changes between adjacent cells that skip over a code


def class_warnings(data: Field | Points) -> list[str]:
    """A warning if the values look like classes. If a colour table says so, it is an error.

    Values of just 0 and 1 pass, because their average is a probability.
    """
    values = data.values[data.mask]
    if not data.gridded or np.any(values != np.rint(values)) or is_presence(values):
        return []
    if data.labels is not None and data.labels.has_colour_table:
        raise colour_table_error()
    codes, counts = np.unique(values, return_counts=True)
    if not 1 < len(codes) <= _MOST_CODES:
        return []
    ranks = np.where(data.mask, np.searchsorted(codes, data.values), np.nan)
    steps = np.concatenate([np.diff(ranks, axis=axis).ravel() for axis in range(ranks.ndim)])
    steps, chance = np.abs(steps[~np.isnan(steps)]), np.sum((counts / len(values)) ** 2)
    if not len(steps) or np.mean(steps == 0) < chance + _PATCHY * (1 - chance):
        return []
    # A smooth quantity that was rounded has patches too, but it changes by one level at a time.
    if len(codes) > _FEW_CODES and np.sum(steps > 1) <= _JUMPS * np.sum(steps > 0):
        return []
    return [
        f"The values are {len(codes)} whole numbers in patches, as in a raster of classes. They "
        f"are being averaged as numbers, which for classes means nothing. {_advice()}"
    ]


def colour_table_error() -> ValueError:
    """The refusal of a raster that has a colour table."""
    return ValueError(
        "This raster has a colour table, so its values are codes of classes, and an average of "
        f"codes means nothing. {_advice()}"
    )


def _advice() -> str:
    insist = remedy("`as_numbers=True`", shell="`--as-numbers`")
    return (
        "For the chance of one class, fill a map that is 1 in that class and 0 in the others. If "
        f"the values are quantities after all, pass {insist}."
    )
