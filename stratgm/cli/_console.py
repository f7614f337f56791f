"""What a command says: its result on standard output, and all else on standard error."""

import json
import math
import re
import sys
from collections.abc import Callable, Iterable, Mapping
from typing import Any

_POINTER = re.compile(r"\n  .*\n +\^\Z")  # under an error in a graph expression
_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f]")


class UsageError(Exception):
    """The command line is wrong, whatever the files hold."""


class Console:
    def __init__(self, *, as_json: bool, quiet: bool) -> None:
        self.as_json, self.quiet, self.out = as_json, quiet, sys.stdout
        self.notes: list[str] = []
        self.warnings: list[str] = []
        self.reword: Callable[[str], str] = str
        self.has_failed = False

    @property
    def verbose(self) -> bool | None:
        """The estimators' option: a bar in a terminal once a fit proves long, lines in a log."""
        return False if self.quiet else None if sys.stderr.isatty() else True

    def progress(self, text: str) -> None:
        if not self.quiet:
            print(one_line(text), file=sys.stderr, flush=True)

    def note(self, *texts: str) -> None:
        for text in map(one_line, texts):
            if text not in self.notes:
                self.notes.append(text)
                self.progress(f"stratgm: note: {text}")

    def warn(self, text: str) -> None:
        text = one_line(self.reword(text))
        if text not in self.warnings:
            self.warnings.append(text)
            print(f"stratgm: warning: {text}", file=sys.stderr, flush=True)

    def fail(self, text: str, code: int) -> int:
        self.has_failed, pointer = True, _POINTER.search(text)
        reason = one_line(_POINTER.sub("", text))
        shown = pointer[0] if pointer and sys.stderr.isatty() else ""
        print(f"stratgm: error: {reason}{shown}", file=sys.stderr, flush=True)
        if self.as_json:
            self.result({"error": reason, "exit_code": code})
        return code

    def result(self, facts: Mapping[str, Any]) -> None:
        """One JSON object, or a line for each fact that has a value."""
        if self.as_json:
            whole = {**facts, "notes": self.notes, "warnings": self.warnings}
            print(json.dumps(plain(whole), allow_nan=False), file=self.out)
            return
        lines = described(facts)
        width = max(map(len, lines))
        for name, value in lines.items():
            print(f"{name:<{width}}  {one_line(value)}", file=self.out)


def one_line(text: str) -> str:
    """Text without line breaks, or the control characters that a file's labels may hold."""
    joined = re.sub(r"\s*\n\s*", " ", text.strip())
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], joined)


def plural(noun: str, count: int) -> str:
    return noun if count == 1 else f"{noun}s"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {plural(noun, count)}"


def in_words(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def label_text(label: Any) -> str:
    return ", ".join(map(label_text, label)) if isinstance(label, tuple) else str(label)


def described(facts: Mapping[str, Any]) -> dict[str, str]:
    """The facts that have a value, as people read them."""
    return {
        name.replace("_", " "): shown(value)
        for name, value in facts.items()
        if value is not None and not (isinstance(value, list | dict) and not value)
    }


def _native(value: Any) -> Any:
    import numpy as np  # --help uses the console too, and must not wait for it

    return value.item() if isinstance(value, np.number | np.bool_) else value


def shown(value: Any, digits: int = 6) -> str:
    value = _native(value)
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, int):
        return f"{value:,}"
    if isinstance(value, float):
        return f"{value:.{digits}g}"
    if isinstance(value, Mapping):
        return ", ".join(f"{key} = {_nested(item, digits)}" for key, item in value.items())
    if isinstance(value, list):
        more = f" and {len(value) - 12:,} more" if len(value) > 12 else ""
        return ", ".join(map(str, value[:12])) + more
    return str(value)


def _nested(value: Any, digits: int) -> str:
    return f"({shown(value, digits)})" if isinstance(value, Mapping) else shown(value, digits)


def plain(value: Any) -> Any:
    """A value as JSON holds it. What is missing or not finite becomes null."""
    value = _native(value)
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if value is None or isinstance(value, int | str):
        return value
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, Iterable):
        return [plain(item) for item in value]
    from pandas import isna

    if isna(value):
        return None
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
