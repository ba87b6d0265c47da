"""Fill one tile, and add up the tiles that overlap.

At each cell the weights w of the tiles' own fills and of the coarse pass sum to 1. With m, s and e
for the mean, the sd and a draw's error in each,

    mean = Σ w m,    sd² = Σ w s²,    error = Σ √w e.

The errors are independent, so that of the sum has the variance sd², and it is as smooth as they
are. The coarse pass has one error for the whole scene, so its weights from all tiles count as one.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from dwjax.scenes.coarse import Coarse, Filler
from dwjax.scenes.survey import Patch
from dwjax.scenes.tiling import Tile


@dataclass(frozen=True)
class Piece:
    """A tile's terms in the sums.

    Attributes:
        cells: The gaps that it has weight in, as a row of rows and a row of columns of the scene.
        own: For those, w m, w s², and √w e for each draw.
        shared: The weight of the coarse pass, and that times its error in each draw. It has no
            columns if the tile does not use the coarse pass.
        scores: Those on the tile's held-out gaps, with "sd_error", if it has models of its own.
        doubts: Reasons to doubt it.
    """

    cells: np.ndarray
    own: np.ndarray
    shared: np.ndarray
    scores: dict[str, float]
    doubts: list[str]


def fill_tile(patch: Patch, filler: Filler, get_coarse: Callable[[], Coarse]) -> Piece:
    """`get_coarse` is called only if the tile needs the coarse pass."""
    tile, (values, region, _) = patch.tile, patch.read()
    weights, generator = tile.weights(), filler.generator(tile.rows.start, tile.columns.start)
    wanted = np.isnan(values) & region & (weights > 0)
    share = patch.coarse_share(values)
    terms = np.zeros((2 + filler.num_draws, np.count_nonzero(wanted)))
    scores, doubts = {}, []

    if (near := wanted & (share < 1)).any():
        try:
            found = filler(values, near, generator)
        except (ValueError, RuntimeError) as error:
            if tile.is_whole:
                raise
            share = np.ones(values.shape)
            doubts.append(f"No model could be fitted, so the coarse pass fills it. {error}")
        else:
            assert found.choice is not None
            mean = found.mean[near]
            maps = np.vstack([mean, found.sd[near] ** 2, found.draws[:, near] - mean])
            terms[:, near[wanted]] = _weighted(maps, (weights * (1 - share))[near])
            scores = found.choice.scores | {"sd_error": float(found.sd_error)}
            doubts += found.warnings

    shared = np.zeros((1 + filler.num_draws, 0))
    if (far := wanted & (share > 0)).any():
        coarse = get_coarse()
        maps, texture, weight = coarse.at(tile, far), coarse.texture_near(tile), weights * share
        shared = np.zeros((len(shared), terms.shape[1]))
        shared[:, far[wanted]] = weight[far] * np.vstack([np.ones(maps.shape[1]), maps[2:]])
        maps[1] += texture.variance
        for errors, own in zip(maps[2:], generator.spawn(filler.num_draws), strict=True):
            errors[:] = texture.draw(values.shape, own)[far]
        terms[:, far[wanted]] += _weighted(maps, weight[far])
        doubts += coarse.doubts
    cells = np.array(np.nonzero(wanted)) + [[part.start] for part in tile.window]
    return Piece(cells.astype(np.int32), terms, shared, scores, doubts)


def assemble(patch: Patch, pieces: list[Piece]) -> tuple[np.ndarray, np.ndarray]:
    """The mean, the sd and the draws in a tile's core, from the pieces around it, and its data."""
    values, region = (array[patch.core] for array in patch.read()[:2])
    totals = np.zeros((len(pieces[0].own), values.size))
    shared = np.zeros((len(totals) - 1, values.size))
    for piece in pieces:
        inside, cells = _in_the_core(piece, patch.tile)
        totals[:, cells] += piece.own[:, inside]
        if piece.shared.size:
            shared[:, cells] += piece.shared[:, inside]
    coarse = shared[0] > 0
    totals[2:, coarse] += shared[1:, coarse] / np.sqrt(shared[0, coarse])
    maps = totals.reshape(-1, *values.shape)
    maps[0] += np.nan_to_num(values)
    maps[1] = np.sqrt(maps[1])
    maps[2:] += maps[0]
    maps[:, ~region] = np.nan
    return maps, values


def _weighted(maps: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return np.vstack([weights * maps[:2], np.sqrt(weights) * maps[2:]])


def _in_the_core(piece: Piece, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Which of a piece's cells are in a tile's core, and their flat indices there."""
    cells = piece.cells - np.array([[span.start] for span in tile])
    height, width = (span.stop - span.start for span in tile)
    inside = np.all((cells >= 0) & (cells < [[height], [width]]), axis=0)
    return inside, cells[0, inside] * width + cells[1, inside]
