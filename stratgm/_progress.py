"""Progress of long work, on standard error."""

import sys
import time
from typing import Any, Self

QUIET_SECONDS = 2.0  # shorter work shows no bar
LINE_SECONDS = 5.0  # between the lines that stand in for a bar in a log


def _is_interactive() -> bool:
    return "ipykernel" in sys.modules or bool(getattr(sys.stderr, "isatty", bool)())


class Progress:
    """A bar in a terminal or notebook, or occasional lines elsewhere.

    With ``verbose=None`` only a bar is shown, and only once the work has proved long. True
    reports from the start, and False never.
    """

    def __init__(self, title: str, verbose: bool | None) -> None:
        self.title = title
        self.interactive = _is_interactive()
        self.enabled = self.interactive if verbose is None else bool(verbose)
        self.keep = bool(verbose)
        self.next_time = time.monotonic() + (0.0 if verbose else QUIET_SECONDS)
        self.bar: Any = None
        self.unreported = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        if self.bar is not None:
            self.bar.stop()
        elif self.unreported:
            self._write_line()

    def update(self, fraction: float, note: str) -> None:
        if not self.enabled:
            return
        due = time.monotonic() >= self.next_time
        if not self.interactive:
            self.unreported = note
            if due:
                self._write_line()
        elif due:
            self.bar = self.bar or self._start_bar()
            self.bar.update(self.bar.task_ids[0], completed=fraction, note=note)

    def _write_line(self) -> None:
        print(f"{self.title}: {self.unreported}", file=sys.stderr, flush=True)
        self.unreported, self.next_time = "", time.monotonic() + LINE_SECONDS

    def _start_bar(self) -> Any:
        from rich import console, progress

        bar = progress.Progress(
            progress.TextColumn("{task.description}", markup=False),
            progress.BarColumn(bar_width=20),
            progress.TimeElapsedColumn(),
            progress.TextColumn("{task.fields[note]}", markup=False),
            console=console.Console(stderr=True),
            transient=not self.keep,
            redirect_stdout=False,
        )
        bar.add_task(self.title, total=1.0, note="")
        bar.start()
        return bar
