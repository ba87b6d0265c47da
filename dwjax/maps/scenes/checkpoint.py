"""The folder beside an output in which a run keeps its finished tiles, so that it can resume."""

import json
import os
import shutil
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from pathlib import Path
from typing import IO, Any
from uuid import uuid4

import numpy as np

from dwjax.io.rasters.writing import replace_sidecars
from dwjax.maps.scenes.pieces import Piece, Skew
from dwjax.response.transforms import Transform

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
        # The folder is made only here, so that a run notices if another finishes and removes it.
        try:
            self.folder.mkdir(exist_ok=True)
        except OSError as error:
            raise self._not_written(error) from error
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
        for earlier in self.folder.glob("draft*"):
            shutil.rmtree(earlier, ignore_errors=True)
        # Each run has its own folder for the draft, so it cannot publish another's unfinished file.
        drafts = self.folder / f"draft-{uuid4().hex}"
        draft = drafts / self.target.name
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
            with tempfile.TemporaryDirectory(prefix=".", dir=self.folder) as scratch:
                with (draft := Path(scratch) / name).open("wb") as stream:
                    write(stream)
                    stream.flush()
                    os.fsync(stream.fileno())
                draft.replace(self.folder / name)
        except OSError as error:
            raise self._not_written(error) from error

    def _not_written(self, error: Exception) -> OSError:
        if isinstance(error, FileNotFoundError):
            return OSError(
                f"Files in {self.folder} were removed during the run ({error}). Is another run "
                f"writing {self.target}? Two at once need different outputs."
            )
        return OSError(
            f"{self.target} could not be written ({error}). Is the disk full? Any finished tiles "
            f"are kept in {self.folder}, and the same call resumes from them."
        )

    def _another_run(self, difference: str) -> ValueError:
        return ValueError(
            f"{self.folder} holds the tiles of an unfinished run with {difference}. Repeat that "
            "run to finish it, or delete the folder to start afresh."
        )
