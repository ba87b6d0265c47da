"""Progress, warnings and errors, on standard error."""

import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from tqdm import tqdm

from dwjax._runtime.checks import DwjaxWarning
from dwjax._runtime.progress import showing_progress
from dwjax._runtime.remedies import calling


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
        tqdm.write(f"dwjax: error: {text}", sys.stderr)

    def _show_warning(
        self, message: object, category: type[Warning], *where: object, **_: object
    ) -> None:
        if (text := str(message)) in self._said:
            return
        self._said.add(text)
        if issubclass(category, DwjaxWarning):
            self.warnings.append(text)
        tqdm.write(f"warning: {text}", sys.stderr)
