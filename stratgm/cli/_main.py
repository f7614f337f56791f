"""The ``stratgm`` command: run one subcommand, and end every failure with one line."""

import contextlib
import io
import logging
import os
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from pkgutil import resolve_name

from stratgm.cli._console import Console, UsageError
from stratgm.cli._parser import build_parser

FAILED, MISUSED, INTERRUPTED, PIPE_CLOSED = 1, 2, 130, 141


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command line, by default that of the process, and return the exit code."""
    argv = list(sys.argv[1:] if argv is None else argv)
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # a label that the terminal lacks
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


class _Notes(logging.Handler):
    """What the library logs, such as why a first fit waits, is progress and not a result."""

    def __init__(self, console: Console) -> None:
        super().__init__(logging.WARNING)
        self.console = console

    def emit(self, record: logging.LogRecord) -> None:
        self.console.progress(record.getMessage())


@contextlib.contextmanager
def _messages_to(console: Console) -> Iterator[None]:
    """Standard output is for the result alone, whatever a dependency prints."""
    logger, handler = logging.getLogger("stratgm"), _Notes(console)
    with warnings.catch_warnings(), contextlib.redirect_stdout(sys.stderr):
        warnings.simplefilter("always", UserWarning)
        warnings.showwarning = lambda message, *_, **__: console.warn(str(message))
        logger.addHandler(handler)
        try:
            yield
        finally:
            logger.removeHandler(handler)


def _run(argv: list[str], console: Console) -> int:
    try:
        args = build_parser().parse_args(argv)
        command = resolve_name(f"stratgm.cli.{args.run}")
        with _messages_to(console):
            command(args, console)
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
