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

from dwjax._runtime.types import Shape
from dwjax.spatial.fourier import half_cycles, half_shape, multiplicity
from dwjax.whittle.stencils import Filter, Offsets, fitted_filters

# A rough spectrum of the data, by which filters are judged before any kernel is known.
#
# It is the spectral density of a Matérn with geometric anisotropy L, plus white noise, on a small
# torus: f(ω) ∝ (1 + |Lω|²)^-(ν + d/2) + τ, with ω in radians per cell. It is fitted by the method
# of moments, to the mean squares of a few filtered versions of the data.

_CELLS_SAMPLED = 2**15
_SHRINKAGE = 0.01  # a ridge penalty towards the start, for parameters that the moments leave free
_LOWEST, _HIGHEST = np.log([0.1, 1e-12]), np.log([20.0, 10.0])  # bounds on log ν and log τ
_SHORTEST_LENGTH = 0.1  # cells


class Pilot(NamedTuple):
    """f on the half spectrum, and its derivatives in the amplitude, the range and ν, stacked."""

    density: np.ndarray
    derivatives: np.ndarray


def transfer(each: Filter, torus: Shape) -> np.ndarray:
    """The filter's transfer function, Σ_t a_t exp(iω·t), on the half spectrum."""
    *leading, last = (
        np.exp(2j * np.pi * np.outer(axis, steps))
        for axis, steps in zip(half_cycles(torus), np.transpose(each.offsets), strict=True)
    )
    # Each term is a product over the axes, so the sum over the terms is a matrix product.
    terms = np.array(each.coefficients)
    for phases in leading:
        terms = terms[..., None, :] * phases
    return terms @ last.T


def fit_pilot(
    residuals: np.ndarray, mask: np.ndarray, filters: list[Filter], torus: Shape
) -> Pilot:
    """Fit the spectrum to the variances that these filters leave, and to the variogram."""
    from scipy.optimize import least_squares

    ndim, filters = len(torus), filters + _differences(residuals, mask, torus)
    responses = (transfer(each, torus).ravel() for each in filters)
    gains = np.array([own.real**2 + own.imag**2 for own in responses])
    gains *= np.broadcast_to(multiplicity(torus), half_shape(torus)).ravel()
    observed = np.log([each.variance for each in filters])
    # Long lags get less weight, because they have fewer independent pairs.
    precisions = np.array([np.abs(each.offsets).max() ** -0.5 for each in filters])
    omega = 2 * np.pi * np.stack(np.meshgrid(*half_cycles(torus), indexing="ij")).reshape(ndim, -1)
    rows, columns = np.triu_indices(ndim, 1)

    @lru_cache(1)  # the search asks for the slopes where it has just asked for the misfit
    def parts(*vector: float) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """L, then 1 + |Lω|², the signal's spectrum, and the mean square of each filtered field."""
        (nu, noise), lengths = np.exp(vector[:2]), np.exp(vector[2 : 2 + ndim])
        shear = np.eye(ndim)
        shear[rows, columns] = vector[2 + ndim :]
        base = 1 + np.sum((shear * lengths @ omega) ** 2, axis=0)
        signal = np.exp(-(nu + ndim / 2) * np.log(base))
        signal[0] = 0  # the residuals have mean zero, and so no power at frequency zero
        signal /= signal.mean()
        return shear * lengths, base, signal, gains @ (signal + noise)

    def weighted(gaps: np.ndarray) -> np.ndarray:
        """With the overall scale profiled out, along the last axis."""
        return precisions * (gaps - gaps @ precisions[:, None] ** 2 / np.sum(precisions**2))

    def misfit(vector: np.ndarray) -> np.ndarray:
        gaps = np.log(parts(*vector)[-1]) - observed
        return np.append(weighted(gaps), _SHRINKAGE * (vector - start))

    def slopes(vector: np.ndarray) -> np.ndarray:
        """The Jacobian of `misfit`."""
        (nu, noise), (matrix, base, signal, squares) = np.exp(vector[:2]), parts(*vector)
        mapped = matrix @ omega * (-(2 * nu + ndim) / base)
        by_shears = mapped[rows] * omega[columns] * matrix.diagonal()[columns, None]
        of_log = np.vstack([-nu * np.log(base), matrix.T @ mapped * omega, by_shears])
        changes = signal * (of_log - (of_log @ signal)[:, None] / len(signal))
        found = np.insert(changes @ gains.T, 1, noise * gains.sum(axis=1), axis=0)
        return np.vstack([weighted(found / squares).T, _SHRINKAGE * np.eye(len(vector))])

    shears = np.ones(ndim * (ndim - 1) // 2)
    longest = np.log(np.array(torus) / 2)
    lower = np.concatenate([_LOWEST, np.full(ndim, np.log(_SHORTEST_LENGTH)), -10 * shears])
    upper = np.concatenate([_HIGHEST, longest, 10 * shears])
    noise = np.clip(observed.min() - 3, _LOWEST[1], _HIGHEST[1])
    start = np.concatenate([[0, noise], np.minimum(longest, 1), 0 * shears])
    best = least_squares(misfit, start, slopes, bounds=(lower, upper), ftol=1e-3).x
    (_, base, signal, _), noise, shape = parts(*best), np.exp(best[1]), half_shape(torus)
    derivatives = signal * np.stack([np.ones_like(base), 1 - 1 / base, np.log(base)])
    return Pilot((signal + noise).reshape(shape), derivatives.reshape(3, *shape))


def _differences(residuals: np.ndarray, mask: np.ndarray, torus: Shape) -> list[Filter]:
    """The variogram, as differencing filters along each axis and diagonal at lags 1, 2, 4, ..."""
    axes = np.eye(mask.ndim, dtype=int)
    diagonals = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (1, -1)]
    cells = np.flatnonzero(mask)
    cells = cells[np.linspace(0, len(cells) - 1, min(len(cells), _CELLS_SAMPLED)).astype(int)]
    starts, found = np.array(np.unravel_index(cells, mask.shape)), []
    sizes, strides = np.array(mask.shape)[:, None], np.cumprod((1, *mask.shape[:0:-1]))[::-1]
    values, present = residuals.ravel(), mask.ravel()
    for direction, doublings in itertools.product([*axes, *diagonals], range(10)):
        if np.any(8 * np.abs(lag := direction * 2**doublings) > np.maximum(torus, 8)):
            continue
        ends = starts + lag[:, None]
        first = cells[np.all((ends >= 0) & (ends < sizes), axis=0)]
        second = first + lag @ strides
        steps = (values[second] - values[first])[present[second]]
        if len(steps) and (variance := float(np.mean(steps**2))) > 0:
            found.append(Filter(((0,) * mask.ndim, tuple(lag.tolist())), (1.0, -1.0), variance))
    return found


# Choose the prewhitening filters and their weights, to make the estimate as precise as possible.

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
