"""From a flag's text to its value."""

import argparse
import csv
import math
import re
from typing import Any


def number(text: str) -> float:
    try:
        value = float(text)
    except ValueError:
        value = math.nan
    if not math.isfinite(value):
        raise argparse.ArgumentTypeError(f"{text!r} is not a number such as 0.5")
    return value


def whole(text: str) -> int:
    if not re.fullmatch(r"\s*[-+]?[0-9]{1,18}\s*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is not a whole number")
    return int(text)


def count(text: str) -> int:
    if whole(text) < 1:
        raise argparse.ArgumentTypeError(f"it must be at least 1, not {text}")
    return int(text)


def gap(text: str) -> float | str:
    """``3``, ``inf`` or ``90min``, which the estimator checks."""
    try:
        return float(text)
    except ValueError:
        return text


def strength(text: str) -> float | dict[str, float]:
    """``3`` or ``vix=100,volume=10``."""
    return by_name(text, number)


def counts(text: str) -> int | dict[str, int]:
    """``8`` or ``size=8,direction=4``."""
    return by_name(text, count)


def portfolio(text: str) -> str | dict[str, float]:
    """``equal`` or ``XOM=0.6,JPM=0.4``."""
    if "=" not in text and text != "equal":
        raise argparse.ArgumentTypeError(f"{text!r} is neither equal nor like XOM=0.6,JPM=0.4")
    return text if text == "equal" else by_name(text, number)


def columns(text: str) -> list[str]:
    return next(csv.reader([text], skipinitialspace=True), [])


def by_name(text: str, convert: Any) -> Any:
    if "=" not in text:
        return convert(text)
    if not re.fullmatch(r"[^=]+=[^,=]+(,[^=]+=[^,=]+)*", text):
        raise argparse.ArgumentTypeError(f"{text!r} is neither a number nor like vix=100,volume=10")
    pairs = re.findall(r"([^=]+)=([^,=]+),?", text)
    values = {name.strip(): convert(value) for name, value in pairs}
    if len(values) < len(pairs):
        raise argparse.ArgumentTypeError(f"{text!r} has a name twice")
    return values


def line_numbers(text: str) -> list[int]:
    """``2`` or ``2,40-42``."""
    lines: list[int] = []
    for part in text.split(","):
        ends = re.fullmatch(r"\s*([0-9]{1,9})(?:\s*-\s*([0-9]{1,9}))?\s*", part)
        span = range(int(ends[1]), int(ends[2] or ends[1]) + 1) if ends else range(0)
        if not 0 < len(span) <= 10**7 or span[0] < 1:
            raise argparse.ArgumentTypeError(f"{part!r} is not a line from 1, or a range like 2-5")
        lines += span
    return lines


def norm(text: str) -> str | int:
    return int(text) if text in ("1", "2") else text
