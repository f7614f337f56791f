"""Numbers with a decimal point or a decimal comma, with or without groups of thousands."""

from contextlib import suppress

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stratgm.tables._cells import Cells, Column, mask, quote

_GROUPS = {".": "[, '’]", ",": "[. '’]"}
_NUMBER = {
    mark: rf"^[-+]?((\d+|[1-9]\d{{0,2}}({group}\d{{3}})+)([{mark}]\d*)?|[{mark}]\d+)"
    r"([eE][-+]?\d+)?$|^[-+]?(?i:inf|infinity)$"
    for mark, group in _GROUPS.items()
}


class NumberCells:
    """The cells of a column, sorted by the decimal marks under which each is a number."""

    def __init__(self, column: Column, text: pa.Array) -> None:
        if not pc.all(pc.string_is_ascii(text)).as_py():
            text = pc.replace_substring(pc.utf8_normalize(text, "NFKC"), "−", "-")
            # NFKC is for full-width digits; it must not turn 10² into 102.
            raised = pc.match_substring_regex(column.values, r"\p{No}")
            text = pc.if_else(raised, column.values, text)
        self.column, self.text = column, text
        self.stored = np.zeros(len(text), bool) if column.stored is None else column.stored
        self.fits = {
            mark: mask(pc.match_substring_regex(text, pattern)) | self.stored
            for mark, pattern in _NUMBER.items()
        }
        self.is_number = self.fits["."] | self.fits[","]

    def marks(self) -> dict[str, int]:
        """Return, for each decimal mark, the first row that can be read with no other."""
        only = {".": self.fits["."] & ~self.fits[","], ",": self.fits[","] & ~self.fits["."]}
        return {mark: int(rows.argmax()) for mark, rows in only.items() if rows.any()}

    def parse(self, cells: Cells, decimal: str | None) -> pa.Array:
        """Return the numbers, with null in the cells that hold none."""
        mark = decimal or self._find_mark(cells)
        wrong = self.is_number & ~self.fits[mark]
        if wrong.any():
            problem = f"is not a number with --decimal '{mark}'"
            raise cells.error(self.column, int(wrong.argmax()), problem)
        plain = pc.replace_substring_regex(self.text, rf"^\+|{_GROUPS[mark]}", "")
        plain = pc.if_else(self.stored, self.text, pc.replace_substring(plain, ",", "."))
        plain = pc.if_else(self.is_number, plain, None)
        return _exact(plain)

    def _find_mark(self, cells: Cells) -> str:
        marks = self.marks()
        if len(marks) == 2:
            first, second = sorted(marks.values())
            raise cells.error(
                self.column,
                second,
                f"has another decimal mark than {quote(self.text[first].as_py())} on "
                f"{cells.unit} {cells.lines[first]}. Write both the same way",
            )
        if marks:
            return next(iter(marks))
        doubtful = mask(pc.match_substring_regex(self.text, "[.,]"))
        doubtful = doubtful & self.is_number & ~self.stored
        if not doubtful.any():
            return "."
        # Every cell with a mark is like 1.234 or 1,234, so only other columns can tell.
        elsewhere = _marks_in_file(cells)
        if len(elsewhere) == 1:
            return elsewhere.pop()
        has_comma = pc.any(pc.match_substring(self.text.filter(doubtful), ",")).as_py()
        if cells.delimiter == "," and not has_comma:
            return "."
        raise cells.error(
            self.column,
            int(doubtful.argmax()),
            "may have a decimal mark or a thousands separator. Name the decimal mark with "
            "--decimal '.' or --decimal ','",
        )


def _exact(text: pa.Array) -> pa.Array:
    """Return integers where they fit, since floats would merge long identifiers."""
    for kind in (pa.int64(), pa.uint64()):
        with suppress(pa.ArrowInvalid):
            return text.cast(kind)
    return text.cast(pa.float64())


def _marks_in_file(cells: Cells) -> set[str]:
    marks: set[str] = set()
    for column in cells.columns:
        if not column.typed:
            numbers = NumberCells(column, pc.utf8_trim_whitespace(column.values))
            if numbers.is_number.mean() > 0.5:
                marks.update(numbers.marks())
    return marks


def plain_numbers(text: pa.Array, decimal: str | None) -> pa.Array | None:
    """Read a column of finite numbers that leave no doubt, quickly. Return None for any other."""
    try:
        text[:100].cast(pa.float64())  # a cast that fails is slow, so try a few cells first
        numbers = text.cast(pa.float64())
    except pa.ArrowInvalid:
        return None
    if not pc.all(pc.is_finite(numbers)).as_py():
        return None
    if not pc.any(pc.match_substring(text, ".")).as_py():
        return _exact(pc.utf8_ltrim(text, "+"))
    shows_point = pc.any(pc.match_substring_regex(text[:1000], r"\.(\d\d?|\d{4,})$|^-?0\."))
    return numbers if decimal == "." or (decimal is None and shows_point.as_py()) else None
