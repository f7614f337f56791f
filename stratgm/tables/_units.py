"""Numbers as accounts and exports dress them: $93.70, 0.13%, 2 kg, and (1.27) for -1.27.

A unit is removed only if the whole column has the same one, so no value changes its scale.
"""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stratgm.tables._cells import Cells, Column, mask, quote

_BRACKETS, _TRAILING_MINUS = r"^([^\d()+−-]*)\(([^()+−-]*\d[^()+−-]*)\)([^\d()]*)$", r"^([\d.,]+)-$"
_CURRENCY = r"[A-Z]{0,2}\p{Sc}|USD|EUR|GBP|CHF|JPY|CNY|CAD|AUD|INR|kr\.?"
_DRESSED = (
    rf"^(?P<sign>[-+−]?) ?(?P<before>{_CURRENCY})? ?(?P<number>[-+−]?[.,]?\d(?:[\d.,'’ ]*\d)?"
    r"(?:[eE][-+]?\d+)?) ?(?P<after>[%‰°\p{Sc}\pL][%°/²³.\p{Sc}\pL]{0,11})?$"
)


def undressed(cells: Cells, column: Column, text: pa.Array, strict: bool) -> pa.Array | None:
    """Return the cells as bare numbers, or None if some are not numbers with the common unit.

    With `strict`, a column of numbers in several units is an error.
    """
    signed = pc.replace_substring_regex(text, _BRACKETS, r"-\1\2\3")
    signed = pc.replace_substring_regex(signed, _TRAILING_MINUS, r"-\1")
    parts, present = pc.extract_regex(signed, _DRESSED), mask(text.is_valid())
    if (present & ~mask(parts.is_valid())).any():
        return None

    def joined(*names: str) -> pa.Array:
        fields = [pc.struct_field(parts, name).cast(pa.string()) for name in names]
        return pc.binary_join_element_wise(*fields, "")

    numbers, units = joined("sign", "number"), joined("before", "after")
    has_unit = mask(pc.not_equal(units, ""))
    if has_unit.any():
        first = int(has_unit.argmax())
        is_zero = mask(pc.match_substring_regex(signed, r"^0([.,]0*)?$"))
        odd = mask(pc.not_equal(units, units[first])) & ~is_zero
        if odd.any() and strict and 2 * has_unit.sum() > present.sum():
            raise cells.error(
                column,
                int(odd.argmax()),
                f"has another unit than {quote(text[first].as_py())} on {cells.unit} "
                f"{cells.lines[first]}. Write the whole column in one unit",
            )
        if odd.any() or 2 * has_unit.sum() < np.sum(present & ~is_zero):
            return None
        cells.notes.append(
            f"{cells.source}: removed the unit {units[first].as_py()!r} from {column.name!r}, so "
            f"{quote(text[first].as_py())} is {numbers[first].as_py()}"
        )
    if (negated := mask(pc.not_equal(signed, text))).any():
        row = int(negated.argmax())
        cells.notes.append(
            f"{cells.source}: in {column.name!r}, {quote(text[row].as_py())} and the like are "
            "negative numbers"
        )
    return numbers.cast(pa.large_string())
