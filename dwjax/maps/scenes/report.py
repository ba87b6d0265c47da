"""How the filling of a scene went."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_MOST_LISTED = 10  # failed tiles in one message, so that it fits on a screen
# With calibrated errors, a tile's RMSE is in proportion to the root mean square of its sd, and the
# other scores in the data's unit are in proportion to its mean sd.
_SD_FOR_SCORE = {"rmse": "rms_sd"} | dict.fromkeys(("mae", "crps", "interval_score"), "mean_sd")


@dataclass(frozen=True, repr=False)
class SceneReport:
    """What `fill_scene` did to make a file.

    Attributes:
        path: The file.
        num_filled: The cells that were filled.
        num_tiles: The tiles, of all dates and bands.
        num_resumed: The tiles that an earlier run had finished.
        scores: The scores of `Prediction.score` on held-out gaps, averaged over the tiles that
            chose models and a sample of the others. Each counts by the cells that it filled. Except
            for counts, scores in the data's unit are then multiplied by a ratio: the average sd in
            all tiles, over the average sd in the scored ones.
        tile_scores: The scores of each of those tiles, by its place.
        sd_error: As in a `Prediction`, averaged in the same way.
        warnings: Reasons to doubt the result.
    """

    path: Path
    num_filled: int
    num_tiles: int
    num_resumed: int
    scores: dict[str, float]
    tile_scores: dict[str, dict[str, float]]
    sd_error: float
    warnings: tuple[str, ...]

    @property
    def held_out(self) -> str:
        """The scores, in a sentence."""
        if not self.scores:
            return "no tile has models of its own, so there are no held-out scores"
        if "coverage" not in self.scores:
            return f"on held-out gaps: log score {self.scores['log_score']:.3g}"
        coverages = [tile["coverage"] for tile in self.tile_scores.values() if "coverage" in tile]
        return (
            f"on held-out gaps: RMSE {self.scores['rmse']:.3g}, and 95% intervals covered "
            f"{self.scores['coverage']:.1%} ({min(coverages):.1%} to {max(coverages):.1%} by tile)"
        )

    @property
    def summary(self) -> str:
        """The counts, in a sentence."""
        resumed = f", {self.num_resumed:,} of them from an earlier run" * bool(self.num_resumed)
        return f"{self.num_filled:,} missing cells filled in {self.num_tiles:,} tile(s){resumed}"

    def __repr__(self) -> str:
        doubts = (f"warning: {message}" for message in self.warnings)
        return "\n".join([f"{self.path}: {self.summary}", self.held_out, *doubts])


def average_sds(sds: np.ndarray) -> dict[str, float]:
    """The mean and the root mean square of a tile's sd, by which `pooled_scores` scales errors."""
    return {"mean_sd": float(sds.mean()), "rms_sd": float(np.sqrt(np.mean(sds**2)))}


def without_sds(scores: dict[str, float]) -> dict[str, float]:
    """Scores without the averages of the sd, which serve only to pool them."""
    return {name: value for name, value in scores.items() if name not in _SD_FOR_SCORE.values()}


def pooled_scores(scores: list[dict[str, float]], weights: list[int]) -> dict[str, float]:
    """Each score's average over the tiles that have it. Root mean squares are pooled as such.

    The few tiles that were scored may be calmer or rougher than the rest, and every tile has an
    sd. So scores in the data's unit are ratio estimates, with the sd as the auxiliary variable.
    """
    counts, pooled = np.array(weights), {}

    def having(name: str) -> np.ndarray:
        return np.array([name in tile for tile in scores])

    def average(name: str, shares: np.ndarray) -> float:
        values = np.array([tile.get(name, 0.0) for tile in scores])
        power = 2 if name in ("rmse", "rms_sd", "sd_error") else 1
        return float(np.average(values**power, weights=shares) ** (1 / power))

    for name in dict.fromkeys(name for tile in scores for name in without_sds(tile)):
        if not (scored := counts * having(name)).any():
            continue
        pooled[name], sd = average(name, scored), _SD_FOR_SCORE.get(name)
        # Tiles of counts give no averages of the sd, so their scores stay as they are.
        if sd and (both := scored * having(sd)).any() and (in_scored := average(sd, both)):
            pooled[name] *= average(sd, counts * having(sd)) / in_scored
    return pooled


def grouped(messages: Iterable[tuple[str, str]]) -> list[str]:
    """From pairs of a place and a message, one line for all that differ only in their numbers."""
    kinds = defaultdict[str, list[tuple[str, str]]](list)
    for place, message in messages:
        kinds[re.sub(r"\d[\d,.]*", "", message)].append((place, message))
    return [
        f"In {place}" + f", and in {len(others):,} other tile(s)" * bool(others) + f": {message}"
        for (place, message), *others in kinds.values()
    ]


def failure_of(errors: dict[str, Exception], sequel: str = "") -> Exception:
    """One error for the tiles that failed, by place. It is of the same kind as the first."""
    lines = [
        f"In {place}: {str(error) or type(error).__name__}"
        for place, error in list(errors.items())[:_MOST_LISTED]
    ]
    first = next(iter(errors.values()))
    kinds = (OSError, MemoryError, ValueError)
    kind = next((kind for kind in kinds if isinstance(first, kind)), RuntimeError)
    heading = f"{len(errors):,} tile(s) could not be filled.{sequel}"
    failure = kind("\n".join([heading, *lines] + ["..."] * (len(errors) > _MOST_LISTED)))
    failure.__cause__ = first
    return failure
