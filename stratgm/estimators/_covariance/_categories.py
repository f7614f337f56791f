"""Ordered categoricals as numbers: the position of each word among its column's categories.

A fitted model's schema keeps the categories, so that new rows are matched by word, whatever
categories their own frame declares.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import narwhals as nw
import numpy as np

from stratgm._checks import listing
from stratgm._deferred import Deferred
from stratgm.data._inputs import Table, as_frame, by_columns

pd = Deferred("pandas")

Categories = dict[Any, list[Any]]


def with_codes(X: Any, labels: list[Any], wanted: list[Any] | None) -> tuple[Any, Categories]:
    """X with numbers for its words, and the words by column. ``labels`` are not variables.

    Once the variables are known, as ``wanted``, a column need not say that it has an order.
    """
    if isinstance(X, Mapping):
        return _dict_with_codes(X, labels, wanted)
    if (frame := as_frame(X)) is None:
        return X, {}
    columns, categories, coded = list(frame.columns), {}, []
    labels = [columns[b] if b not in columns and b in range(len(columns)) else b for b in labels]
    for name in columns:
        column = frame.get_column(name)
        is_variable = name not in labels if wanted is None else name in wanted
        if not is_variable or column.dtype not in (nw.Categorical, nw.Enum, nw.String):
            continue
        values = column.to_list()
        words = _words(column, values, name, must_be_ordered=wanted is None)
        codes = pd.Index(words, dtype=object).get_indexer(values)
        numbers = np.arange(len(words), dtype=float)
        if all(isinstance(word, int | float) for word in words):
            numbers = _increasing(words, name) if wanted is None else np.array(words, float)
        else:
            categories[name] = words
        coded.append(
            column.from_numpy(name, np.append(numbers, np.nan)[codes], backend=frame.implementation)
        )
    return (frame.with_columns(*coded) if coded else frame).to_native(), categories


def label_columns(by: Any, per_row: dict[str, Any]) -> list[Any]:
    return [*by_columns(by), *(name for name in per_row.values() if isinstance(name, str))]


def recoded(table: Table, known: Categories) -> Table:
    """The table with the codes of the ``known`` categories."""
    X = table.X.copy() if table.categories else table.X
    for name, words in table.categories.items():
        assert table.names is not None
        if name not in known:
            raise ValueError(
                f"column {name!r} of X holds words, but the model was fitted to numbers"
            )
        column = X[:, table.names.index(name)]
        is_given = ~np.isnan(column)
        codes = column[is_given].astype(int)
        column[is_given] = pd.Index(known[name], dtype=object).get_indexer(words)[codes]
        if new := [words[code] for code in np.unique(codes[column[is_given] < 0])]:
            raise ValueError(
                f"column {name!r} of X has {listing(new, len(new))}, which is none of its "
                f"categories {listing(known[name], len(known[name]))}"
            )
    return replace(table, X=X)


def _words(column: Any, values: list[Any], name: Any, must_be_ordered: bool) -> list[Any]:
    if column.dtype != nw.String and nw.is_ordered_categorical(column):
        native = column.to_native()
        if column.implementation.is_pandas():
            return list(native.cat.categories.tolist())
        if column.implementation.is_pyarrow():
            return list(native.combine_chunks().dictionary.to_pylist())
        return list(column.dtype.categories)
    if must_be_ordered:
        raise ValueError(
            f"column {name!r} of X holds labels in no known order. Give numbers, or an ordered "
            "categorical, such as pandas.Categorical(values, ['low', 'high'], ordered=True); or "
            "name it in by= if it holds the strata. Parquet files and Datasets are read in parts, "
            "without that order: load them into a data frame, or store numbers"
        )
    return [value for value in dict.fromkeys(values) if not pd.isna(value)]


def _increasing(words: list[Any], name: Any) -> Any:
    if (np.diff(words) <= 0).any():
        raise ValueError(
            f"the categories of column {name!r} are numbers that do not increase; give their "
            "positions instead, as in column.cat.codes"
        )
    return np.array(words, float)


def _dict_with_codes(
    X: Mapping[Any, Any], labels: list[Any], wanted: list[Any] | None
) -> tuple[Any, Categories]:
    parts = {label: with_codes(part, labels, wanted) for label, part in X.items()}
    every = [categories for _, categories in parts.values()]
    if any(categories != every[0] for categories in every):
        raise ValueError(
            "the frames in X differ in their categories; give them all the same dtypes"
        )
    return {label: part for label, (part, _) in parts.items()}, (every[0] if every else {})
