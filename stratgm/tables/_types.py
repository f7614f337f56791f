"""Deciding what a column holds: numbers, dates, truth values or text."""

import re
import unicodedata
from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from stratgm.tables._cells import (
    MISSING,
    PLACEHOLDERS,
    Cells,
    Column,
    ReadOptions,
    fold,
    mask,
    tidy,
    unescape,
)
from stratgm.tables._dates import expand_compact, expand_periods, is_date, parse_dates
from stratgm.tables._numbers import NumberCells, plain_numbers
from stratgm.tables._units import undressed

# A "measure" is as "any", but its numbers may have a unit. A "time" may be a month or a quarter.
# "text" is a label that is never read as a number.
Role = Literal["number", "date", "label", "measure", "time", "text", "any"]

_DECORATED_NUMBER = r"^[(<>~$€£]? ?-?[\d.,]+ ?[)%€-]?$"
_EXACT_INTEGERS = 2.0**53


def convert(cells: Cells, column: Column, role: Role, options: ReadOptions) -> pd.Series:
    """Return a column's values, with a null for each missing one."""
    if role == "number" and column.codes is not None:
        column = replace(column, values=column.codes, typed=True)
    if role == "text" and column.typed:
        role = "label"
    words, numbers = _missing_codes(column, role, options)
    values = _convert(cells, column, role, options, words)
    if role == "label" and values.dtype.kind in "iu" and (twins := _padded_twins(column)):
        if column.is_declared_text:
            return _convert(cells, column, "text", options, words)
        cells.notes.append(
            f"{cells.source}, column {column.name!r}: {twins[0]} and {twins[1]} are one label, as "
            "they are the same number; put a letter before codes that must stay apart"
        )
    return values.mask(values.isin(numbers)) if numbers and values.dtype.kind in "iuf" else values


def _padded_twins(column: Column) -> tuple[str, str] | None:
    """Return two codes that differ only in leading zeros, if there are any."""
    seen: dict[str, str] = {}
    for code in () if column.typed else _tidy_all(column.values.unique()).to_pylist():
        if code.isdigit() and (other := seen.setdefault(code.lstrip("0"), code)) != code:
            return other, code
    return None


def _missing_codes(
    column: Column, role: Role, options: ReadOptions
) -> tuple[list[str], list[float]]:
    """Return the codes that apply here, as text and as numbers."""
    words, numbers = [], []
    for entry in options.missing_code:
        name, _, code = entry.rpartition("=")
        if (name and fold(name) != fold(column.name)) or code.lower() == "none":
            continue
        try:
            number = float(code)
        except ValueError:
            words.append(code.strip().lower())
            continue
        # A label or a time may well be 99, and a time may be negative.
        if name or role in ("number", "measure") or (number < 0 and role in ("label", "text")):
            words.append(code.strip())
            numbers += [number, float(np.float32(number))] if abs(number) < 1e38 else [number]
    return words, numbers


def _convert(
    cells: Cells, column: Column, role: Role, options: ReadOptions, codes: list[str]
) -> pd.Series:
    if column.typed:
        if role != "date" or not pa.types.is_integer(column.values.type):
            return _convert_typed(cells, column, role, options)
        column = Column(column.name, column.values.cast(pa.large_string()).fill_null(""))
    numbers = None if role in ("date", "text") else plain_numbers(column.values, options.decimal)
    if numbers is not None:
        return _from_numbers(cells, column, numbers, role)

    text = _tidy_all(column.values)
    lower = pc.utf8_lower(text)
    empty = mask(pc.equal(text, ""))
    missing = empty | mask(pc.is_in(lower, pa.array(MISSING)))
    coded = mask(pc.is_in(lower, pa.array(codes, pa.string())))
    empty, missing = empty | coded, missing | coded
    absent = missing | mask(pc.is_in(lower, pa.array(PLACEHOLDERS)))
    present = pc.if_else(absent, None, text)
    n_present = len(text) - int(absent.sum())

    def holds(matches: np.ndarray, kind: Role) -> bool:
        """Whether the column is of this kind. Refuses one that is, but for some strays."""
        strays = ~absent & ~matches
        if not strays.any():
            return n_present > 0
        foreign = strays
        if kind == "number" and matches.any():
            foreign = strays & ~mask(pc.match_substring_regex(text, _DECORATED_NUMBER))
        if role == kind or (
            role not in ("number", "date", "label") and 2 * foreign.sum() < n_present
        ):
            row = int(strays.argmax())
            example = "1234.5" if kind == "number" else "2024-01-31"
            raise cells.error(
                column,
                row,
                f"is not a {kind} such as {example}. Correct it, leave the column out, pass it to "
                f"--missing-code, or {cells.way_to_skip(column, row)}",
            )
        return False

    if role not in ("date", "text"):
        truth = mask(pc.equal(lower, "true"))
        if n_present and (absent | truth | mask(pc.equal(lower, "false"))).all():
            return pd.Series(truth, dtype="Int64" if role == "number" else "boolean").mask(absent)
        candidates = NumberCells(column, present)
        if role in ("number", "measure") and (~absent & ~candidates.is_number).any():
            bare = undressed(cells, column, present, strict=role == "number")
            candidates = candidates if bare is None else NumberCells(column, bare)
        if holds(candidates.is_number, "number"):
            return _from_numbers(cells, column, candidates.parse(cells, options.decimal), role)
    if role not in ("number", "text"):
        spelled = expand_compact(present) if role == "date" else present
        spelled = expand_periods(spelled) if role == "time" else spelled
        if holds(is_date(spelled, expected=role == "date"), "date"):
            return parse_dates(cells, column, spelled, options)
    if role in ("number", "date"):
        return pd.Series(np.full(len(text), np.nan))
    return _from_text(cells, pc.if_else(empty if options.keep_na else missing, None, text))


