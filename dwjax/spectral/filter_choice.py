"""Choose the prewhitening filters and their weights, to make the estimate as precise as possible.

The likelihood is a weighted sum ℓ = Σ w_k ℓ_k, whose parts k are the Whittle likelihoods of the raw
field and of filtered versions of it. The choice minimises log det G⁻¹, where G⁻¹ = H⁻¹ J H⁻¹ is the
sandwich covariance of the estimate. The sum has H = Σ w_k H_k and J = Σ w_k w_l J_kl, where J_kl is
the covariance of the scores of two parts, so H_k and J_kl are found once and serve every choice.

No kernel has been fitted yet, so they are found for the pilot spectrum. They are also found on just
one tile of the mask, and in NumPy, which is quick on any grid and compiles nothing. A rough choice
costs only precision, because the score has mean zero for any fixed filters and weights.
"""

import itertools
import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy import fft

from dwjax.linalg.fourier import multiplicity
from dwjax.runtime.types import Shape
from dwjax.spectral.pilot import Pilot, fit_pilot, transfer
from dwjax.spectral.stencils import Filter, Offsets, fitted_filters

_NUM_FILTERED = 2  # the most filtered fields that join the raw one
_FEWEST_SHARED = 10  # cells where every variable is observed, for those cells to get their own part
_TILE_CELLS, _TILES_TRIED = 2**12, 256
_PROBES = 12
# The weights tried, relative to the raw field's. They are far enough apart that rounding error in
# the data does not change the choice.
_WEIGHTS = np.append(0, 2.0 ** np.arange(-2, 12))


class _Candidates(NamedTuple):
    """The filters that one variable could use, with their H_k and J_kl. The raw field is first."""

    filters: list[Filter]
    sensitivities: np.ndarray
    variabilities: np.ndarray

    @classmethod
    def of(cls, residuals: np.ndarray, mask: np.ndarray) -> "_Candidates":
        filters = [Filter.identity(mask.ndim), *fitted_filters(residuals, mask)]
        supports = np.stack([each.support(mask) for each in filters])
        supports = supports[(slice(None), *_typical_tile(supports))]
        kept = [bool(support.any()) for support in supports]
        filters, supports = list(itertools.compress(filters, kept)), supports[kept]
        torus = tuple(2 * size for size in supports.shape[1:])
        pilot = _orthonormal(fit_pilot(residuals, mask, filters[1:], torus), torus)
        return cls(filters, *_blocks(pilot, filters, supports))

    def for_stencils(self, stencils: list[Offsets]) -> "_Candidates":
        """The candidates with these stencils. The raw field stands in for any that are missing."""
        own = [each.offsets for each in self.filters]
        rows = [own.index(offsets) if offsets in own else 0 for offsets in stencils]
        filters = [self.filters[row] for row in rows]
        return _Candidates(filters, self.sensitivities[rows], self.variabilities[rows][:, :, rows])

    def log_variances(self, weights: np.ndarray) -> np.ndarray:
        """log det G⁻¹ for each row of weights."""
        sensitivity = np.einsum("wk,kij->wij", weights, self.sensitivities)
        variability = np.einsum(
            "wk,wl,kilj->wij", weights, weights, self.variabilities, optimize=True
        )
        return np.linalg.slogdet(variability)[1] - 2 * np.linalg.slogdet(sensitivity)[1]


def choose_filters(residuals: np.ndarray, masks: np.ndarray) -> tuple[Filter, ...]:
    """For each variable in turn, the raw field and its best filters, with weights that sum to 1.

    Both arguments have a first axis over the variables. The residuals have mean square 1, and are
    zero in the gaps. All variables get the same stencils and weights, with their own coefficients.
    Unused parts are kept with weight zero, so that every choice has the same array shapes and is
    served by the same compiled program.
    """
    each = list(map(_Candidates.of, residuals, masks))
    stencils = list(dict.fromkeys(f.offsets for own in each for f in own.filters))
    each, weights = [own.for_stencils(stencils) for own in each], _weightings(len(stencils))
    log_variances = sum(own.log_variances(weights) for own in each)
    best = weights[np.argmin(np.nan_to_num(log_variances, nan=np.inf).round(6))]
    parts = [
        [own.filters[k]._replace(weight=best[k]) for own in each] for k in np.flatnonzero(best)
    ]
    unused = [[Filter.identity(masks.ndim - 1, 0.0)] * len(each)] * (1 + _NUM_FILTERED - len(parts))
    parts += unused + _on_shared_cells(parts, masks)
    total = sum(part[0].weight for part in parts)
    return tuple(
        part[variable]._replace(weight=float(part[0].weight / total), variable=variable)
        for variable in range(len(each))
        for part in parts
    )


