"""From the arguments of a search to its data and folds, wherever the rows are."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from numbers import Integral
from typing import Any

from stratgm._checks import one_of, whole_number
from stratgm.data._loading import is_dataset, load
from stratgm.data._reader import with_named_columns
from stratgm.distributed._choose import as_backend
from stratgm.distributed._sources import is_source, open_source
from stratgm.estimators._contract import LIKELIHOOD_OPTIONS, Internals
from stratgm.selection._data import Folding, TrainingData, checked_arguments, checked_copy
from stratgm.selection._scanned import ScannedData, ScannedFolding
from stratgm.selection._splits import generator, make_splits

LOADING = (
    "This model or split needs each row for each candidate. Choose the penalties on a sample of "
    "the rows, and then fit to all of them."
)


@dataclass
class Splitting:
    """How rows are to be held out, in the words of `Tuned`'s arguments."""

    criterion: str
    cv: Any
    split: str
    random_state: Any
    groups: Any
    X_val: Any
    held_out: dict[str, Any]  # the other arguments that end in _val, without that

    def check(self) -> None:
        given = [name for name, value in self.held_out.items() if value is not None]
        if self.X_val is None and given:
            raise ValueError(f"{given[0]}_val is given without X_val")
        if self.criterion != "likelihood" and not (self.X_val is None and self.groups is None):
            raise ValueError(
                f"criterion={self.criterion!r} holds no rows out, so it has no use for X_val "
                "or groups; use criterion='likelihood'"
            )
        if self.X_val is not None and self.groups is not None:
            raise ValueError("X_val replaces the folds, so it has no use for groups; drop either")

    @property
    def has_folds(self) -> bool:
        return self.criterion == "likelihood" and self.X_val is None

    def needs_row_numbers(self, is_series: bool) -> bool:
        is_plain = isinstance(self.cv, Integral) and self.groups is None
        return self.has_folds and not (
            is_plain and (is_series or self.split not in ("blocked", "forward"))
        )

    def folding(self, data: TrainingData, lead_in: int) -> Folding:
        folding = (ScannedFolding if isinstance(data, ScannedData) else Folding)(data, lead_in)  # type: ignore[arg-type]
        if self.X_val is not None:
            folding.validation = self._validation(data)
            data.internals.read(*folding.validation, data.schema)  # refuses a bad one at once
        if not self.has_folds:
            return folding
        one_of("split", self.split, ("auto", "random", "blocked", "forward"))
        if self.split == "random" and data.internals.is_series:
            raise ValueError("a time series cannot be shuffled; use split='blocked' or 'forward'")
        if isinstance(folding, ScannedFolding):
            folding.is_forward = self.split == "forward"
            folding.n_folds = whole_number("cv", self.cv, 2 - folding.is_forward)
            folding.seed = int(generator(self.random_state).integers(2**31))
        else:
            folding.splits = make_splits(
                data, self.cv, self.split, self.groups, lead_in, self.random_state
            )
        return folding

    def _validation(self, data: TrainingData) -> tuple[Any, dict[str, Any]]:
        X, held_out = self.X_val, dict(self.held_out)
        if (y := held_out.pop("y", None)) is None and isinstance(data.per_row.get("y"), str):
            y = data.per_row["y"]
        per_row = checked_arguments(data.estimator, y, held_out, "_val")
        if is_source(X):
            source = open_source(X)
            X = X if source.dataset is None else source.dataset
            per_row = with_named_columns(per_row, data.schema, source.columns)
            advice = "Use fewer rows in X_val, or folds."
            X = load(
                data.internals.reader, data.schema.graph, X, per_row, 3, advice, data.schema.names
            )
        return X, per_row


@contextmanager
def opened(
    estimator: Any, X: Any, y: Any, per_row: dict[str, Any], params: Any, splitting: Splitting
) -> Iterator[TrainingData]:
    """Files and Datasets are reduced where they are, unless the search needs their rows."""
    if not is_source(X):
        yield TrainingData(estimator, X, y, per_row)
        return
    internals = Internals(checked_copy(estimator))
    by_number = splitting.needs_row_numbers(internals.is_series)
    if by_number and is_dataset(X):
        raise ValueError(
            "the rows of a Dataset come in no fixed order, so cv must be a number of folds, with "
            "no groups, and only a time series can have split='blocked' or 'forward'. Give other "
            "held-out rows as X_val"
        )
    names = params if isinstance(params, Mapping | list | tuple | set) else [params]
    with ExitStack() as stack:
        stack.enter_context(as_backend(estimator.backend)._session())
        is_reducible = internals.polynomial and not any(n in LIKELIHOOD_OPTIONS for n in names)
        if is_reducible and not by_number:
            yield ScannedData(estimator, X, y, per_row, stack)
            return
        arguments = checked_arguments(estimator, y, per_row)
        copies = 3 + 2 * int(splitting.cv) if isinstance(splitting.cv, Integral) else 13
        copies = copies if splitting.has_folds else 4
        dated = splitting.split == "forward"
        table = load(internals.reader, estimator.graph, X, arguments, copies, LOADING, dated=dated)
        yield TrainingData(estimator, table, y, per_row)
