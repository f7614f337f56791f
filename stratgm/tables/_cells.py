"""What every file format is reduced to: named columns of cells that know their line."""

import datetime
import re
import unicodedata
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo

import numpy as np
import pyarrow as pa

_PADDING = " \t\r\n\0\ufeff\u200b"
_DELIMITER_NAMES = {"tab": "\t", "\\t": "\t", "comma": ",", "semicolon": ";", "space": " "}
MISSING = ["na", "n/a", "nan", "nat", "null", "<na>", "#n/a", "#div/0!", "#value!", "#ref!"]
MISSING += ["#name?", "#num!", "#null!"]
# These are missing values among numbers and dates, but real labels among words. Stata and SAS
# give the reason in a letter after the dot.
PLACEHOLDERS = ["none", "-", "--", "–", "—", ".", "..", "...", "?", "n.a.", "$-", "$ -"]
PLACEHOLDERS += [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz_"]


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """How to read a file. Each field is a command-line flag, and None means detect it.

    Attributes
    ----------
    encoding : str
        A Python codec name. A byte-order mark takes precedence.
    delimiter : str
        One character, or "tab", "comma", "semicolon" or "space".
    decimal : {".", ","}
    sheet : str or int
        A worksheet's name, or its position from 1; or the name of an array or of a zipped file.
    table_number : int
        Which of several tables in one text or sheet to read, from 1.
    header_line : int
        The line, from 1, that names the columns. With 0 they are named x1, x2, ...
    skip_lines : collection of int
        Lines that are not data, such as units or totals.
    date_order : {"dmy", "mdy", "ymd"}
    timezone : str
        The zone in which to express times that carry an offset. UTC by default.
    keep_na : bool
        Read NA, null and the like as labels in text columns.
    missing_code : collection of str
        More values that mean missing, each as CODE or COLUMN=CODE.
    transpose : bool
        The variables are in the rows.
    pivot : sequence of str
        Of a long table: the columns that identify a sample, then that of the variables' names,
        then that of their values.
    """

    encoding: str | None = None
    delimiter: str | None = None
    decimal: str | None = None
    sheet: str | int | None = None
    header_line: int | None = None
    skip_lines: Collection[int] = ()
    date_order: str | None = None
    timezone: str | None = None
    keep_na: bool = False
    table_number: int | None = None
    missing_code: Collection[str] = ()
    transpose: bool | None = None
    pivot: Sequence[str] = ()

    def __post_init__(self) -> None:
        if self.separator is not None and (len(self.separator) != 1 or self.separator in '"\r\n'):
            raise ValueError(
                f"--delimiter must be one character, 'tab' or 'space', not {self.delimiter!r}"
            )
        if self.decimal not in (None, ".", ","):
            raise ValueError(f"--decimal must be '.' or ',', not {self.decimal!r}")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise ValueError(f"--date-order must be dmy, mdy or ymd, not {self.date_order!r}")
        if self.header_line is not None and self.header_line < 0:
            raise ValueError(f"--header-line must be 0 or more, not {self.header_line}")
        if self.pivot and len(set(self.pivot)) < max(len(self.pivot), 3):
            raise ValueError("--pivot needs three different columns, as in date,ticker,price")
        for code in (code for code in self.missing_code if "," in code.rpartition("=")[2]):
            raise ValueError(
                f"--missing-code {code}: repeat the flag for each code, and write a number with a "
                "decimal point"
            )
        if self.timezone is not None:
            try:
                ZoneInfo(self.timezone)
            except (KeyError, ValueError, OSError):
                raise ValueError(
                    f"--timezone must be a name such as Europe/Paris, not {self.timezone!r}"
                ) from None

    @property
    def separator(self) -> str | None:
        """The delimiter as a character."""
        return _DELIMITER_NAMES.get(self.delimiter or "", self.delimiter)


class Row(NamedTuple):
    """A row that is not blank. A cell is text, or a number if a spreadsheet stored one."""

    line: int
    cells: list[str]


class StoredNumber(str):
    """The text of a spreadsheet's number, whose point is a decimal point in any locale."""


def cell_text(value: object) -> str:
    """Return a stored value as the text that reads back to it."""
    if value is None:
        return ""
    if isinstance(value, datetime.date):
        return value.isoformat()
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(repr(value))
    return str(value)


class Place(int):
    """A line of one among several files. It sorts as its row does, and names its file."""

    line: int
    source: str

    def __new__(cls, position: int, line: int, source: str) -> Self:
        place = super().__new__(cls, (position << 40) + line)
        place.line, place.source = line, source
        return place

    def __str__(self) -> str:
        return f"{self.line} of {self.source}"

    def __format__(self, _: str) -> str:
        return str(self)


@dataclass
class Column:
    """The cells of one column: strings still to be read, unless `typed`."""

    name: str
    values: pa.Array
    typed: bool = False
    stored: np.ndarray | None = None  # (rows,) True at each StoredNumber
    is_index: bool = False  # it labels the rows, so it is used only when it is asked for
    codes: pa.Array | None = None  # the numbers that its labels stand for
    lines: np.ndarray | None = None  # (rows,) where a pivot took each cell from
    is_declared_text: bool = False  # the format has types, and this one is text


@dataclass
class Cells:
    """A table before its columns have types."""

    source: str
    columns: list[Column]
    lines: np.ndarray  # (rows,) counted from 1
    unit: str = "line"
    delimiter: str | None = None
    notes: list[str] = field(default_factory=list)
    recordings: tuple[str, ...] = ()  # the columns that tell files or trials apart
    is_transposed: bool = False
    is_batch: bool = False  # some rows of a table that is read in parts

    def error(self, column: Column, row: int, problem: str) -> ValueError:
        """Return the error for one cell. `problem` continues a sentence about its value."""
        value = column.values[int(row)].as_py()
        shown = "the cell" if value in (None, "") else quote(value)
        line = (self.lines if column.lines is None else column.lines)[row]
        source, line = (line.source, line.line) if isinstance(line, Place) else (self.source, line)
        across = "row" if self.unit == "column" else "column"
        return ValueError(
            f"{source}, {self.unit} {line}, {across} {column.name!r}: {shown} {problem}"
        )

    def way_to_skip(self, column: Column, row: int) -> str:
        """Return the end of a list of remedies. --skip-lines counts the lines of every file."""
        line = (self.lines if column.lines is None else column.lines)[row]
        if isinstance(line, Place) or self.unit == "column":
            return f"remove the {self.unit}"
        return f"leave the {self.unit} out with --skip-lines {line}"


def quote(value: object) -> str:
    """Return a value's repr, cut to fit in a message."""
    text = repr(value)
    return text if len(text) <= 60 else text[:56] + "..." + text[-1]


def tidy(text: str) -> str:
    """Remove the differences that a reader cannot see: padding, kinds of space and accent."""
    text = unicodedata.normalize("NFC", re.sub("[\u00a0\u2009\u202f]", " ", text))
    return text.strip(_PADDING).strip()


def fold(name: str) -> str:
    """Return what is left of a column's name without its case and separators."""
    return re.sub(r"[\s_-]", "", tidy(name)).casefold()


def unescape(text: str) -> str:
    """Remove the apostrophe that keeps a spreadsheet from running a label as a formula."""
    return text[1:] if re.match(r"'\s*'*[=+\-@]", text) else text


def mask(flags: pa.Array) -> np.ndarray:
    """Return an Arrow array of Booleans as a NumPy array, with False for null."""
    return flags.fill_null(False).to_numpy(zero_copy_only=False)
