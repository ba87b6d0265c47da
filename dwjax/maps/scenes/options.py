"""The options of `fill` that a scene's tiles share, and the call of `fill` on one tile."""

import math
import numbers
from dataclasses import dataclass, replace
from typing import Any, cast

import jax
import numpy as np

from dwjax._runtime.checks import require_count, withholding_warnings
from dwjax._runtime.flags import option
from dwjax._runtime.keys import KeyLike, as_key
from dwjax._runtime.progress import showing_progress
from dwjax.data.field import Field
from dwjax.data.geo.labels import COLOUR_TABLE, Labels
from dwjax.io.rasters.scene import Scene
from dwjax.maps.fill.classes import colour_table_error
from dwjax.maps.fill.fill import choose_recipe, fill_by_recipe
from dwjax.maps.fill.filling import MOST_VALUES
from dwjax.maps.fill.recipe import Recipe
from dwjax.maps.fill.transform_choice import Automatic, plain_bounds
from dwjax.maps.questions import Questions
from dwjax.maps.result import Prediction
from dwjax.maps.scenes.scale import UNBOUNDED, ValueRange
from dwjax.maps.scenes.tiling import Tile
from dwjax.response.censored import Censored
from dwjax.response.family import Family
from dwjax.response.transforms import resolve_transforms, transformed

# The options of `fill` and `predict` that tiles cannot take, with their defaults and the reason.
_NOT_IN_TILES = {
    "at": (None, "a tile predicts its own cells"),
    "trend": ("auto", "no tile sees enough to fit the whole scene's, so each chooses its own"),
    "trend_at": (None, "a tile predicts its own cells, with no covariates"),
    "target": ("observation", "a tile is a call of `fill`, which predicts observations"),
}
# The share of a tile's values at its layer's bounds from which `fill` is left to look for a family.
# It is the share that `fill` itself takes for a pile.
_PILE = 0.05


