"""Standard deviations that are steadied by the neighbouring windows.

The relative sd of a range or an amplitude grows about in proportion to the range. A window that
underestimates the range therefore also understates its own error, and the standardised errors lean
below zero although the estimates do not. The neighbouring windows have independent errors, so
their relative sds are free of that tie.
"""

import itertools

import numpy as np

from dwjax.workflows.window_layout import WindowLayout

_AGREEMENT = 2.0  # standard errors


def pooled_relative_sds(
    relative: np.ndarray, chosen: np.ndarray, counts: np.ndarray, layout: WindowLayout
) -> np.ndarray:
    """The median over a window and those that adjoin it, wherever its own sd agrees with that.

    Where it does not agree, the field has changed, and the window keeps its own.

    Args:
        relative: A row for each window, and a column for each range or amplitude.
        chosen: True for the windows that take part. The result has a row for each of those.
        counts: Each window's observed cells. An sd is taken to fall as their square root.
        layout: The windows. Those that overlap share their errors, and so are passed over.
    """
    if not (own := relative[chosen]).size:
        return own
    roots, apart = np.sqrt(counts[chosen, None]), -(-np.array(layout.size) // layout.step)
    maps = np.full((*(layout.shape + 2 * apart), own.shape[1]), np.nan)
    places = np.argwhere(chosen.reshape(layout.shape)) + apart
    maps[*places.T] = np.log(own * roots)
    moves = itertools.product((-1, 0, 1), repeat=len(apart))
    around = [maps[*(places + apart * move).T] for move in moves]
    pooled = np.exp(np.nanmedian(around, axis=0)) / roots
    # By that same proportion, the log of an sd is as uncertain as the log of the range.
    agrees = np.abs(np.log(own / pooled)) < _AGREEMENT * pooled.max(axis=1, keepdims=True)
    return np.where(agrees, pooled, own)