def _on_shared_cells(parts: list[list[Filter]], masks: np.ndarray) -> list[list[Filter]]:
    """If the variables' masks differ, an extra part on the cells where all of them are observed.

    Cells that only one variable has add noise to a cross-periodogram, and that noise would swamp
    the small differences between highly correlated variables. The extra part copies an existing
    one: the one of largest weight that has the same stencil for every variable and keeps at least
    half of the common cells. The raw field always qualifies.
    """
    common = np.logical_and.reduce(masks)
    shared = np.count_nonzero(common)
    if np.all(masks == masks[0]) or shared < _FEWEST_SHARED:
        return []
    alike = [part for part in parts if len({each.offsets for each in part}) == 1]
    ranked = sorted(alike, key=lambda part: (part[0].weight, len(part[0].offsets)), reverse=True)
    part = next(p for p in ranked if 2 * np.count_nonzero(p[0].support(common)) >= shared)
    supports = np.stack([part[0].support(mask) for mask in masks])
    share = np.count_nonzero(supports.all(0)) / np.count_nonzero(supports.any(0))
    weight = share * sum(own[0].weight for own in parts)
    return [[each._replace(weight=weight, shared=True) for each in part]]


def _typical_tile(supports: np.ndarray) -> tuple[slice, ...]:
    """The tile whose gaps are most like the whole grid's, by the share that each filter keeps."""
    whole = supports.shape[1:]
    if math.prod(whole) <= _TILE_CELLS:
        return tuple(map(slice, whole))
    shape = list(whole)
    while math.prod(shape) > _TILE_CELLS:
        longest = int(np.argmax(shape))
        shape[longest] = 2 ** ((shape[longest] - 1).bit_length() - 1)
    per_axis = int(_TILES_TRIED ** (1 / len(shape)))
    starts = (
        np.unique(np.linspace(0, n - m, per_axis).astype(int))
        for n, m in zip(whole, shape, strict=True)
    )
    corners = [*itertools.product(*starts)]
    # Add a tile at the first observed cell, in case all the evenly spaced ones are empty.
    first = np.unravel_index(supports[0].argmax(), whole)
    corners.append(tuple(np.minimum(first, np.subtract(whole, shape))))
    tiles = [
        tuple(slice(i, i + m) for i, m in zip(corner, shape, strict=True)) for corner in corners
    ]

    def shares(part: np.ndarray) -> np.ndarray:
        """The share of cells observed, then the share of those that each filter loses, times 4."""
        kept = np.array([np.count_nonzero(support) for support in part]) / part[0].size
        return np.append(kept[0], 4 * (1 - kept[1:] / kept[0])) if kept[0] else kept + np.inf

    overall = shares(supports)
    return min(
        tiles, key=lambda tile: np.abs(shares(supports[(slice(None), *tile)]) - overall).sum()
    )


def _orthonormal(pilot: Pilot, torus: Shape) -> Pilot:
    """The pilot, reparametrised so that its Fisher information is a multiple of the identity.

    This shifts every log det G⁻¹ by the same constant, and keeps the matrices well conditioned.
    """
    roots = np.sqrt(multiplicity(torus) / (2 * math.prod(torus)))
    slopes = (roots * pilot.derivatives / pilot.density).reshape(len(pilot.derivatives), -1)
    basis = np.linalg.qr(slopes.T).Q.T.reshape(pilot.derivatives.shape)
    return pilot._replace(derivatives=basis * pilot.density / roots)


