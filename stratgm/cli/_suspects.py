"""Tables that read without an error, or with a puzzling one, but are not what the model takes.

Each would give a plausible wrong answer: variables in rows, a covariance matrix taken for samples,
a code such as -999 taken for a measurement. What is nearly certain is refused, with the flag that
overrules the refusal, and what may well be meant gets a warning.
"""

import re
from collections.abc import Sequence

import numpy as np

from stratgm.cli._console import Console, plural
from stratgm.cli._models import Kind
from stratgm.cli._roles import Roles
from stratgm.tables import TableFile, TypedTable, names_times, twin_labels

_NINES = [9, 99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999]
_OTHERS = [77, 88, 97, 98, 777, 888, 997, 998, 7777, 8888, 9997, 9998]
_CODES = np.array([*_NINES, *_OTHERS, *np.negative([*_NINES, *_OTHERS]), -32768, 32767])
_CODES = np.union1d(_CODES, _CODES.astype(np.float32))
FAR = 6  # a code lies this many central ranges (10% to 90%) from the median of the other values
LEAST_OTHERS = 10  # values from which that range is judged
WIDE = 5  # columns per row, from which a table of time series is probably on its side


def check_orientation(file: TableFile, variables: list[str], kind: Kind, console: Console) -> None:
    if file.options.transpose is not None or file.options.pivot:
        return
    names = variables[1:] if file.has_word_first() and not file.indexes else variables
    is_counted = all(re.fullmatch(r"\d+", name) for name in names) and file.has_word_first()
    if names_times(names):
        sign = f"its columns are times, such as {names[0]!r}"
    elif len(names) >= WIDE * file.n_rows and (is_counted or kind.is_timed):
        sign = f"it has {file.n_rows:,} {plural('row', file.n_rows)} of {len(names):,} variables"
    else:
        return
    text = (
        f"{file.source} looks transposed: {sign}. Pass --transpose if the variables are in the "
        "rows, or --no-transpose if each row is a sample"
    )
    if kind.is_timed or names is not variables:
        raise ValueError(text)
    console.warn(text)


def check_codes(table: TypedTable, columns: Sequence[str], console: Console) -> None:
    """Stop at a round number that repeats far from all other values of its column."""
    found: dict[float, list[tuple[int, str]]] = {}
    for name in columns:
        if table.frame[name].dtype.kind in "iuf":
            values = table.frame[name].to_numpy(float)
            for code in _far_codes(values):
                rows = np.flatnonzero(values == code).tolist()
                found.setdefault(round(code, 2), []).extend((row, name) for row in rows)
    if not found:
        return
    code = max(found, key=lambda code: len(found[code]))
    (row, name), count = min(found[code]), len(found[code])
    flags = " ".join(f"--missing-code {code:.10g}" for code in found)
    text = (
        f"{table.locate(row)}, column {name!r}: {code:.10g} is far from the other values"
        + (f" and occurs {count:,} times" if count > 1 else "")
        + f", so it may be a code for a missing value. Pass {flags} if so, or --missing-code none"
    )
    if count > 1 and abs(code) > 9:
        raise ValueError(text)
    console.warn(text)


def _far_codes(values: np.ndarray) -> list[float]:
    is_code = np.isin(values, _CODES)
    if not is_code.any():
        return []
    others = values[~is_code & ~np.isnan(values)]
    if len(others) < LEAST_OTHERS:
        return []
    least, low, median, high, most = np.quantile(others, [0, 0.1, 0.5, 0.9, 1])
    codes = np.unique(values[is_code])
    gap = np.maximum(least - codes, codes - most)
    is_far = (np.abs(codes - median) > FAR * (high - low)) & (4 * gap > most - least)
    return codes[(is_far | (gap >= most - least)) & (gap > 0)].tolist()


def twins_in(table: TypedTable, columns: Sequence[str]) -> list[str]:
    """A sentence for each column with labels that may be one label spelled in two ways."""
    texts = []
    for name in dict.fromkeys(columns):
        values = table.frame[name]
        if values.dtype.kind == "O" and (twins := twin_labels(values.unique())):
            rare, common = sorted(twins[0], key=lambda label: (values == label).sum())
            texts.append(
                f"{table.locate(int((values == rare).argmax()))}, column {name!r}: the labels "
                f"{rare!r} and {common!r} differ only in case, spacing or punctuation, and count "
                "as two" + (f"; so do {len(twins) - 1:,} more" if len(twins) > 1 else "")
            )
    return texts


def as_long_table(
    file: TableFile, roles: Roles, labels: Sequence[str], problem: str
) -> ValueError | None:
    """The error for a table with a row for each time and variable, if that is the ``problem``."""
    if file.options.pivot:
        return None
    names = [*file.indexes, *file.columns[:20]]
    time = roles.time or next((name for name in names if file.readings_as_dates(name)), None)
    keys = list(dict.fromkeys([time or file.columns[0], *roles.series, *labels]))
    if (pivot := file.long_form(keys)) is None:
        return None
    if "is not a number" in problem:
        if f"column {pivot[-2]!r}" not in problem:
            return None
    elif set(roles.variables) - set(pivot):
        return None
    return ValueError(
        f"{file.source} has a row for each {' and '.join(pivot[:-1])}, but the model needs one "
        f"column per variable. Pass --pivot {','.join(pivot)} to make a column for each "
        f"{pivot[-2]}, or --by {pivot[-2]} to give each a model"
    )
