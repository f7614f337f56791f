"""Child processes with a time limit, and their peak memory. Linux only."""

import ctypes
import gc
import multiprocessing
import os
import re
import time
import warnings
from collections.abc import Callable, Iterator
from multiprocessing.connection import Connection
from pathlib import Path
from typing import Any

Record = dict[str, Any]


def in_child(updates: Callable[[], Iterator[Record]], seconds: float) -> Record:
    """Merge what ``updates`` yields in a new process; "error" says why it ended early.

    The child is forked, so that peers whose kernels are not cached compile once in a run.
    """
    context = multiprocessing.get_context("fork")
    receiver, sender = context.Pipe(duplex=False)
    child = context.Process(target=_send, args=(updates, sender))
    child.start()
    sender.close()
    record: Record = {}
    deadline = time.monotonic() + seconds
    try:
        while receiver.poll(max(deadline - time.monotonic(), 0.0)):
            record |= receiver.recv()
        record["error"] = f"timed out after {seconds:.0f} s"
    except EOFError:
        child.join()
        if child.exitcode:
            record["error"] = f"ended with exit code {child.exitcode}"
    finally:
        child.kill()
        child.join()
        receiver.close()
    return record


def _send(updates: Callable[[], Iterator[Record]], sender: Connection) -> None:
    os.dup2(os.open(os.devnull, os.O_WRONLY), 1)  # some peers print as they go
    warnings.simplefilter("ignore")
    try:
        for update in updates():
            sender.send(update)
    except Exception as error:
        sender.send({"error": f"{type(error).__name__}: {error}"})


def added_memory(function: Callable[[], Any]) -> tuple[Any, int]:
    """Return a call's result, and the bytes by which it raised resident memory at its peak."""
    gc.collect()
    # Pages that were freed but are still resident would be reused unseen.
    if trim := getattr(ctypes.CDLL(None), "malloc_trim", None):
        trim(0)
    Path("/proc/self/clear_refs").write_text("5")  # resets this process's high-water mark
    before = _status("VmRSS")
    result = function()
    return result, max(_status("VmHWM") - before, 0)


def _status(field: str) -> int:
    (kilobytes,) = re.findall(rf"{field}:\s+(\d+) kB", Path("/proc/self/status").read_text())
    return 1024 * int(kilobytes)