@dataclass(frozen=True)
class TileOptions:
    """What decides a tile's map, besides its values.

    Attributes:
        labels: The spacing and its units.
        transform: As the user gave it. So are `family`, `as_numbers` and `num_draws`.
        key: The words of the user's key.
        questions: The quantiles and the exceedances that are wanted.
        layer: The number of the tile's layer.
        layer_range: The range and the bounds of the whole of that layer.
    """

    labels: Labels
    transform: str | float | None
    family: Family | str | None
    as_numbers: bool
    num_draws: int
    key: tuple[int, ...]
    questions: Questions
    layer: int = 0
    layer_range: ValueRange = ValueRange()  # noqa: RUF009 (it is immutable)

    @classmethod
    def checked(
        cls,
        scene: Scene,
        questions: Questions,
        *,
        transform: Any,
        family: Any,
        as_numbers: bool,
        num_draws: int,
        key: KeyLike,
    ) -> "TileOptions":
        """From the options as the user wrote them."""
        if not as_numbers and any(COLOUR_TABLE in array.attrs for array in scene.arrays.values()):
            raise colour_table_error()
        transform, num_draws = (
            _checked_transform(transform),
            require_count("num_draws", num_draws, 0),
        )
        _check_family(family, transform)
        labels = replace(scene.labels, coords={})
        return cls(labels, transform, family, bool(as_numbers), num_draws, _words(key), questions)

    @property
    def units_per_value(self) -> float:
        """The exposure or the trials by which a family's rate or chance gives a count, or 1."""
        return float(self.family.expected(np.ones(()))) if isinstance(self.family, Family) else 1.0

    @property
    def has_link(self) -> bool:
        """Whether the maps are of a rate or a chance, which is not in the unit of the counts."""
        return isinstance(self.family, Family) and self.family.link is not None

    @property
    def keeps_data(self) -> bool:
        """Whether observed cells keep their values. Counts do not, and presences do."""
        return not self.has_link or getattr(self.family, "trials", None) == 1

    def range_of(self, values: np.ndarray) -> ValueRange:
        """The range of a tile's window. It is an error if the options cannot take these values."""
        if not (observed := values[~np.isnan(values)]).size:
            return ValueRange()
        field, bounds = Field(values, labels=Labels.of_a_bare_array(2)), UNBOUNDED
        least, most = float(observed.min()), float(observed.max())
        if isinstance(self.family, Censored):
            bounds = self.family.limits
            least, most = np.clip([least, most], *bounds).tolist()
        elif isinstance(self.family, Family):
            self.family.check(observed)
            # No cell's rate or chance is at a bound, even where its count is.
            return ValueRange(bounds=(0.0, math.inf if self.family.link == "log" else 1.0))
        elif self.transform == "auto":
            is_pile = least == most and observed.size > MOST_VALUES
            bounds = (least, most) if is_pile else plain_bounds(field)
        elif self.transform is not None:
            transformed(field, resolve_transforms(self.transform, field))
            bounds = 0.0, 1.0 if self.transform == "logit" else math.inf
        return ValueRange(least, most, bounds)

    def generator(self, *place: int) -> np.random.Generator:
        """Random numbers that depend on the key, the layer and a place, and on nothing else."""
        seed = np.random.SeedSequence((*self.key, self.layer), spawn_key=place)
        return np.random.default_rng(seed)

    def generator_for(self, tile: Tile) -> np.random.Generator:
        """`generator` for a tile's own place."""
        return self.generator(tile.rows.start, tile.columns.start)

    def choose(
        self, values: np.ndarray, region: np.ndarray, generator: np.random.Generator
    ) -> tuple[Recipe | None, dict[str, float]]:
        """What `fill` would choose for a part of a layer, and its held-out scores."""
        with withholding_warnings(), showing_progress(False):
            return choose_recipe(self._field(values), **self._of_fill(values, region, generator))

    def fill(
        self,
        values: np.ndarray,
        region: np.ndarray,
        generator: np.random.Generator,
        is_whole: bool,
        recipe: Recipe | None = None,
        is_checked: bool = False,
    ) -> Prediction:
        """The user's own call of `fill`. It follows any recipe that suits these values."""
        options = self._of_fill(values, region, generator, is_whole)
        with withholding_warnings(), showing_progress(False):  # The result lists the warnings.
            return fill_by_recipe(
                self._field(values), recipe=recipe, is_checked=is_checked, **options
            )

    def _field(self, values: np.ndarray) -> Field:
        return Field(values, self.labels.spacing, labels=self.labels)

    def _of_fill(
        self,
        values: np.ndarray,
        region: np.ndarray,
        generator: np.random.Generator,
        is_whole: bool = False,
    ) -> dict[str, Any]:
        """The user's options, but that a part of a layer keeps to the layer's bounds."""
        key, transform = jax.random.key(generator.integers(2**63)), cast(Any, self.transform)
        if is_whole and self.layer == 0:  # Other layers must not share its draws' errors.
            words = jax.numpy.array(self.key[:2], np.uint32)
            key = jax.random.wrap_key_data(words, impl="threefry2x32")
        bounds, observed = self.layer_range.bounds, values[~np.isnan(values)]
        takes_family = isinstance(self.family, Family) or (
            self.family == "auto" and np.isin(observed, bounds).mean() > _PILE
        )
        if transform == "auto" and not (is_whole or takes_family):
            transform = Automatic(*bounds)
        options = {"transform": transform, "family": self.family, "as_numbers": self.as_numbers}
        return options | {"key": key, "num_draws": self.num_draws, "region": region}


def refuse_in_tiles(**options: object) -> None:
    """Raise, with the reason, if any of the options that tiles cannot take is not its default."""
    for name, given in options.items():
        default, reason = _NOT_IN_TILES[name]
        if not (isinstance(given, str | None) and given == default):
            raise ValueError(f"A scene takes no `{name}`, because {reason}.")


def _checked_transform(transform: Any) -> str | float | None:
    if isinstance(transform, str) and transform == "auto":
        return transform
    if isinstance(transform, list | tuple | dict):
        raise ValueError(
            "In tiles, one transform serves all the bands or variables. Give just one."
        )
    [resolved] = resolve_transforms(transform, Field(np.ones(2)))
    return transform if isinstance(transform, str | None) else resolved.power


def _check_family(family: object, transform: str | float | None) -> None:
    if not isinstance(family, Family):
        if not (isinstance(family, str | None) and family in ("auto", None)):
            raise TypeError(
                f'family is "auto", None or a family such as Poisson(), not {family!r}.'
            )
    elif family.varies:
        raise ValueError(
            f"In tiles a family has one `{family.varies[0]}` for the whole scene, because each "
            "tile reads only its values. Give one number, or use `fill`."
        )
    elif family.link and transform not in ("auto", None):
        raise ValueError(
            f"{family!r} has its own {family.link} link, and takes the values as they are. Leave "
            f"{option('transform')} out."
        )


def _words(key: KeyLike) -> tuple[int, ...]:
    """The words of a key. For an integer JAX is not asked, as it would take most of a GPU's memory.

    The process that hands out the tiles must leave that to its workers.
    """
    if isinstance(key, numbers.Integral) and not isinstance(key, bool):
        return divmod(int(key) % 2**64, 2**32)
    with jax.enable_x64(True):
        return tuple(np.asarray(jax.random.key_data(as_key(key))).tolist())
