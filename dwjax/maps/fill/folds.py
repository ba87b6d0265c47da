"""Folds for cross-validation: observed values to hide, so that they lie as the real targets do.

A kernel that best predicts a value from its next neighbours can be the worst across a cloud. So on
a lattice a fold hides a mirrored or shifted copy of the gaps, and among scattered sites it hides
holes as wide as those in which the targets lie. Either way its values are then weighted, so that
their distances from the remaining data are distributed as the targets' are.
"""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from dwjax.spatial.layouts import Lattice, Layout

_LEAST_HIDDEN = 0.05  # of the observed values: a fold that hid fewer would score too few
_MOST_HIDDEN = 1 / 3  # one that hid more would leave the data much sparser than they are
_MOST_COPIES = 200  # of the gaps in one fold, which bounds the time when the gaps are tiny
_MOST_SCORED = 2**13  # values in one fold: more give steadier scores, and take longer to krige
_HEAVIEST = 5.0  # weight of a value, so that a few deep ones cannot decide a score alone
# Small data get more folds, within the two limits, until this many values have taken part in all.
_VALUES_IN_ALL = 2**17
_FEWEST_FOLDS = 2
_MOST_FOLDS = 6
# With more observed values than this, a fold costs about the same however many of them it scores.
# So a single fold scores as many as two would, unless some tile would then have none scored.
_LARGE = 2**18
_TILES = 16  # more give a standard error more degrees of freedom, and are less independent
_RUN = 16  # scored values that lie together: longer runs are cheaper to krige, and tell less


@dataclass(frozen=True, eq=False)
class Fold:
    """One set of hidden values, and those of them that are scored.

    Attributes:
        kept: The values that stay observed, as places among all the observed values.
        scored: The hidden values that are scored, likewise.
        weights: One for each of those, with mean 1.
        tiles: The part of the domain that each lies in. Errors in two are nearly independent.
    """

    kept: np.ndarray
    scored: np.ndarray
    weights: np.ndarray
    tiles: np.ndarray


