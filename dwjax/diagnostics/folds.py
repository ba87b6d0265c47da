"""Observed cells to hide, in the sizes and shapes of a field's own gaps.

A kernel that predicts one cell from its neighbours best can be the worst across a cloud. So a fold
hides a mirrored or shifted copy of the gaps, and weights its cells to lie as deep as the real ones.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

_LEAST_HIDDEN, _MOST_HIDDEN = 0.05, 1 / 3  # of the observed cells
_MOST_COPIES, _MOST_TARGETS, _HEAVIEST = 200, 2**13, 5.0
_CELLS_IN_ALL, _FEWEST_FOLDS, _MOST_FOLDS = 2**19, 2, 6
_POINTS_IN_ALL, _TILES = 2**16, 16


class Fold(NamedTuple):
    """One set of hidden cells, and those of them that are scored.

    Attributes:
        kept: True at the cells that stay observed.
        targets: The flat indices of the cells to score.
        weights: One for each, with mean 1.
        tiles: The part of the grid that each lies in; errors in two tiles are nearly independent.
    """

    kept: np.ndarray
    targets: np.ndarray
    weights: np.ndarray
    tiles: np.ndarray


def make_folds(mask: np.ndarray, gaps: np.ndarray, generator: np.random.Generator) -> list[Fold]:
    """Folds like these gaps; or if there are none, like clouds. A larger grid needs fewer."""
    return [fold for fold, _ in _hidings(mask, gaps, generator)]


def make_joint_folds(
    masks: np.ndarray, gaps: np.ndarray, variable: int, generator: np.random.Generator
) -> list[Fold]:
    """Folds like these gaps in one of several stacked variables.

    Where the others are missing in a real gap, they are hidden in its copy too.
    """
    bits = (1 << np.arange(len(masks))).reshape(-1, *(1,) * gaps.ndim)
    folds = []
    for fold, hidden in _hidings(masks[variable], gaps * np.sum(bits * ~masks, axis=0), generator):
        kept = masks & (hidden & bits == 0)
        folds.append(fold._replace(kept=kept, targets=fold.targets + variable * gaps.size))
    return folds


def make_point_folds(
    observed: np.ndarray, targets: np.ndarray, generator: np.random.Generator
) -> list[Fold]:
    """Folds of points that leave holes as wide as those in which the targets lie.

    With no targets, single points are hidden. Both arrays hold positions as rows.
    """
    from scipy.spatial import KDTree

    tree, mask = KDTree(observed), np.ones(len(observed), bool)
    step = np.median(tree.query(observed[:: len(observed) // _MOST_TARGETS + 1], [2])[0])
    step = step or np.ptp(observed, axis=0).max() / len(observed) or 1.0
    radii = tree.query(targets)[0] if len(targets) else np.zeros(1)
    real = np.bincount(_half_octaves(radii / step)) if len(targets) else None
    centres = observed[generator.permutation(len(observed))[:_TILES]]
    tiles, folds = KDTree(centres).query(observed)[1], []
    for _ in range(int(np.clip(_POINTS_IN_ALL // len(observed), _FEWEST_FOLDS, _MOST_FOLDS))):
        hidden, count = ~mask, 0
        for centre in generator.permutation(len(observed)):
            radius = generator.choice(radii)
            hole = tree.query_ball_point(observed[centre], radius) if radius else [centre]
            hole = hole if count + len(hole) <= _MOST_HIDDEN * len(observed) else [centre]
            count += int(np.count_nonzero(~hidden[hole]))
            hidden[hole] = True
            if count >= min(2 * _LEAST_HIDDEN * len(observed), _MOST_TARGETS):
                break
        depths = _half_octaves(KDTree(observed[~hidden]).query(observed[hidden])[0] / step)
        folds.append(
            _fold(
                mask,
                hidden,
                depths,
                np.bincount(depths) if real is None else real,
                tiles,
                generator,
            )
        )
    return folds


def pooled(folds: list[Fold]) -> tuple[np.ndarray, ...]:
    """The targets, the weights and the tiles of all the folds, end to end."""
    return tuple(np.concatenate(parts) for parts in zip(*(fold[1:] for fold in folds), strict=True))


def _hidings(
    mask: np.ndarray, gaps: np.ndarray, generator: np.random.Generator
) -> Iterator[tuple[Fold, np.ndarray]]:
    """Each fold, and its hidden cells. The gaps may hold bits, which their copies keep."""
    if not gaps.any():
        gaps = _clouds(mask.shape, generator)
    real = np.bincount(_depths(mask & (gaps == 0))[gaps > 0])
    tiles, copies = _tiles(mask.shape), _copies(gaps, generator)
    for _ in range(int(np.clip(_CELLS_IN_ALL // mask.size, _FEWEST_FOLDS, _MOST_FOLDS))):
        hidden = _hidden(mask, copies, tiles, generator, gaps.max())
        depths = _depths(mask & (hidden == 0))[hidden > 0]
        yield _fold(mask, hidden > 0, depths, real, tiles.ravel(), generator), hidden


def _fold(
    mask: np.ndarray,
    hidden: np.ndarray,
    depths: np.ndarray,
    real: np.ndarray,
    tiles: np.ndarray,
    generator: np.random.Generator,
) -> Fold:
    """With weights that take the hidden values' depths to `real`, the gaps' count at each."""
    wanted = np.append(real, np.zeros(depths.max()))[depths] / real.sum()
    weights = np.minimum(wanted * len(depths) / np.bincount(depths)[depths], _HEAVIEST)
    weights = weights if weights.any() else np.ones(len(weights))
    chosen = np.sort(generator.permutation(np.flatnonzero(weights))[:_MOST_TARGETS])
    targets, weights = np.flatnonzero(hidden)[chosen], weights[chosen]
    return Fold(mask & ~hidden, targets, weights / weights.mean(), tiles[targets])


def _hidden(
    mask: np.ndarray,
    copies: Iterator[np.ndarray],
    tiles: np.ndarray,
    generator: np.random.Generator,
    bits: np.generic,
) -> np.ndarray:
    """Enough copies of the gaps to measure something, less tiles enough to leave a likeness."""
    hidden, observed = np.zeros(mask.shape, bits.dtype), np.count_nonzero(mask)
    for copy in itertools.islice(copies, _MOST_COPIES):
        hidden |= copy * mask
        if np.count_nonzero(hidden) >= _LEAST_HIDDEN * observed:
            break
    for tile in generator.permutation(tiles.max() + 1):
        if np.count_nonzero(hidden) > _MOST_HIDDEN * observed and (hidden * (tiles != tile)).any():
            hidden *= tiles != tile
    if not 0 < np.count_nonzero(hidden) <= observed / 2:  # the data are a few cells in one place
        hidden = np.zeros_like(hidden)
        hidden.flat[generator.permutation(np.flatnonzero(mask))[: max(observed // 5, 1)]] = bits
    return hidden


def _copies(gaps: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Mirror images first, which keep a gap at the edge at an edge; then shifted ones."""
    axes = range(gaps.ndim)
    mirrors = [chosen for n in reversed(axes) for chosen in itertools.combinations(axes, n + 1)]
    yield from (np.flip(gaps, mirror) for mirror in mirrors)
    for mirror in itertools.cycle(mirrors):
        yield np.roll(np.flip(gaps, mirror), generator.integers(gaps.shape), tuple(axes))


def _depths(observed: np.ndarray) -> np.ndarray:
    """The distance to the nearest observed cell, in half octaves."""
    from scipy.ndimage import distance_transform_edt

    return _half_octaves(distance_transform_edt(~observed))


def _half_octaves(distances: np.ndarray) -> np.ndarray:
    return np.round(2 * np.log2(np.maximum(distances, 1))).astype(int)


def _tiles(shape: tuple[int, ...]) -> np.ndarray:
    counts = np.ones(len(shape), int)
    while counts.prod() < _TILES:
        counts[np.argmax(shape / counts)] *= 2
    places = [np.arange(size) * count // size for size, count in zip(shape, counts, strict=True)]
    return np.asarray(np.ravel_multi_index(np.ix_(*places), tuple(counts)))


def _clouds(shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    cover = gaussian_filter(generator.normal(size=shape), np.sqrt(shape) / 4)
    return cover < np.quantile(cover, 0.15)
