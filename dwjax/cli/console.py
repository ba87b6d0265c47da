"""Progress, warnings and errors, on standard error."""

import io
import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dwjax._runtime.checks import DwjaxWarning
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.remedies import calling

# The library's messages name Python keywords, which here are flags.
_FLAGS: dict[str, str | Callable[[re.Match[str]], str]] = {
    r"`date_order`": "--date-order",
    r'date_order="(\w+)"': r"--date-order \1",
    r"select=\{'(.+?)': (.+?)\} to read, or call .+? in xarray": r"--select \1=\2",
    r"`(variable|select|spacing|missing|coordinates|decimal|encoding|crs)`": r"--\1",
    r"`(trend|taper|init|at|region|size|transform)`": r"--\1",
    r"`regions`": "--average",
    r'spacing="km"(\s+to\s+Field\s+or\s+read)?': "--spacing km",
    r"coordinates=\(\)": "--coordinates none",
    r"coordinates=[\[(](.+?)[\])]\.": lambda m: f"--coordinates {m[1].replace(', ', ',')}.",
    r"(?<!-)\b(variable|missing|decimal|encoding)=": r"--\1=",
    r"\bnum_(chains|samples|warmup|simulations|draws)\b": r"--\1",
}


class Console:
    """Says each thing once. `warnings` holds the library's, in the order they came."""

    def __init__(self, *, quiet: bool) -> None:
        self.quiet = quiet
        self.warnings: list[str] = []
        self._said: set[str] = set()

    @contextmanager
    def capturing(self) -> Iterator[None]:
        """Inside the block, warnings are printed as plain lines."""
        if isinstance(sys.stdout, io.TextIOWrapper):
            sys.stdout.reconfigure(errors="replace")  # not every encoding has the summary's θ
        # The command owns the process, so unlike the library it may change the warning filters.
        with (
            warnings.catch_warnings(),
            calling("shell"),
            showing_progress(False if self.quiet else None),
        ):
            warnings.simplefilter("always", DwjaxWarning)
            # A full disk or a damaged entry in the cache only means compiling again.
            warnings.filterwarnings(
                "ignore", "Error (reading|writing) persistent compilation cache"
            )
            # rasterio remarks on every TIFF that has no place on the Earth, which is no fault here.
            warnings.filterwarnings("ignore", "Dataset has no geotransform|The given matrix")
            warnings.showwarning = self._show_warning
            yield

    def step(self, text: str) -> None:
        """Say what is being done."""
        if not self.quiet:
            tqdm.write(text, sys.stderr)

    def error(self, text: str) -> None:
        """Say why the run has ended."""
        tqdm.write(f"dwjax: error: {with_flags(text)}", sys.stderr)

    def _show_warning(
        self, message: object, category: type[Warning], *where: object, **_: object
    ) -> None:
        if (text := str(message)) in self._said:
            return
        self._said.add(text)
        if issubclass(category, DwjaxWarning):
            self.warnings.append(text)
        tqdm.write(f"warning: {with_flags(text)}", sys.stderr)


def with_flags(text: str) -> str:
    """A message from the library, in the words of the command line."""
    for keyword, flag in _FLAGS.items():
        text = re.sub(keyword, flag, text)
    return text