def make_folds(
    layout: Layout,
    observed: np.ndarray,
    targets: np.ndarray,
    variable: int,
    generator: np.random.Generator,
) -> list[Fold]:
    """Folds that score one variable. Values are named by their flat index.

    With no targets, the folds of a lattice are like clouds and scattered values are hidden singly.
    """
    variables, sites = np.divmod(observed, layout.size)
    [rows] = np.nonzero(variables == variable)
    present = np.zeros((variables.max() + 1, layout.size), bool)
    present[variables, sites] = True
    wanted = targets[targets // layout.size == variable] % layout.size
    tiles = _tiles(layout.in_steps(sites[rows]))
    if isinstance(layout, Lattice):
        hidings = _copied_gaps(layout, present, variable, wanted, tiles, generator)
    else:
        hidings = _holes(
            layout.in_steps(np.arange(layout.size)), present[variable], wanted, generator
        )
    real, folds = np.bincount(_half_octaves(next(hidings)[1])), list[Fold]()
    along_curve = np.argsort(layout.z_order(sites[rows], np.diag(1 / np.array(layout.steps))).codes)
    count = int(np.clip(_VALUES_IN_ALL // len(rows), _FEWEST_FOLDS, _MOST_FOLDS))
    for hidden, distances in itertools.islice(hidings, count):
        is_hidden = np.broadcast_to(hidden, present.shape)[variables, sites]
        weights = np.zeros(len(rows))
        weights[is_hidden[rows]] = _weights(_half_octaves(distances), real)
        usable = along_curve[weights[along_curve] > 0]
        is_enough = len(rows) > _LARGE and not folds and len(np.unique(tiles[usable])) == _TILES
        scored = _in_runs(usable, _MOST_SCORED * (count if is_enough else 1), generator)
        weights = weights[scored] / weights[scored].mean()
        folds.append(Fold(np.flatnonzero(~is_hidden), rows[scored], weights, tiles[scored]))
        if is_enough:
            break
    return folds


def _weights(depths: np.ndarray, real: np.ndarray) -> np.ndarray:
    """Weights that give hidden values the depths of the targets, of which `real` is a histogram."""
    wanted = np.append(real, np.zeros(depths.max()))[depths] / real.sum()
    weights = np.minimum(wanted * len(depths) / np.bincount(depths)[depths], _HEAVIEST)
    return weights if weights.any() else np.ones(len(weights))


def _in_runs(along_curve: np.ndarray, most: int, generator: np.random.Generator) -> np.ndarray:
    """A bounded sample, in short runs of neighbours, which are far cheaper to krige together."""
    runs = generator.permutation(-(-len(along_curve) // _RUN))[: most // _RUN]
    return np.sort(along_curve[np.isin(np.arange(len(along_curve)) // _RUN, runs)])


def _copied_gaps(
    lattice: Lattice,
    present: np.ndarray,
    variable: int,
    targets: np.ndarray,
    tiles: np.ndarray,
    generator: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The real gaps and then endless copies, each with its cells' distances from the data.

    Where the other variables are missing in a real gap, they are hidden in its copy too. Copies are
    added until they hide a twentieth of the data. Tiles are spared while they hide over a third.
    """
    from scipy.ndimage import distance_transform_edt

    is_observed = present[variable]
    gaps = np.zeros(present.shape, bool)
    gaps[:, targets] = ~present[:, targets]
    if not len(targets):
        gaps[:] = _clouds(lattice.shape, generator).ravel()

    def with_distances(hidden: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances = distance_transform_edt(
            ~(is_observed & ~hidden[variable]).reshape(lattice.shape)
        )
        return hidden, distances.ravel()[hidden[variable]]

    yield with_distances(gaps)
    cells, copies = (
        np.flatnonzero(is_observed),
        _copies(gaps.reshape(-1, *lattice.shape), generator),
    )
    while True:
        hidden = np.zeros_like(gaps)
        for copy in itertools.islice(copies, _MOST_COPIES):
            hidden |= copy.reshape(gaps.shape) & is_observed
            if np.count_nonzero(hidden[variable]) >= _LEAST_HIDDEN * len(cells):
                break
        counts = np.bincount(tiles, hidden[variable, cells])
        for tile in generator.permutation(len(counts)):
            if counts.sum() > max(_MOST_HIDDEN * len(cells), counts[tile]):
                hidden[:, cells[tiles == tile]], counts[tile] = False, 0
        if not 0 < counts.sum() <= len(cells) / 2:  # the data are a few cells in one place
            hidden[:] = False
            hidden[:, generator.permutation(cells)[: max(len(cells) // 5, 1)]] = True
        yield with_distances(hidden)


def _holes(
    positions: np.ndarray,
    is_observed: np.ndarray,
    targets: np.ndarray,
    generator: np.random.Generator,
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """As `_copied_gaps`, with balls about observed sites whose radii are the targets' distances."""
    sites = np.flatnonzero(is_observed)
    tree = KDTree(positions[sites])
    radii = tree.query(positions[targets])[0] if len(targets) else np.zeros(1)
    sample = positions[sites[:: len(sites) // _MOST_SCORED + 1]]
    yield ~is_observed, radii if len(targets) else tree.query(sample, [2])[0][:, 0]
    while True:
        hidden, count = np.zeros(len(is_observed), bool), 0
        for centre in generator.permutation(len(sites)):
            radius = generator.choice(radii)
            hole = tree.query_ball_point(tree.data[centre], radius) if radius else [centre]
            hole = sites[hole if count + len(hole) <= _MOST_HIDDEN * len(sites) else [centre]]
            count += int(np.count_nonzero(~hidden[hole]))
            hidden[hole] = True
            if count >= min(2 * _LEAST_HIDDEN * len(sites), _MOST_SCORED):
                break
        yield hidden, KDTree(positions[is_observed & ~hidden]).query(positions[hidden])[0]


def _copies(gaps: np.ndarray, generator: np.random.Generator) -> Iterator[np.ndarray]:
    """Mirror images first, which keep a gap at an edge on an edge, and then shifted ones."""
    axes = range(1, gaps.ndim)
    mirrors = [chosen for n in reversed(axes) for chosen in itertools.combinations(axes, n)]
    yield from (np.flip(gaps, mirror) for mirror in mirrors)
    for mirror in itertools.cycle(mirrors):
        yield np.roll(np.flip(gaps, mirror), generator.integers(gaps.shape[1:]), tuple(axes))


def _half_octaves(distances: np.ndarray) -> np.ndarray:
    return np.round(2 * np.log2(np.maximum(distances, 1))).astype(int)


def _tiles(positions: np.ndarray) -> np.ndarray:
    """Cut the positions' bounding box into tiles, by halving their longest side again and again."""
    sides, counts = np.ptp(positions, axis=0) + 1, np.ones(positions.shape[1], int)
    while counts.prod() < _TILES:
        counts[np.argmax(sides / counts)] *= 2
    places = ((positions - positions.min(axis=0)) * counts // sides).astype(int)
    return np.asarray(np.ravel_multi_index(tuple(places.T), tuple(counts)))


def _clouds(shape: tuple[int, ...], generator: np.random.Generator) -> np.ndarray:
    from scipy.ndimage import gaussian_filter

    cover = gaussian_filter(generator.normal(size=shape), np.sqrt(shape) / 4)
    return cover < np.quantile(cover, 0.15)
