"""Fill a scene into a file: keep each tile as it is finished, and put them together at the end."""

import importlib
import os
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax._runtime.progress import progress_bar
from dwjax.io.rasters.as_input import check_as_input, write_as_input
from dwjax.io.rasters.writing import write_raster
from dwjax.maps.scenes.checkpoint import Checkpoint
from dwjax.maps.scenes.job import Job, NeedsCoarse, Part, range_of
from dwjax.maps.scenes.pieces import Piece, assemble
from dwjax.maps.scenes.products import Filled, outline_of_maps, windows_of_maps, windows_of_values
from dwjax.maps.scenes.report import SceneReport, failure_of, grouped, pooled_scores, without_sds
from dwjax.maps.scenes.survey import Survey
from dwjax.maps.scenes.workers import Failure

_PIECES_HELD = 9  # a tile's and its neighbours', of which the next tile shares six


def fill_to_file(job: Job, out: str | os.PathLike[str], values_only: bool = False) -> SceneReport:
    """With `values_only`, the file is the input with the mean in its gaps."""
    scene, chunks, options = job.scene, job.tiling.chunks, job.options
    if values_only:
        check_as_input(scene, out)
    run = _Run(job, Checkpoint(scene.checked_target(out), _record(job)))
    try:
        run.survey()
        run.fill()
    except BaseException:
        run.checkpoint.discard_if_empty()
        raise
    report = run.report(Path(out))
    with run.checkpoint.publishing() as draft:
        if values_only:
            write_as_input(scene, windows_of_values(run.windows(), options), chunks, draft, out)
        else:
            notes = {"held_out": report.held_out, "warnings": "\n".join(report.warnings)}
            outline = outline_of_maps(scene, options).assign_attrs(notes)
            windows = windows_of_maps(scene, run.windows(), options)
            write_raster(outline, scene.labels, draft, out, windows, chunks)
    warn(report.warnings)
    return report


def _record(job: Job) -> dict[str, Any]:
    """All that decides the result, besides the data."""
    options = job.options
    return {
        # Not the installer's record of it, which in an editable install outlives an update.
        "version": importlib.import_module("dwjax").__version__,
        "shape": [len(job.scene.layers), *job.scene.shape],
        "spacing": [job.scene.labels.spacing, job.scene.labels.axis_units],
        "tile": job.side,
        "num_draws": options.num_draws,
        "key": options.key,
        "transform": options.transform,
        "family": repr(options.family),
        "quantiles and thresholds": options.questions,
    }


