"""A layer's models are chosen on a few typical tiles, and the tiles that are like one follow it.

Choosing costs more than filling, and most tiles of a scene would choose alike. Tiles are compared
by a few traits of their values and their gaps. One that is like no typical tile chooses for itself.
"""

import math
from collections.abc import Mapping
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from dwjax.maps.fill.recipe import Recipe
from dwjax.maps.scenes.options import TileOptions
from dwjax.maps.scenes.survey import Patch, Survey
from dwjax.maps.scenes.tiling import Tile

# One tile in so many chooses, and as many again are checked on held-out gaps. More would follow the
# scene more closely and report its coverage more precisely, and each costs about a further tile.
_TILES_FOR_EACH = 8
_MOST_TYPICAL = 4
_MOST_CHECKED = 12


class _Typical(NamedTuple):
    tile: Tile
    traits: np.ndarray
    recipe: Recipe
    scores: dict[str, float]


class Guidance(NamedTuple):
    """The typical tiles of a layer, and those of their followers that are to be checked."""

    typical: tuple[_Typical, ...] = ()
    checked: frozenset[Tile] = frozenset()

    def recipe_for(self, traits: np.ndarray | None) -> Recipe | None:
        """The recipe of the typical tile that is most like this one, if any is like it."""
        if traits is None or not self.typical:
            return None
        nearest = min(self.typical, key=lambda each: _distance(each.traits, traits))
        return nearest.recipe if _distance(nearest.traits, traits) <= 1 else None

    def scores_of(self, tile: Tile) -> dict[str, float]:
        """The held-out scores that a typical tile got as it chose. Any other has none yet."""
        return next((each.scores for each in self.typical if each.tile == tile), {})


def choose_for_layer(
    patches: Mapping[Tile, Patch], surveys: Mapping[Tile, Survey], options: TileOptions
) -> Guidance:
    """Choose models on the typical tiles of one date or band, and pick the tiles to check."""
    traits = {tile: each.traits for tile, each in surveys.items() if each.traits is not None}
    weights = np.array([surveys[tile].num_gaps + 1 for tile in traits])
    count, typical = math.ceil(len(traits) / _TILES_FOR_EACH), []
    for index in _medoids(np.array(list(traits.values())), weights, min(count, _MOST_TYPICAL)):
        tile = list(traits)[index]
        values, region, _ = patches[tile].read()
        near = patches[tile].wanted(values, region, options) & (
            patches[tile].coarse_share(values) < 1
        )
        # A tile that fails here meets the same error when it is filled, and reports it then.
        with suppress(ValueError, RuntimeError):
            recipe, scores = options.choose(values, near, options.generator_for(tile))
            typical += [_Typical(tile, traits[tile], recipe, scores)] if recipe else []
    guidance = Guidance(tuple(typical))
    others = [t for t in traits if guidance.recipe_for(traits[t]) and not guidance.scores_of(t)]
    checked = options.generator().permutation(len(others))[: min(count, _MOST_CHECKED)]
    return guidance._replace(checked=frozenset(others[index] for index in checked))


def _distance(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.abs(first - second).max(axis=-1)


def _medoids(traits: np.ndarray, weights: np.ndarray, count: int) -> list[int]:
    """Up to `count` tiles, each chosen to most lower the weighted distance to the nearest one."""
    # Tiles within a distance of 1 are alike. The cap of 2 keeps a few odd tiles from deciding.
    chosen, nearest = list[int](), np.full(len(traits), 2.0)
    for _ in range(count):
        options = np.minimum([_distance(traits, row) for row in traits], nearest)
        if (best := int(np.argmin(options @ weights))) not in chosen:
            chosen, nearest = [*chosen, best], options[best]
    return chosen
