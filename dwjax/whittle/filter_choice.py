"""Choose the prewhitening filters and their weights, by a rule in closed form.

The likelihood is a weighted sum ℓ = Σ w_k ℓ_k, whose parts k are the Whittle likelihoods of the raw
field and of filtered versions of it. A filter is worth more the whiter it leaves the field, and
less the more cells it loses beside gaps and edges. If it keeps the share s of the observed cells,
and leaves the share v of the variance, its weight is

    w = s² / v^0.85.

The few filters of largest weight are used. Only the raw field relates the values on the two sides
of a gap, so its weight is 1 + 0.13 Σ w g, where g is the share of its cells that a filter loses to
gaps. A poor choice costs only precision, because the score has mean zero for any fixed filters and
weights.
"""

import numpy as np

from dwjax._runtime.tracing import array_module
from dwjax._runtime.types import AnyArray, Shape
from dwjax.whittle.stencils import (
    BROKEN_SHARE,
    Filters,
    candidate_stencils,
    fit_stencils,
    footprint,
    is_along_one_axis,
    unbroken_share,
)

# These five numbers were chosen to minimise the estimates' sds, from exact dense sandwiches on
# series, images and cubes. `benchmarks.calibration.efficiency` measures the result.
_SHARE_POWER = 2
_VARIANCE_POWER = 0.85
_RAW_BRIDGE = 0.13
_FEW_GAPS = 0.1  # the g below which the longest stencil makes the second longest redundant
_STAND_IN_SHARE = 0.5  # the s of the raw field, where it stands in for one variable's filter
# Each filtered field adds to the cost of ℓ. A grid of more axes than this gets one for each axis,
# because on a broken mask each axis needs a filter of its own.
_NUM_FILTERED = 2
_FEWEST_SHARED = 10  # cells where every variable is observed, for those cells to get their own part


def choose_filters(residuals: AnyArray, masks: AnyArray, shape: Shape | None = None) -> Filters:
    """The raw field and the best filters, with weights that sum to 1.

    Both arguments have a first axis over the variables. The residuals have mean square 1, and are
    zero in the gaps. All variables get the same stencils and weights, with their own coefficients,
    except that the raw field stands in for a variable with too few cells for a stencil. Unused
    parts are kept with weight zero, so that the shapes of the result depend on the grid alone.
    If the arguments hold replicates side by side, `shape` is that of one.
    """
    xp, shape = array_module(residuals, masks), shape or masks.shape[1:]
    stencils = candidate_stencils(shape)
    coefficients, variances, shares = map(
        xp.stack, zip(*map(fit_stencils, residuals, masks), strict=True)
    )
    fitted = shares > 0
    shares = xp.where(fitted, shares, _STAND_IN_SHARE)
    merits = xp.exp(xp.mean(_SHARE_POWER * xp.log(shares) - _VARIANCE_POWER * xp.log(variances), 0))
    # Single neighbours are for gaps that break even the smallest full stencil, as missing rows do.
    broken = xp.stack([unbroken_share(mask) for mask in masks]).min() < BROKEN_SHARE
    merits = merits * (fitted.any(0) & (broken | ~is_along_one_axis(shape)))
    losses = xp.maximum(1 - shares.mean(0) / _shares_without_gaps(stencils, shape), 0)
    if len(shape) == 2:  # S6 then does all that S4 would, and S2 adds more to it
        redundant = (xp.argmax(merits) == 3) & (losses[:4][-1] < _FEW_GAPS)
        merits = merits * ~(redundant & (np.arange(len(merits)) == 2))

    count = max(_NUM_FILTERED, len(shape))
    best = xp.sort(1 + xp.argsort(-merits[1:], stable=True)[:count])
    best = xp.pad(best, (0, count - len(best)))
    weights = merits[best] * (best > 0)
    raw_weight = 1 + _RAW_BRIDGE * weights @ losses[best]
    rows, weights = xp.append(0, xp.where(weights > 0, best, 0)), xp.append(raw_weight, weights)
    filters = Filters(
        stencils=xp.where(fitted[..., None], stencils[None], stencils[None, :1])[:, rows],
        coefficients=coefficients[:, rows],
        variances=variances[:, rows],
        weights=weights,
        shared=np.zeros(len(weights), bool),
    )
    if len(masks) > 1:
        filters = _with_shared_part(filters, np.asarray(masks))
    return filters._replace(weights=filters.weights / filters.weights.sum())


def _shares_without_gaps(stencils: np.ndarray, shape: Shape) -> np.ndarray:
    """The share of a grid's cells at which each stencil lies within its edges."""
    spans = np.ptp(stencils[..., None] * np.array(footprint(shape)), axis=1)
    return np.prod(np.maximum(shape - spans, 1) / shape, axis=1)


def _with_shared_part(filters: Filters, masks: np.ndarray) -> Filters:
    """If the variables' masks differ, add a part on the cells where all of them are observed.

    Cells that only one variable has add noise to a cross-periodogram, and that noise would swamp
    the small differences between highly correlated variables. The extra part copies an existing
    one: the one of largest weight that has the same stencil for every variable and keeps at least
    half of the common cells. The raw field always qualifies.
    """
    num_common = np.count_nonzero(masks.all(0))
    if np.all(masks == masks[0]) or num_common < _FEWEST_SHARED:
        return filters
    supports, cells = filters.supports(masks), tuple(range(1, masks.ndim))
    in_all, in_any = supports.all(0).sum(cells), supports.any(0).sum(cells)
    alike = np.all(filters.stencils == filters.stencils[0], axis=(0, 2))
    part = np.argmax(filters.weights * (alike & (2 * in_all >= num_common)))
    rows = np.append(np.arange(len(alike)), part)
    return Filters(
        stencils=filters.stencils[:, rows],
        coefficients=filters.coefficients[:, rows],
        variances=filters.variances[:, rows],
        weights=np.append(filters.weights, filters.weights.sum() * in_all[part] / in_any[part]),
        shared=np.append(filters.shared, True),
    )
