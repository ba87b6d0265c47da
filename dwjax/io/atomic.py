"""Write a file whole or not at all."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def require_writable(path: str | os.PathLike[str]) -> Path:
    """The file that writing to `path` would replace, after checking that it can be written."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    if target.exists() and not target.is_file():
        raise OSError(f"{path} is a folder or a device. Give the name of a file.")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"{path} cannot be written: there is no folder {target.parent}.")
    try:
        _scratch_folder(target).cleanup()
    except OSError as error:
        raise OSError(f"{path} cannot be written: {error.strerror} in {target.parent}.") from error
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{path} cannot be written: it is read-only.")
    return target


@contextmanager
def replacing(path: str | os.PathLike[str]) -> Iterator[Path]:
    """A place to write a file, which takes the place of `path` only if the block succeeds."""
    target = require_writable(path)
    with _scratch_folder(target) as folder:
        draft = Path(folder) / Path(path).name
        try:
            yield draft
            with draft.open("r+b") as stream:
                os.fsync(stream.fileno())
        except (OSError, RuntimeError) as error:  # netCDF raises the second for a full disk
            raise OSError(f"{path} could not be written ({error}). Is the disk full?") from error
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)


def _scratch_folder(target: Path) -> tempfile.TemporaryDirectory[str]:
    # Beside the target, because a rename is atomic only within one file system.
    return tempfile.TemporaryDirectory(prefix=".dwjax-", dir=target.parent)