def _tidy_all(text: pa.Array) -> pa.Array:
    if not pc.any(pc.match_substring_regex(text, r"[^ -~]")).as_py():
        return pc.ascii_trim_whitespace(text)
    distinct = text.dictionary_encode()
    tidied = [tidy(value) for value in distinct.dictionary.to_pylist()]
    return pa.array(tidied, pa.large_string()).take(distinct.indices)


def _from_text(cells: Cells, text: pa.Array) -> pd.Series:
    distinct = text.dictionary_encode()
    labels = [
        re.sub(r"^(-?\d+)\.0{1,2}$", r"\1", label if cells.unit == "row" else unescape(label))
        for label in distinct.dictionary.to_pylist()
    ]
    return pa.array(labels, pa.large_string()).take(distinct.indices).to_pandas()


def twin_labels(labels: Iterable[object]) -> list[tuple[str, str]]:
    """Return the pairs of labels that differ only in case, spacing or punctuation."""
    spellings: dict[str, str] = {}
    twins = []
    for label in dict.fromkeys(label for label in labels if isinstance(label, str)):
        key = unicodedata.normalize("NFKC", label).casefold()
        # A mark between digits or a sign tells labels apart: 1.5 and 15, A and A-.
        key = re.sub(r"[\s_.,'’]+(?!\d)|(?<=[^\W\d])[\s_-]+(?=\w)|(?<=\w)\s+(?=[^\w\s])", "", key)
        if key and (other := spellings.setdefault(key, label)) != label:
            twins.append((other, label))
    return twins


def _from_numbers(cells: Cells, column: Column, numbers: pa.Array, role: Role) -> pd.Series:
    """Return whole numbers as integers, so that the label 40.0 is the label 40."""
    if pa.types.is_integer(numbers.type):
        nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
        return numbers.to_pandas(types_mapper=nullable.get)
    values = numbers.cast(pa.float64()).to_numpy(zero_copy_only=False)
    if np.isinf(values).any():
        row = int(np.isinf(values).argmax())
        raise cells.error(column, row, "is not a finite number. Correct it, or leave it empty")
    known = values[~np.isnan(values)]
    if (known != np.rint(known)).any():
        return pd.Series(values)
    if (np.abs(known) <= _EXACT_INTEGERS).all():
        return pd.Series(values).astype("Int64")
    if role == "label" and not column.typed:
        # Identifiers too long for an integer would merge if they were rounded.
        return pc.if_else(np.isnan(values), None, _tidy_all(column.values)).to_pandas()
    return pd.Series(values)


def _convert_typed(cells: Cells, column: Column, role: Role, options: ReadOptions) -> pd.Series:
    values, kind = column.values, column.values.type
    if pa.types.is_timestamp(kind) or pa.types.is_date(kind):
        if role != "number":
            zone = getattr(kind, "tz", None)
            unit = pa.timestamp("us", zone and (options.timezone or zone))
            return values.cast(unit, safe=False).to_pandas()
    elif role != "date":
        if pa.types.is_boolean(kind) and role != "number":
            return values.to_pandas().astype("boolean")
        if pa.types.is_floating(kind):
            return _from_numbers(cells, column, values, role)
        if pa.types.is_boolean(kind) or pa.types.is_integer(kind):
            if kind == pa.uint64() and (pc.max(values).as_py() or 0) >= 2**63:
                return _from_numbers(cells, column, values, role)
            return _from_numbers(cells, column, values.cast(pa.int64()), role)
    wanted = f"a {role}" if role in ("number", "date") else "a number, a date or text"
    raise ValueError(
        f"{cells.source}, column {column.name!r}: its type is {kind}, not {wanted}. "
        "Convert the column or leave it out"
    )
