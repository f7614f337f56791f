"""The user's data as folds: read, split, and summarised once for each setting that matters."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from stratgm._checks import one_of, whole_number
from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.distributed._sources import is_source
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._contract import Internals
from stratgm.selection import _splits
from stratgm.selection._fitting import Fold, fingerprint


class TrainingData:
    """An unfitted copy of the estimator, with the arguments of its ``fit``."""

    def __init__(self, estimator: Any, X: Any, y: Any, per_row: dict[str, Any]) -> None:
        if not isinstance(estimator, StratifiedEstimator):
            raise ValueError(
                f"estimator must be one of stratgm's stratified estimators, not {estimator!r}; "
                "in a Pipeline, wrap the last step instead"
            )
        self.estimator = clone(estimator)
        self.internals = Internals(self.estimator)
        self.internals.check_options()
        self.X, self.per_row = X, checked_arguments(self.estimator, X, y, per_row)
        self.rows, self.schema = self.internals.read_training(X, self.per_row)

    def model(self, options: dict[str, Any]) -> StratifiedEstimator:
        model = copy.copy(self.estimator).set_params(**options)
        Internals(model).check_options()
        return model

    def lead_in(self, options: dict[str, Any]) -> int:
        """The rows at the start of a recording that this candidate conditions on."""
        return Internals(self.model(options)).lead_in

    def read(self, model: StratifiedEstimator) -> tuple[Rows, Schema]:
        """The rows are always in the same order, but options such as the graph may recode them."""
        names = self.internals.summary_options
        if all(vars(model)[name] is vars(self.estimator)[name] for name in names):
            return self.rows, self.schema
        return Internals(model).read_training(self.X, self.per_row)

    def variables(self) -> list[Any]:
        """As the fitted model will name them."""
        return list(self.internals.nodes(self.schema))

    def ties(self) -> Array:
        """A number per vertex, shared by those that a positive strength would couple."""
        return self.internals.ties(self.schema.graph)

    def classes(self) -> Array | None:
        if not is_classifier(self.estimator):
            return None
        assert self.rows.y is not None
        return np.unique(self.rows.y, return_inverse=True, axis=0)[1].ravel()


def checked_arguments(
    estimator: Any, X: Any, y: Any, per_row: dict[str, Any], suffix: str = ""
) -> dict[str, Any]:
    """The per-row arguments as the estimator reads them."""
    if is_source(X):
        raise ValueError(
            f"X{suffix} must be in memory for model selection, as an array, a data frame or a "
            "dict of them. Read the files, or a sample of them, to choose the penalties, and then "
            "fit to all the data."
        )
    accepted = [name for name in inspect.signature(estimator.fit).parameters if name != "X"]
    per_row = {name: value for name, value in per_row.items() if value is not None}
    for name in per_row.keys() - accepted:
        raise ValueError(
            f"{type(estimator).__name__}.fit takes no {name!r}; the arguments with one entry per "
            f"row are {', '.join(key + suffix for key in accepted)}"
        )
    needs_y = estimator.__sklearn_tags__().target_tags.required
    return (
        dict.fromkeys(name for name in accepted if name != "y")
        | per_row
        | ({"y": y} if needs_y else {})
    )


@dataclass
class Folding:
    """Which rows each fold fits to and is measured on. By default one fold has them all."""

    data: TrainingData
    lead_in: int = 0  # the most that any candidate has
    splits: list[_splits.RowSplit] | None = None
    validation: tuple[Any, dict[str, Any]] | None = None
    _cache: dict[Any, list[Fold]] = field(default_factory=dict)
    _whole: dict[Any, Summary] = field(default_factory=dict)

    @property
    def is_held_out(self) -> bool:
        return self.splits is not None or self.validation is not None

    def key(self, options: dict[str, Any]) -> Any:
        """Equal for the candidates that can share their statistics."""
        names = self.data.internals.summary_options
        return fingerprint({name: value for name, value in options.items() if name in names})

    def folds(self, options: dict[str, Any]) -> list[Fold]:
        """Only the latest statistics are kept, so searches change their options slowest."""
        if (key := self.key(options)) not in self._cache:
            self._cache = {key: self._summarize(self.data.model(options))}
        return self._cache[key]

    def whole(self, options: dict[str, Any]) -> Summary:
        """The summary of all rows."""
        if self.splits is None:
            return self.folds(options)[0].summary
        if (key := self.key(options)) not in self._whole:
            model = self.data.model(options)
            self._whole = {key: Internals(model).summarize(*self.data.read(model))}
        return self._whole[key]

    def _summarize(self, model: StratifiedEstimator) -> list[Fold]:
        internals, (rows, schema) = Internals(model), self.data.read(model)
        if self.validation is not None:
            X, per_row = self.validation
            return [Fold(internals.summarize(rows, schema), internals.read(X, per_row, schema))]
        if self.splits is None:
            own = internals.lead_in
            # Every lag order then predicts the same rows.
            same = _splits.without_first(rows, self.lead_in - own, own)
            return [Fold(internals.summarize(same, schema), rows)]
        folds = []
        for train, test in self.splits:
            fitted, held_out = (_splits.subset(rows, part, self.lead_in) for part in (train, test))
            folds.append(Fold(internals.summarize(fitted, schema), held_out))
        return folds


def make_splits(
    data: TrainingData, cv: Any, kind: str, groups: Any, lead_in: int, random_state: Any
) -> list[_splits.RowSplit]:
    rows, is_series = data.rows, data.internals.is_series
    one_of("split", kind, ("auto", "random", "blocked", "forward"))
    if groups is not None and not _splits.is_splitter(cv):
        raise ValueError("groups is for a splitter in cv that uses it, such as GroupKFold()")
    if not isinstance(cv, Integral):
        if kind != "auto":
            raise ValueError(f"split={kind!r} needs a number of folds in cv, not {cv!r}")
        splits = _splits.given_splits(cv, rows, groups)
    elif kind == "forward":
        # Strata that come and go in one table share its clock; separate recordings have their own.
        apart = is_series and (data.per_row.get("series") is not None or _splits.is_stacked(rows))
        splits = _splits.forward_splits(rows, whole_number("cv", cv), lead_in, not apart)
    else:
        if kind == "random" and is_series:
            raise ValueError("a time series cannot be shuffled; use split='blocked' or 'forward'")
        count, classes, ties = whole_number("cv", cv, 2), data.classes(), data.ties()
        if kind == "blocked" or is_series:
            splits = _splits.blocked_splits(rows, count, lead_in)
        else:
            splits = _splits.random_splits(rows, count, classes, generator(random_state))
        splits = [_splits.mended(split, rows, ties, classes, lead_in) for split in splits]

    def has_samples(index: Array) -> bool:
        part = _splits.subset(replace(rows, y=None), index, lead_in)
        return bool(len(part) if part.weight is None else part.weight.any())

    usable = [split for split in splits if all(map(has_samples, split))]
    if not usable or (len(usable) < len(splits) and not isinstance(cv, Integral)):
        lags = f" in stretches longer than {lead_in} lags" if lead_in else ""
        raise ValueError(
            f"the {len(rows)} sample{'s' * (len(rows) != 1)} cannot be split so that each fold has "
            f"rows to fit and to hold out{lags}; change cv, or use a criterion such as 'bic'"
        )
    return usable


def generator(random_state: Any) -> np.random.Generator:
    if isinstance(random_state, np.random.RandomState):
        random_state = random_state.randint(2**31)
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise ValueError(
            "random_state must be a whole number that is not negative, a NumPy generator or "
            f"None, not {random_state!r}"
        ) from None
