"""Fill one tile, and add up the tiles that overlap.

At each cell the weights w of the tiles' own fills and of the coarse pass sum to 1. With m, s and e
for the mean, the sd and a draw's error in each,

    mean = Σ w m,    sd² = Σ w s²,    error = Σ √w e.

The errors are independent, so that of the sum has the variance sd², and it is as smooth as they
are. The coarse pass has one error for the whole scene, so its weights from all tiles count as one.

All of this is on the data's own scale, so each tile may have a transform of its own. A sum of
skewed errors would pass the bounds, however, so e is normal even then. Its sum, over sd, is a
standard normal field t. If a tile's value at t is h(t), the draw is then Σ w h(t), which has the
right mean and keeps to the bounds. Where one tile has all the weight, that is its own draw.

Quantiles and the chances of exceedance are averaged as the means are.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from dwjax._runtime.remedies import placed_at
from dwjax.maps.scenes.coarse import Coarse, normal_errors
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.report import average_sds
from dwjax.maps.scenes.scale import Bounds, with_moments
from dwjax.maps.scenes.survey import Patch, traits_of
from dwjax.maps.scenes.tiling import Tile
from dwjax.maps.scenes.typical import Guidance
from dwjax.response.marginals import Marginals
from dwjax.response.transforms import IDENTITY, Transform

_ROUNDING = 1e-9  # of the sd: a draw as near as this to a bound is at the bound


class Skew(NamedTuple):
    """A transform, and for a piece's cells the rows w, m, and the Gaussian mean and sd."""

    transform: Transform
    rows: np.ndarray


@dataclass(frozen=True)
class Piece:
    """A tile's terms in the sums.

    Attributes:
        cells: The gaps that it has weight in, as a row of rows and a row of columns of the scene.
        terms: For those, w m, w s², √w e for each draw, and w times each further map.
        shared: The weight of the coarse pass, and that times its error in each draw. It has no
            columns if the tile does not use the coarse pass.
        scores: If it has a fill of its own, "sd_error", the `average_sds` and any held-out scores.
        doubts: Reasons to doubt it.
        bounds: The bounds of its layer.
        skews: For its own fill and for the coarse pass, if they have draws that are not normal.
    """

    cells: np.ndarray
    terms: np.ndarray
    shared: np.ndarray
    scores: dict[str, float]
    doubts: list[str]
    bounds: Bounds
    skews: list[Skew]


def fill_tile(
    patch: Patch, options: TileOptions, guidance: Guidance, get_coarse: Callable[[], Coarse]
) -> Piece:
    """`get_coarse` is called only if the tile needs the coarse pass."""
    tile, (values, region, _) = patch.tile, patch.read()
    weights, generator = tile.weights(), options.generator_for(tile)
    wanted, bounds = patch.wanted(values, region, options), options.layer_range.bounds
    share, corner = patch.coarse_share(values), tuple(part.start for part in tile.window)
    questions = options.questions
    terms = np.zeros((2 + options.num_draws + len(questions.names), np.count_nonzero(wanted)))
    scores, doubts, skews = {}, [], []

    def add(cells: np.ndarray, weight: np.ndarray, maps: np.ndarray, marginals: Marginals) -> None:
        """`maps` holds the mean, the variance and the normal errors at these cells."""
        answers = np.reshape(questions.answers(marginals), (-1, len(weight)))
        rows = weight * maps[:2], np.sqrt(weight) * maps[2:], weight * answers
        terms[:, cells[wanted]] += np.vstack(rows)
        if options.num_draws and marginals.transform != IDENTITY:
            skews.append(Skew(marginals.transform, np.zeros((4, terms.shape[1]))))
            skews[-1].rows[:, cells[wanted]] = weight, maps[0], *marginals[:2]

    if (near := wanted & (share < 1)).any():
        try:
            following = guidance.recipe_for(traits_of(values)), tile in guidance.checked
            with placed_at(corner):
                prediction = options.fill(values, near, generator, tile.is_whole, *following)
        except (ValueError, RuntimeError) as error:
            if tile.is_whole:
                raise
            share = np.ones(values.shape)
            doubts.append(f"No model could be fitted, so the coarse pass fills it. {error}")
        else:
            maps = np.vstack(
                [
                    prediction.mean[near],
                    prediction.sd[near] ** 2,
                    normal_errors(prediction)[:, near],
                ]
            )
            add(near, (weights * (1 - share))[near], maps, prediction.marginals.where(near))
            scores = prediction.choice.scores if prediction.choice else guidance.scores_of(tile)
            scores = scores | {"sd_error": float(prediction.sd_error)}
            # The errors in counts are not in proportion to the sd of their rate.
            scores |= {} if options.has_link else average_sds(prediction.sd[near])
            doubts += prediction.warnings

    shared = np.zeros((1 + options.num_draws, 0))
    if (far := wanted & (share > 0)).any():
        coarse = get_coarse()
        maps, texture, weight = coarse.at(tile, far), coarse.texture_near(tile), weights * share
        shared = np.zeros((len(shared), terms.shape[1]))
        shared[:, far[wanted]] = weight[far] * np.vstack([np.ones(maps.shape[1]), maps[2:]])
        maps[1] += texture.variance
        for errors, stream in zip(maps[2:], generator.spawn(options.num_draws), strict=True):
            errors[:] = texture.draw(values.shape, stream)[far]
        add(far, weight[far], maps, with_moments(maps[0], np.sqrt(maps[1]), options.layer_range))
        doubts += coarse.doubts
    cells = (np.argwhere(wanted) + corner).T
    return Piece(cells.astype(np.int32), terms, shared, scores, doubts, bounds, skews)