def _blocks(
    pilot: Pilot, filters: list[Filter], supports: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H_k, and a Monte Carlo estimate of J_kl with the axes (k, parameter, l, parameter).

    The tile is embedded in a torus twice as wide, on which the covariance Σ is circulant. Each
    probe x is a field of random signs, filtered to have that covariance.
    """
    tile = supports.shape[1:]
    torus, axes = tuple(2 * size for size in tile), tuple(range(-len(tile), 0))
    responses = np.array([transfer(each, torus) for each in filters])
    overlaps = fft.irfftn(abs(_padded_rfftn(supports, torus)) ** 2, torus)
    spectra = abs(responses[:, None]) ** 2 * np.concatenate(
        [pilot.density[None], pilot.derivatives]
    )
    lags = overlaps[:, None] * fft.irfftn(spectra, torus)
    # The tile's Fourier frequencies are every second one of the torus's, so the lags are folded.
    for axis in axes:
        lags = np.add(*np.split(lags, 2, axis))
    means, derivatives = np.split(fft.rfftn(lags, axes=axes).real, [1], axis=1)
    slopes = derivatives / means
    rows = (slopes * np.sqrt(multiplicity(tile))).reshape(*slopes.shape[:2], -1)
    sensitivities = rows @ rows.swapaxes(1, 2) / 2

    # Score j is ½ Σ ∂_j log Ī · I / Ī = xᵀ A_j x, plus a constant, and J = 2 E (A x)ᵀ Σ (A x).
    # In the Fourier domain, Σ multiplies by the spectral density.
    root, masks = np.sqrt(pilot.density), supports[:, None].astype(float)
    forms = slopes / means * (math.prod(tile) / 2)
    scales = responses[:, None].conj() * root * np.sqrt(2 * multiplicity(torus) / math.prod(torus))
    variabilities = np.zeros(2 * (math.prod(slopes.shape[:2]),))
    filtered = _filtered(fft.irfftn(root * _white_spectra(torus), torus), filters, tile)
    for probe in filtered:  # one at a time, so that the arrays stay in the processor's cache
        back = fft.irfftn(forms * fft.rfftn(masks * probe[:, None], axes=axes), tile)
        back *= masks
        applied = _padded_rfftn(back, torus)
        applied *= scales
        rows = applied.reshape(len(variabilities), -1).view(float)
        variabilities += rows @ rows.T / _PROBES
    return sensitivities, variabilities.reshape(2 * slopes.shape[:2])


@lru_cache(4)
def _white_spectra(torus: Shape) -> np.ndarray:
    """The transforms of the probes' random signs, which are the same in every call."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, *torus))
    return fft.rfftn(signs, torus)


def _filtered(fields: np.ndarray, filters: list[Filter], tile: Shape) -> np.ndarray:
    """Each filter of each field, on the tile at the torus's corner, as `(field, filter, *tile)`."""
    offsets = tuple(dict.fromkeys(offset for each in filters for offset in each.offsets))
    coefficients = np.zeros((len(filters), len(offsets)))
    for row, each in zip(coefficients, filters, strict=True):
        row[list(map(offsets.index, each.offsets))] = each.coefficients
    cells = np.indices(tile).reshape(len(tile), 1, -1) + np.transpose(offsets)[..., None]
    flat = np.ravel_multi_index(tuple(cells), fields.shape[1:], mode="wrap")
    found = [coefficients @ field.take(flat) for field in fields]
    return np.reshape(found, (len(fields), len(filters), *tile))


def _padded_rfftn(values: np.ndarray, torus: Shape) -> np.ndarray:
    """The transform over the last axes, padded to the torus one by one to skip lines of zeros."""
    spectrum = fft.rfft(values, torus[-1])
    for axis in range(-len(torus), -1):
        spectrum = fft.fft(spectrum, torus[axis], axis, overwrite_x=True)
    return spectrum


def _weightings(count: int) -> np.ndarray:
    """Every choice of weights for the raw field and a few of `count - 1` filters, as rows."""
    size = min(_NUM_FILTERED, count - 1)
    ladders = np.array(list(itertools.product(_WEIGHTS, repeat=size)))
    subsets = list(itertools.combinations(range(1, count), size))
    weights = np.zeros((len(subsets), len(ladders), count))
    weights[..., 0] = 1
    for rows, subset in zip(weights, subsets, strict=True):
        rows[:, list(subset)] = ladders
    return weights.reshape(-1, count)
