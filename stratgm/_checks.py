"""Checks of scalar arguments, and helpers for errors and warnings."""

import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import wraps
from itertools import islice
from numbers import Integral, Real
from typing import Any, Literal, TypeVar, cast

Fit = TypeVar("Fit", bound=Callable[..., Any])

_collector: ContextVar[list[tuple[str, type[Warning]]] | None] = ContextVar("said", default=None)
_record: ContextVar[list[str] | None] = ContextVar("record", default=None)
_filters_lock = threading.RLock()


def non_negative(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 <= float(value) < math.inf:
        raise ValueError(f"{name} must be a finite number that is not negative, not {value!r}")
    return float(value)


def positive(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{name} must be a finite positive number, not {value!r}")
    return float(value)


def fraction(name: str, value: Any) -> float:
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"{name} must be a number between 0 and 1, not {value!r}")
    return float(value)


def whole_number(name: str, value: Any, least: int = 1) -> int:
    if not isinstance(value, Integral) or isinstance(value, bool) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}")
    return int(value)


def one_of(name: str, value: Any, choices: Collection[Any]) -> Any:
    if not (value is None or isinstance(value, str | Real)) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}")
    return value


def listing(items: Iterable[Any], count: int, limit: int = 5) -> str:
    """The first few of ``count`` items, for a message."""
    shown = ", ".join(map(repr, islice(items, limit)))
    return shown if count <= limit else f"{shown} and {count - limit:,} more"


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the caller's own line, however deep in the package this is."""
    if (said := _collector.get()) is not None:
        said.append((message, category))
        return
    if (record := _record.get()) is not None and message not in record:
        record.append(message)
    package, frame, level = os.path.dirname(__file__) + os.sep, sys._getframe(), 1
    while frame.f_back is not None and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def silenced() -> Iterator[list[tuple[str, type[Warning]]]]:
    """Keep what `warn` says in this thread in a list. Python's filters would act on all threads."""
    said: list[tuple[str, type[Warning]]] = []
    token = _collector.set(said)
    try:
        yield said
    finally:
        _collector.reset(token)


def recording(fit: Fit) -> Fit:
    """Note what `warn` says during this method. A fit within another adds to that one's record."""

    @wraps(fit)
    def recorded(*args: Any, **kwargs: Any) -> Any:
        token = _record.set(recorded_warnings())
        try:
            return fit(*args, **kwargs)
        finally:
            _record.reset(token)

    return cast(Fit, recorded)


def recorded_warnings() -> list[str]:
    """The list itself, which grows until the outermost `recording` ends."""
    record = _record.get()
    return [] if record is None else record


@contextmanager
def filtered(action: Literal["ignore", "error"], category: type[Warning]) -> Iterator[None]:
    """Filter another library's warnings during a short call.

    Two threads that restore the filters out of turn would leave one of these in force for good,
    so they take turns.
    """
    with _filters_lock, warnings.catch_warnings(action=action, category=category):
        yield
