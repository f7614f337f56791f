"""The ``stratgm`` command: run one subcommand, and end every failure with one line."""

import contextlib
import io
import os
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from stratgm.cli._console import Console

FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return the exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal lacks
    try:  # the libraries take a second or two to load, which is time enough for Ctrl-C
        from stratgm.cli._console import Console
    except KeyboardInterrupt:
        print("stratgm: error: interrupted", file=sys.stderr)
        return INTERRUPTED
    # Read before parsing, since they also decide how a parsing error is shown.
    console = Console(as_json="--json" in argv, quiet="--quiet" in argv)
    try:
        code = _run(argv, console)
        console.out.flush()
    except OSError as error:
        # Python flushes once more as it exits, which must not fail again.
        with contextlib.suppress(OSError), open(os.devnull, "w") as nowhere:
            os.dup2(nowhere.fileno(), console.out.fileno())
        if isinstance(error, BrokenPipeError):
            return PIPE_CLOSED
        if not console.has_failed:
            print(f"stratgm: error: cannot write the output: {_reason(error)}", file=sys.stderr)
        return FAILED
    return code


def _run(argv: list[str], console: "Console") -> int:
    from stratgm.cli._console import UsageError

    try:
        from stratgm.cli._parser import build_parser

        args = build_parser().parse_args(argv)
        # Standard output is for the result alone, whatever a dependency prints.
        with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
            args.run(args, console)
    except SystemExit as done:  # --help and --version
        return int(done.code or 0)
    except BrokenPipeError:
        raise
    except KeyboardInterrupt:
        return console.fail("interrupted", INTERRUPTED)
    except UsageError as error:
        return console.fail(str(error), MISUSED)
    except Exception as error:
        if "--traceback" in argv:
            traceback.print_exc()
        return console.fail(_reason(error), FAILED)
    return 0


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}" if error.filename else error.strerror
    if isinstance(error, MemoryError):
        return "out of memory; use fewer vertices, columns or rows"
    if isinstance(error, ValueError | OSError | RuntimeError | ImportError) and str(error):
        return str(error)
    return f"unexpected {type(error).__name__}: {error}. --traceback shows where"
