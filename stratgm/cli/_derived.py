"""Variables that are computed from a table's columns: indicators of words, and returns of prices.

What a fit decides is kept in its `Roles`, so that a later table gets the same variables.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from stratgm.cli._console import Console, shown
from stratgm.cli._roles import Roles, indicator_name
from stratgm.tables import TypedTable

_ANSWERS = dict.fromkeys(("yes", "y", "true", "t", "1"), 1)
_ANSWERS |= dict.fromkeys(("no", "n", "false", "f", "0"), 0)
LEAST_ROWS = 2  # on average for each word; with fewer, the column names its rows


def choose_indicators(
    table: TypedTable, roles: Roles, has_baseline: bool, most: int, console: Console
) -> None:
    """Replace each column of words among ``roles.variables``. The first in order is a baseline."""
    variables = []
    for name in roles.variables:
        values = table.frame[name]
        if values.dtype.kind in "iufb":
            variables.append(name)
            continue
        levels = sorted(values.unique()) if values.dtype.kind == "O" else []
        limit = min(most, len(values) // LEAST_ROWS)
        if not 2 <= len(levels) <= limit:
            why = f", and its column has {len(levels):,} different words" if levels else ""
            raise ValueError(
                f"{table.locate(0)}, column {name!r}: {str(values.iloc[0])!r} is not a number"
                f"{why}. Leave the column out"
            )
        roles.indicators[name] = levels
        added = [indicator_name(name, level) for level in levels[has_baseline:]]
        for taken in (other for other in added if other in table.frame):
            raise ValueError(f"{table.source} has both {name!r} and {taken!r}; leave one out")
        variables += added
        baseline = f", against {levels[0]!r}" if has_baseline else ""
        console.note(f"{name!r} holds words, so it becomes the indicators {shown(added)}{baseline}")
    roles.variables = variables


def with_indicators(table: TypedTable, roles: Roles) -> TypedTable:
    added: dict[str, pd.Series] = {}
    for name, levels in roles.indicators.items():
        if name not in table.frame:
            continue
        words = table.frame[name].astype(str)
        if (unknown := ~words.isin(levels)).any():
            row = int(unknown.argmax())
            raise ValueError(
                f"{table.locate(row)}, column {name!r}: the model knows {shown(levels)}, and not "
                f"{words.iloc[row]!r}. Correct it, or leave the line out"
            )
        added |= {indicator_name(name, level): (words == level).astype(float) for level in levels}
    if not added:
        return table
    return replace(table, frame=pd.concat([table.frame, pd.DataFrame(added)], axis=1))


def with_items(table: TypedTable, names: list[str]) -> TypedTable:
    """Answers such as yes and no as 1 and 0."""
    frame = table.frame.copy(deep=False)
    for name in (name for name in names if frame[name].dtype.kind not in "iuf"):
        frame[name] = frame[name].astype(str).str.casefold().map(_ANSWERS)
        for row in np.flatnonzero(frame[name].isna())[:1]:
            raise ValueError(
                f"{table.locate(row)}, column {name!r}: {str(table.frame[name].iloc[row])!r} is "
                "not 0 or 1, yes or no, or true or false. Correct it, or leave the column out"
            )
    return replace(table, frame=frame)


def as_returns(
    table: TypedTable, roles: Roles, order: np.ndarray, piece: np.ndarray, console: Console
) -> tuple[TypedTable, np.ndarray]:
    """The table with returns for prices, and which rows it keeps: all but each piece's first."""
    names = [name for name in roles.variables if name in table.frame and name not in roles.inputs]
    prices = table.frame[names].to_numpy(float)
    for row, column in np.argwhere(prices <= 0)[:1]:
        raise ValueError(
            f"{table.locate(row)}, column {names[column]!r}: {prices[row, column]:g} is not a "
            "price, so it has no return. Drop --returns if the table holds returns already"
        )
    follows = np.diff(piece) == 0
    later, earlier = order[1:][follows], order[:-1][follows]
    if not len(later):
        raise ValueError(f"{table.source}: --returns needs two successive rows of prices")
    prices = prices[later] / prices[earlier]
    kept = np.sort(later)
    frame = table.frame.iloc[kept].reset_index(drop=True)
    frame[names] = (np.log(prices) if roles.returns == "log" else prices - 1)[np.argsort(later)]
    count = len(order) - len(kept)
    starts = "the first row only gives" if count == 1 else f"{count:,} first rows only give"
    console.note(f"{table.source}: took {roles.returns} returns; {starts} the starting prices")
    return replace(table, frame=frame, lines=table.lines[kept]), kept
