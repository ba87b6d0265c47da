"""The file in which a coverage study saves itself: a JSON header, then a line per replicate."""

import json
import os
from pathlib import Path
from typing import Any

_FORMAT, _VERSION = "dwjax calibration", 2

Record = dict[str, Any]


def read_journal(path: str | os.PathLike[str]) -> tuple[Record, list[Record]]:
    """The header and the complete records. A last line that a kill cut short is ignored."""
    *lines, _ = Path(path).read_bytes().split(b"\n")
    try:
        header, *records = map(json.loads, lines)
        recognised = header["format"] == _FORMAT
    except (ValueError, KeyError, TypeError):
        recognised = False
    if not recognised:
        raise ValueError(
            f"{path} is not a study saved by calibrate, or is damaged. Use another path."
        )
    if header["version"] > _VERSION:
        raise ValueError(
            f"{path} has format {header['version']}, from a newer dwjax. Upgrade to read it."
        )
    return header, records


def resume_journal(path: Path, study: Record, *, writing: bool) -> list[Record]:
    """The records so far, with the file left ready for more. It must belong to this study."""
    if not path.exists() or path.stat().st_size == 0:
        if writing:
            append_record(path, {"format": _FORMAT, "version": _VERSION} | study)
        return []
    header, records = read_journal(path)
    header = {"prewhiten": "False", "likelihood": "whittle"} | header  # as in all of format 1
    names = [name for name in study | header if name not in ("format", "version")]
    if changed := [name for name in names if header.get(name) != study.get(name)]:
        raise ValueError(
            f"{path} holds a different study: these differ: {', '.join(changed)}. Give another "
            "path, or delete the file to start again."
        )
    if writing:
        os.truncate(path, path.read_bytes().rindex(b"\n") + 1)
    return records


def begun_before_prewhitening(path: Path) -> bool:
    """Whether the file holds a study of format 1, whose defaults chose a taper instead."""
    return path.exists() and path.stat().st_size > 0 and read_journal(path)[0]["version"] == 1


def append_record(path: Path, record: Record) -> None:
    """Add one line."""
    with path.open("a", encoding="utf-8", newline="\n") as file:
        file.write(json.dumps(record, separators=(",", ":")) + "\n")
