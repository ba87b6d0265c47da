"""Fill a scene into a file: keep each tile as it is finished, and put them together at the end."""

import os
from collections.abc import Callable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from dwjax.runtime.checks import warn
from dwjax.runtime.progress import progress_bar
from dwjax.scenes.checkpoint import Checkpoint
from dwjax.scenes.job import Job, NeedsCoarse, Part, bounds_of
from dwjax.scenes.pieces import Piece, assemble
from dwjax.scenes.products import (
    Filled,
    blocks_of_maps,
    check_values,
    outline_of_maps,
    write_values,
)
from dwjax.scenes.report import SceneReport, failure_of, grouped, pooled_scores
from dwjax.scenes.survey import Survey
from dwjax.scenes.workers import Failure
from dwjax.scenes.writers import checked_target, write_blocks
from dwjax.storage.posterior import installed_version

_PIECES_HELD = 9  # a tile's and its neighbours', of which the next tile shares six


def fill_to_file(job: Job, out: str | os.PathLike[str], values_only: bool = False) -> SceneReport:
    """With `values_only`, the file is the input with the mean in its gaps."""
    scene, chunks = job.scene, job.tiling.chunks
    if values_only:
        check_values(scene, Path(out))
    run = _Run(job, Checkpoint(checked_target(out, scene), _options(job)))
    try:
        run.survey()
        run.fill()
    except BaseException:
        run.checkpoint.discard_if_empty()
        raise
    report = run.report(Path(out))
    with run.checkpoint.publishing() as draft:
        if values_only:
            write_values(scene, run.windows(), chunks, draft, Path(out))
        else:
            notes = {"held_out": report.held_out, "warnings": "\n".join(report.warnings)}
            outline = outline_of_maps(scene, job.num_draws, job.questions.names).assign_attrs(notes)
            blocks = blocks_of_maps(scene, run.windows(), job.questions.names)
            write_blocks(outline, blocks, scene, chunks, draft, named=out)
    warn(report.warnings)
    return report


def _options(job: Job) -> dict[str, Any]:
    return {
        "version of dwjax": installed_version(),
        "shape": [len(job.scene.layers), *job.scene.shape],
        "spacing": [job.scene.labels.spacing, job.scene.labels.axis_units],
        "tile": job.side,
        "num_draws": job.num_draws,
        "key": job.key,
        "transform": job.transform,
        "quantiles and thresholds": job.questions,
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
            totals = [own.totals.sum(axis=(1, 2)) for own in self.surveys.values()]
            _, observed, wanted = np.sum(totals, axis=0)
            if not observed:
                raise ValueError("Every cell is missing. Check the variable and the fill value.")
            if not wanted:
                raise ValueError("`region` must be True at the cells to fill, and it has none.")
        self.checkpoint.begin({part.name: own.digest for part, own in self.surveys.items()})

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

        bounds = {
            layer: bounds_of(*(self.surveys[p] for p in job.parts_of(layer) if p in self.surveys))
            for layer in {part.layer for part in parts}
        }
        tasks = {
            p: job.piece(p, bounds[p.layer], coarse[p.layer] if far else None)
            for p, far in parts.items()
        }
        job.workers.run(tasks, receive)
        return again

    def report(self, path: Path) -> SceneReport:
        """In the order of the tiles, whatever the order in which they were finished."""
        job, parts = self.job, sorted(self.job.patches)
        scored = [part for part in parts if self.scores[part]]
        counts = [self.surveys[part].num_gaps for part in scored]
        scores = pooled_scores([self.scores[part] for part in scored], counts)
        sd_error = scores.pop("sd_error", 0.0)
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
            {job.place_of(part): self.scores[part] for part in scored},
            sd_error,
            tuple(doubts),
        )

    def windows(self) -> Iterator[Filled]:
        """Each tile's core, from the pieces that were kept."""
        job, load = self.job, lru_cache(_PIECES_HELD)(self.checkpoint.load)
        with progress_bar("writing tiles", len(job.patches)) as bar:
            for part, patch in job.patches.items():
                pieces = [load(other.name) for other in job.around(part)]
                maps, data = assemble(patch, pieces, job.questions)
                yield Filled(job.scene.layers[part.layer], part.tile.core, maps, data)
                bar.update()
