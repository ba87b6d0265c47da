"""The command line: arguments in, library calls out."""

import os
import sys
import traceback
from collections.abc import Sequence

from dwjax.cli.arguments import parser
from dwjax.cli.console import Console
from dwjax.cli.jax_settings import configure_jax

__all__ = ["main"]

_FAILED = 1
_INTERRUPTED = 130  # as a shell reports a process that Ctrl-C has ended


def main(argv: Sequence[str] | None = None) -> int:
    """Run `dwjax` with these arguments, by default the process's own, and give its exit status."""
    arguments = parser().parse_args(argv)
    console = Console(quiet=arguments.quiet)
    try:
        configure_jax()
        with console.capturing():
            print(arguments.command(arguments, console), flush=True)
    except KeyboardInterrupt:
        console.error("Interrupted.")
        return _INTERRUPTED
    except BrokenPipeError:
        # The reader has gone, as `head` does. Python would complain again as it flushed on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return _FAILED
    except Exception as error:
        if arguments.traceback:
            traceback.print_exc()
        expected = isinstance(error, ValueError | TypeError | OSError | MemoryError | ImportError)
        unexpected = f"{type(error).__name__}: {error}\nRun with --traceback to see where."
        console.error(str(error) if expected and str(error) else unexpected)
        return _FAILED
    return 0
