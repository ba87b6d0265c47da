"""Choose the filters and their weights w, to minimise log det G⁻¹ for ℓ = Σ w_k ℓ_k.

The sum has H = Σ w_k H_k and J = Σ w_k w_l J_kl, so one set of probes serves every choice. They are
run for the pilot spectrum, on a typical tile of the mask, and in NumPy: that takes a few hundredths
of a second on any grid, and compiles nothing. Any choice leaves the score's mean at zero.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from dwjax.linalg.fourier import multiplicity
from dwjax.runtime.types import Shape
from dwjax.spectral.pilot import Pilot, fit_pilot, transfer
from dwjax.spectral.stencils import Filter, Offsets, fitted_filters

_NUM_FILTERED = 2
_FEWEST_SHARED = 10  # cells
_TILE_CELLS, _TILES_TRIED = 2**12, 256
_PROBES = 12
# Relative to the raw field's. On a ladder, rounding error in the data cannot change the choice.
_WEIGHTS = np.append(0, 2.0 ** np.arange(-2, 12))


class _Candidates(NamedTuple):
    """One variable's filters, the raw field first, with their H_k and J_kl."""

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
        """With the raw field in place of any that the gaps rule out."""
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

    The variables are stacked. Their residuals have mean square 1, and are zero in the gaps. They
    share the stencils and the weights. Parts of weight zero make up the number, so that one program
    serves every choice.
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
    """One part again, where all the variables have it, if their masks differ.

    To a cross-periodogram, the cells that just one variable has are noise, which would swamp the
    small differences between highly correlated variables. The part is the heaviest that filters
    them alike and keeps half of the cells that they share, as the raw one always does.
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
    """The tile in which the filters keep shares most like those of the whole grid."""
    whole = supports.shape[1:]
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
    # One tile is sure to hold some data, however little of the grid does.
    first = np.unravel_index(supports[0].argmax(), whole)
    corners.append(tuple(np.minimum(first, np.subtract(whole, shape))))
    tiles = [
        tuple(slice(i, i + m) for i, m in zip(corner, shape, strict=True)) for corner in corners
    ]

    def shares(part: np.ndarray) -> np.ndarray:
        """The share observed, and the share of those that each filter loses, which counts more."""
        kept = np.array([np.count_nonzero(support) for support in part]) / part[0].size
        return np.append(kept[0], 4 * (1 - kept[1:] / kept[0])) if kept[0] else kept + np.inf

    overall = shares(supports)
    return min(
        tiles, key=lambda tile: np.abs(shares(supports[(slice(None), *tile)]) - overall).sum()
    )


def _orthonormal(pilot: Pilot, torus: Shape) -> Pilot:
    """With uncorrelated parameters, so that the determinants are not lost in rounding."""
    roots = np.sqrt(multiplicity(torus) / (2 * math.prod(torus)))
    slopes = (roots * pilot.derivatives / pilot.density).reshape(len(pilot.derivatives), -1)
    basis = np.linalg.qr(slopes.T).Q.T.reshape(pilot.derivatives.shape)
    return pilot._replace(derivatives=basis * pilot.density / roots)


def _blocks(
    pilot: Pilot, filters: list[Filter], supports: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """H_k, and J_kl with the axes (k, parameter, l, parameter)."""
    tile = supports.shape[1:]
    torus, axes = tuple(2 * size for size in tile), tuple(range(-len(tile), 0))
    corner = (..., *map(slice, tile))
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_PROBES, 1, *torus))
    root = np.sqrt(pilot.density)
    fields = root * fft.rfftn(signs, axes=axes)
    sensitivities, applied = [], []
    for each, support in zip(filters, supports, strict=True):
        response = transfer(each, torus)
        overlaps = fft.irfftn(abs(fft.rfftn(support, torus)) ** 2, torus)
        spectra = abs(response) ** 2 * np.concatenate([pilot.density[None], pilot.derivatives])
        expected = fft.rfftn(overlaps * fft.irfftn(spectra, torus), axes=axes).real
        # The tile's frequencies are every second one of the torus.
        mean, *derivatives = expected[(..., *[slice(None, None, 2)] * len(tile))]
        slopes = np.array(derivatives) / mean
        rows = slopes.reshape(len(slopes), -1)
        sensitivities.append(rows @ (multiplicity(tile) * slopes).reshape(rows.shape).T / 2)

        # A_j x, for the score ½ Σ ∂_j log Ī · I / Ī = xᵀ A_j x.
        spectrum = fft.rfftn(support * fft.irfftn(response * fields, torus)[corner], axes=axes)
        back = support * fft.irfftn(slopes / mean * spectrum, tile) * (support.size / 2)
        applied.append(response.conj() * fft.rfftn(back, torus))
    # J = 2 E (A x)ᵀ Σ (A x), in which a product with Σ is one with f.
    scaled = np.stack(applied, 1) * (root * np.sqrt(2 * multiplicity(torus) / math.prod(torus)))
    rows = scaled.reshape(_PROBES, len(filters) * len(pilot.derivatives), -1).view(float)
    variabilities = np.mean(rows @ rows.swapaxes(1, 2), axis=0)
    return np.array(sensitivities), variabilities.reshape(
        2 * (len(filters), len(pilot.derivatives))
    )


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