class _Run:
    """What is known of each part so far."""

    def __init__(self, job: Job, checkpoint: Checkpoint) -> None:
        self.job, self.checkpoint = job, checkpoint
        self.surveys: dict[Part, Survey] = {}
        self.scores: dict[Part, dict[str, float]] = {}
        self.doubts: dict[Part, list[str]] = {}
        self.errors: dict[Part, Exception] = {}
        self.num_resumed = 0

    def survey(self) -> None:
        """Read every tile once, and refuse to go on from a run that had other data."""
        job = self.job
        with progress_bar("reading tiles", len(job.patches)) as bar:

            def receive(part: Part, result: Survey | Failure) -> None:
                if isinstance(result, Failure):
                    self.errors[part] = result.error
                else:
                    self.surveys[part] = result
                bar.update()

            job.workers.run({part: job.survey(part) for part in job.patches}, receive)
        if not self.errors:
            totals = [survey.totals.sum(axis=(1, 2)) for survey in self.surveys.values()]
            _, observed, wanted = np.sum(totals, axis=0)
            if not observed:
                raise ValueError(
                    "Every cell is missing. Check the variable, the fill value and any mask."
                )
            if not wanted:
                raise ValueError(
                    f"{option('region')} must be True at the cells to fill, and it has none."
                )
        self.checkpoint.begin({part.name: each.digest for part, each in self.surveys.items()})

    def fill(self) -> None:
        """Make every piece that can be made and is not there yet, and raise if any is left."""
        for part in self.surveys:
            if piece := self.checkpoint.find(part.name):
                self.scores[part], self.doubts[part] = piece.scores, piece.doubts
        self.num_resumed = len(self.scores)
        # The coarse pass needs the whole of its layer, so it must wait until that can be read.
        unread = {part.layer for part in self.errors}
        left = {
            part: self.surveys[part].needs_coarse
            for part in self.job.patches
            if part in self.surveys and part not in self.scores
        }
        with progress_bar("filling tiles", len(self.job.patches), self.num_resumed) as bar:
            while left := {p: far for p, far in left.items() if not (far and p.layer in unread)}:
                left = dict.fromkeys(self._attempt(left, bar.update), True)
        if self.errors:
            sequel = (
                f" {len(self.scores):,} others are kept in {self.checkpoint.folder}, and the same "
                "call resumes from them."
            ) * bool(self.scores)
            errors = {self.job.place_of(part): self.errors[part] for part in sorted(self.errors)}
            raise failure_of(errors, sequel)

    def _attempt(self, parts: dict[Part, bool], advance: Callable[[], object]) -> list[Part]:
        """Fill parts, with the coarse pass if True. Give those that needed it after all."""
        job, again = self.job, []
        coarse = {
            layer: job.coarse(layer, [self.surveys[part] for part in job.parts_of(layer)])
            for layer in {part.layer for part, far in parts.items() if far}
        }

        def receive(part: Part, result: Piece | Failure) -> None:
            if isinstance(result, Piece):
                self.checkpoint.save(part.name, result)
                self.scores[part], self.doubts[part] = result.scores, result.doubts
                advance()
            elif isinstance(result.error, NeedsCoarse):
                again.append(part)
            else:
                self.errors[part] = result.error

        ranges = {
            layer: range_of(*(self.surveys[p] for p in job.parts_of(layer) if p in self.surveys))
            for layer in {part.layer for part in parts}
        }
        # Choosing has no use for the textures, which are most of what would go to the workers.
        brief = {part: replace(each, texture=None) for part, each in self.surveys.items()}
        guidance = {
            layer: job.guidance(layer, list(map(brief.get, job.parts_of(layer))))
            for layer in ranges
        }
        tasks = {
            p: job.piece(p, ranges[p.layer], guidance[p.layer], coarse[p.layer] if far else None)
            for p, far in parts.items()
        }
        job.workers.run(tasks, receive)
        return again

    def report(self, path: Path) -> SceneReport:
        """The report, in the order of the tiles, whatever the order in which they were finished."""
        job, parts = self.job, sorted(self.job.patches)
        scored = [part for part in parts if self.scores[part]]
        counts = [self.surveys[part].num_gaps for part in scored]
        scores = pooled_scores([self.scores[part] for part in scored], counts)
        sd_error = scores.pop("sd_error", 0.0)
        by_place = {job.place_of(part): without_sds(self.scores[part]) for part in scored}
        doubts = grouped(
            (job.place_of(part), doubt)
            for part in parts
            for doubt in self.surveys[part].doubts + self.doubts[part]
        )
        with_data = {part.layer for part in parts if self.surveys[part].totals[1].any()}
        return SceneReport(
            path,
            sum(self.surveys[part].num_gaps for part in parts if part.layer in with_data),
            len(parts),
            self.num_resumed,
            scores,
            {place: own for place, own in by_place.items() if set(own) != {"sd_error"}},
            sd_error,
            tuple(doubts),
        )

    def windows(self) -> Iterator[Filled]:
        """Each tile's core, from the pieces that were kept."""
        job, load = self.job, lru_cache(_PIECES_HELD)(self.checkpoint.load)
        with progress_bar("writing tiles", len(job.patches)) as bar:
            for part, patch in job.patches.items():
                pieces = [load(other.name) for other in job.around(part)]
                maps, data = assemble(patch, pieces, job.options)
                yield Filled(job.scene.layers[part.layer], part.tile.core, maps, data)
                bar.update()
