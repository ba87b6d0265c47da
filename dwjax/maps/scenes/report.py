"""How the filling of a scene went."""

import re
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

_MOST_LISTED = 10  # failed tiles in one message, so that it fits on a screen
# The scores that are in the data's unit, and the average of the sd that each is in proportion to.
_FOLLOWS = {"rmse": "rms_sd", "mae": "mean_sd", "crps": "mean_sd", "interval_score": "mean_sd"}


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
            for counts, the errors are then scaled by the sd in all tiles over the sd in these.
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
    """What every tile says of its own fill, whether or not it has held-out scores."""
    return {"mean_sd": float(sds.mean()), "rms_sd": float(np.sqrt(np.mean(sds**2)))}


def without_sds(scores: dict[str, float]) -> dict[str, float]:
    """Scores without the averages of the sd, which serve only to pool them."""
    return {name: value for name, value in scores.items() if name not in _FOLLOWS.values()}


def pooled_scores(scores: list[dict[str, float]], weights: list[int]) -> dict[str, float]:
    """Each score's average over the tiles that have it. Root mean squares are pooled as such.

    The few tiles that were scored may be calmer or rougher than the rest, and every tile has an
    sd. So scores in the data's unit are ratio estimates, with the sd as the auxiliary variable.
    """

    def average(name: str, also: str) -> float | None:
        values = np.array([tile.get(name, 0.0) for tile in scores])
        shares = np.array([name in tile and also in tile for tile in scores]) * weights
        power = 2 if name in ("rmse", "rms_sd", "sd_error") else 1
        if not shares.any():
            return None
        return float(np.average(values**power, weights=shares) ** (1 / power))

    pooled = {}
    for name in dict.fromkeys(name for tile in scores for name in without_sds(tile)):
        if (value := average(name, name)) is not None:
            sd = _FOLLOWS.get(name, "")
            in_all, in_scored = average(sd, sd), average(sd, name)
            pooled[name] = value * in_all / in_scored if in_all and in_scored else value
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
