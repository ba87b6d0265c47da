"""Signs that the values are not Gaussian: outlying cells, a pile at one value, or strong skew."""

import numpy as np
from scipy.special import ndtri

from dwjax.diagnostics.mean_squares import Model
from dwjax.spectral.stencils import shifted

# A cell is outlying at so many robust sds from its neighbours, if those like it are few and yet
# hold this share of the squared differences.
_OUTLYING, _FEW, _FEW_SHARE, _TELLING_SHARE = 8.0, 5, 0.005, 0.1
_NAMED = 5
_PILE_SHARE, _PILE_OVER_NEXT = 0.05, 4
_STRONG_SKEW, _SIGNIFICANT = 1.0, 3.5


def outlying_cells(residuals: np.ndarray, mask: np.ndarray) -> list[str]:
    """Cells far from the mean of their neighbours. It needs no kernel, which they would distort."""
    steps = np.eye(mask.ndim, dtype=int)[np.array(mask.shape) > 1]
    offsets = tuple(map(tuple, np.concatenate([steps, -steps]).tolist()))
    counts = np.sum(list(shifted(mask, offsets)), axis=0) * mask
    gaps = np.where(
        counts > 0, residuals - sum(shifted(residuals, offsets)) / np.maximum(counts, 1), 0
    )
    # Beside a gap the slope does not cancel, so the yardstick there is a single step.
    pairs = zip(
        shifted(residuals, offsets[: len(steps)]), shifted(mask, offsets[: len(steps)]), strict=True
    )
    step = max(_robust_sd((residuals - other)[mask & present]) for other, present in pairs)
    surrounded = counts == len(offsets)
    inner = _robust_sd(gaps[surrounded]) if surrounded.sum() > mask.sum() / 10 else step
    if not min(step, inner) > 0:
        return []
    scores = np.abs(gaps) / np.where(surrounded, inner, step)
    far = scores > _OUTLYING
    if np.sum(scores[far] ** 2) <= _TELLING_SHARE * np.sum(scores**2):
        return []
    # An outlier drags its neighbours' scores up too.
    far &= np.abs(gaps) >= np.max(list(shifted(np.abs(gaps), offsets)), axis=0)
    if not 0 < far.sum() <= max(_FEW, _FEW_SHARE * mask.sum()):
        return []
    cells = [tuple(cell) for cell in np.argwhere(far)[np.argsort(-scores[far])][:_NAMED].tolist()]
    named, more = ", ".join(map(str, cells)), far.sum() - len(cells)
    subject = (
        f"The cell at {named} is"
        if len(cells) == 1
        else f"The cells at {named}{f' and {more} more' * bool(more)} are"
    )
    index = ", ".join(
        str(list(axis) if len(cells) > 1 else axis[0]) for axis in zip(*cells, strict=True)
    )
    return [
        f"{subject} outlying, by up to {scores.max():.0f} standard deviations, which distorts the "
        f"kernel: if that is an error, mask it with `values[{index}] = np.nan`."
    ]


def lopsided_values(values: np.ndarray, residuals: np.ndarray, model: Model) -> list[str]:
    """A pile or skew. Both arrays hold the observed cells alone."""
    for side, extreme in ((1, values.min()), (-1, values.max())):
        piled = values == extreme
        beside = np.count_nonzero(values == side * np.min(side * values[~piled]))
        if piled.mean() > _PILE_SHARE and piled.sum() > _PILE_OVER_NEXT * beside:
            return [
                f"{piled.mean():.0%} of the values are exactly {extreme:g}, as no Gaussian field "
                f"gives: mask them with `values[values == {extreme:g}] = np.nan` if they are not "
                'measurements, and otherwise pass `adjustment="robust"`.'
            ]
    centred = residuals - residuals.mean()
    skew = np.mean(centred * centred**2) / np.mean(centred**2) ** 1.5
    correlations = np.abs(model.covariances) / model.covariances.max()
    error = np.sqrt(6 * np.sum(correlations * correlations**2) / len(values))
    if abs(skew) < max(_STRONG_SKEW, _SIGNIFICANT * error):
        return []
    remedy = "np.log(values)" if values.min() > 0 else "np.sqrt(values - np.nanmin(values))"
    return [
        f"The values are strongly skewed (skewness {skew:.1f}), so a Gaussian field describes them "
        f"badly: fit `{remedy if skew > 0 else 'np.sqrt(np.nanmax(values) - values)'}` instead."
    ]


def _robust_sd(values: np.ndarray) -> float:
    """From a high quantile, since rounded or piled values can make the median zero."""
    return float(np.quantile(np.abs(values), 0.9) / ndtri(0.95)) if len(values) else 0.0