def assemble(
    patch: Patch, pieces: list[Piece], options: TileOptions
) -> tuple[np.ndarray, np.ndarray]:
    """The mean, the sd, the draws and any further maps in a tile's core, and its data."""
    questions = options.questions
    values, region = (array[patch.core] for array in patch.read()[:2])
    totals = np.zeros((len(pieces[0].terms), values.size))
    shared = np.zeros((len(pieces[0].shared), values.size))
    mean, sd, draws, answers = totals[0], totals[1], *np.split(totals[2:], [len(shared) - 1])
    placed = [(piece, *_in_the_core(piece, patch.tile)) for piece in pieces]
    for piece, inside, cells in placed:
        totals[:, cells] += piece.terms[:, inside]
        if piece.shared.size:
            shared[:, cells] += piece.shared[:, inside]
    coarse = shared[0] > 0
    draws[:, coarse] += shared[1:, coarse] / np.sqrt(shared[0, coarse])
    np.sqrt(sd, out=sd)
    if any(piece.skews for piece in pieces):
        _add_skew(draws, sd, placed)
    draws += mean
    # A resumed run may have seen more of the scene, and prediction wider bounds.
    bounds = min(piece.bounds[0] for piece in pieces), max(piece.bounds[1] for piece in pieces)
    quantiles, chances = np.split(answers, [len(questions.quantiles)])
    observed = ~np.isnan(values.ravel()) & options.keeps_data
    known = np.clip(values.ravel()[observed], *bounds)  # A censored value is at its limit.
    for rows in (mean, draws, quantiles):
        np.clip(rows, *bounds, out=rows)
        rows[..., observed] = known
    for bound in bounds:  # Rounding error in the sums must not turn a dry cell into a wet one.
        draws[np.abs(draws - bound) < _ROUNDING * sd] = bound
    np.clip(chances, 0, 1, out=chances)
    chances[:, observed] = known > np.c_[list(questions.thresholds)]
    maps = totals.reshape(-1, *values.shape)
    maps[:, ~region] = np.nan
    return maps, values


def _add_skew(
    errors: np.ndarray, sd: np.ndarray, placed: list[tuple[Piece, np.ndarray, np.ndarray]]
) -> None:
    """Turn normal errors into those of the pieces' transforms, in place."""
    normals = np.divide(errors, sd, out=np.zeros_like(errors), where=sd > 0)
    for piece, inside, cells in placed:
        for transform, rows in piece.skews:
            (weight, mean, centre, spread), t = rows[:, inside], normals[:, cells]
            errors[:, cells] += weight * (
                transform.inverse(centre + spread * t) - mean - sd[cells] * t
            )


def _in_the_core(piece: Piece, tile: Tile) -> tuple[np.ndarray, np.ndarray]:
    """Which of a piece's cells are in a tile's core, and their flat indices there."""
    cells = piece.cells - np.array([[span.start] for span in tile])
    height, width = (span.stop - span.start for span in tile)
    inside = np.all((cells >= 0) & (cells < [[height], [width]]), axis=0)
    return inside, cells[0, inside] * width + cells[1, inside]
