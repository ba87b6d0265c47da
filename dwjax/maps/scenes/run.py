"""Fill a scene into a file: keep each tile as it is finished, and put them together at the end."""

import importlib
import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from dwjax._runtime.checks import warn
from dwjax._runtime.flags import option
from dwjax._runtime.progress import progress_bar
from dwjax.io.rasters.as_input import check_as_input, write_as_input
from dwjax.io.rasters.writing import replace_sidecars, write_raster
from dwjax.maps.scenes.job import Job, NeedsCoarse, Part, range_of
from dwjax.maps.scenes.pieces import Piece, Skew, assemble
from dwjax.maps.scenes.products import Filled, outline_of_maps, windows_of_maps, windows_of_values
from dwjax.maps.scenes.report import SceneReport, failure_of, grouped, pooled_scores
from dwjax.maps.scenes.survey import Survey
from dwjax.maps.scenes.workers import Failure
from dwjax.response.transforms import Transform

# The folder beside an output in which a run keeps its finished tiles, so that it can resume.

_RECORD = "run.json"


class Checkpoint:
    """The pieces of one run, by name.

    Args:
        target: The output.
        options: All that decides the result, besides the data.
    """

    def __init__(self, target: Path, options: dict[str, Any]) -> None:
        self.target, self.options = target, json.loads(json.dumps(options))
        self.folder = target.with_name(target.name + ".tiles")
        self.digests: dict[str, str] = {}
        if not self.folder.exists() or not any(self.folder.glob("[!.]*")):
            return
        try:
            record = json.loads((self.folder / _RECORD).read_text(encoding="utf-8"))
            earlier, self.digests = dict(record["options"]), dict(record["digests"])
        except (OSError, ValueError, KeyError, TypeError) as error:
            raise FileExistsError(
                f"{self.folder} is where the finished tiles would be kept, and it holds something "
                "else. Move it, or give the output another name."
            ) from error
        if changed := [name for name, value in self.options.items() if earlier.get(name) != value]:
            if "version" in changed:
                raise self._another_run("another version of dwjax")
            raise self._another_run(f"other options ({', '.join(changed)})")

    def begin(self, digests: dict[str, str]) -> None:
        """Record the digest of each tile's data, unless an earlier run saw other data there."""
        if any(self.digests.get(name, digest) != digest for name, digest in digests.items()):
            raise self._another_run("other data, or another region")
        self.digests |= digests
        record = json.dumps({"options": self.options, "digests": self.digests})
        self._write(_RECORD, lambda stream: stream.write(record.encode()))

    def save(self, name: str, piece: Piece) -> None:
        """Keep a piece."""
        transforms = [asdict(skew.transform) for skew in piece.skews]
        notes = json.dumps([piece.scores, piece.doubts, piece.bounds, transforms])
        arrays: dict[str, Any] = {
            "cells": piece.cells,
            "terms": piece.terms,
            "shared": piece.shared,
        }
        arrays["skews"] = [skew.rows for skew in piece.skews]
        self._write(f"{name}.npz", lambda stream: np.savez(stream, notes=notes, **arrays))

    def load(self, name: str) -> Piece:
        """A piece that was kept."""
        with (self.folder / f"{name}.npz").open("rb") as stream, np.load(stream) as saved:
            scores, doubts, bounds, transforms = json.loads(saved["notes"].item())
            skews = list(map(Skew, (Transform(**each) for each in transforms), saved["skews"]))
            arrays = saved["cells"], saved["terms"], saved["shared"]
            return Piece(*arrays, scores, doubts, tuple(bounds), skews)

    def find(self, name: str) -> Piece | None:
        """A piece, if it was kept and its checksums hold."""
        with suppress(OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return self.load(name)
        return None

    @contextmanager
    def publishing(self) -> Iterator[Path]:
        """A place to write the output. It replaces the target, and ends the run, on success."""
        drafts = self.folder / "draft"
        draft = drafts / self.target.name
        shutil.rmtree(drafts, ignore_errors=True)
        try:
            drafts.mkdir()
            yield draft
            for file in filter(Path.is_file, drafts.rglob("*")):
                with file.open("r+b") as stream:
                    os.fsync(stream.fileno())
        except BaseException as error:
            shutil.rmtree(drafts, ignore_errors=True)
            if isinstance(error, OSError | RuntimeError):  # netCDF raises the second
                raise self._not_written(error) from error
            raise
        if self.target.exists():
            shutil.copymode(self.target, draft)
        if self.target.is_dir():  # A folder cannot be renamed over another.
            self.target.replace(drafts / "replaced")
        replace_sidecars(draft, self.target)
        draft.replace(self.target)
        shutil.rmtree(self.folder)

    def discard_if_empty(self) -> None:
        """Remove the folder if it has no piece, so that it does not bar a run on mended data."""
        if not any(self.folder.glob("*.npz")):
            shutil.rmtree(self.folder, ignore_errors=True)

    def _write(self, name: str, write: Callable[[IO[bytes]], object]) -> None:
        try:
            self.folder.mkdir(exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".", dir=self.folder) as scratch:
                with (draft := Path(scratch) / name).open("wb") as stream:
                    write(stream)
                    stream.flush()
                    os.fsync(stream.fileno())
                draft.replace(self.folder / name)
        except OSError as error:
            raise self._not_written(error) from error

    def _not_written(self, error: Exception) -> OSError:
        return OSError(
            f"{self.target} could not be written ({error}). Is the disk full? Any finished tiles "
            f"are kept in {self.folder}, and the same call resumes from them."
        )

    def _another_run(self, difference: str) -> ValueError:
        return ValueError(
            f"{self.folder} holds the tiles of an unfinished run with {difference}. Repeat that "
            "run to finish it, or delete the folder to start afresh."
        )


# Fill a scene into a file: keep each tile as it is finished, and put them together at the end.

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
        tasks = {
            p: job.piece(p, ranges[p.layer], coarse[p.layer] if far else None)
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
                maps, data = assemble(patch, pieces, job.options)
                yield Filled(job.scene.layers[part.layer], part.tile.core, maps, data)
                bar.update()
