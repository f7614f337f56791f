"""The user's data as folds: read, split, and summarised once for each setting that matters."""

from __future__ import annotations

import copy
import inspect
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from sklearn.base import clone, is_classifier

from stratgm._typing import Array
from stratgm.data._covariances import sample_covariances
from stratgm.data._reader import Schema
from stratgm.data._recordings import recording_starts
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.distributed._sources import is_source
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._contract import Internals
from stratgm.selection import _splits
from stratgm.selection._condensed import Spread
from stratgm.selection._fitting import Fold, fingerprint


@dataclass
class Recordings:
    lengths: Array  # ascending
    numbers: Array  # of the recordings with each length
    counts: Array  # of the rows at each vertex
    n_dropped: int

    @property
    def typical(self) -> int:
        """The length of the median row's recording."""
        rows = np.cumsum(self.lengths * self.numbers)
        return int(self.lengths[np.searchsorted(rows, rows[-1] / 2)])


class TrainingData:
    """An unfitted copy of the estimator, with the arguments of its ``fit``."""

    def __init__(self, estimator: Any, X: Any, y: Any, per_row: dict[str, Any]) -> None:
        self._adopt(estimator)
        if is_source(X):
            raise ValueError(
                "X must be in memory, as an array, a data frame or a dict of them. Read the "
                "files, or a sample of them; only Tuned takes Parquet files and Ray Datasets"
            )
        self.X, self.per_row = X, checked_arguments(self.estimator, y, per_row)
        self.rows, self.schema = self.internals.read_training(X, self.per_row)
        self.n_rows: float = len(self.rows)

    def _adopt(self, estimator: Any) -> None:
        self.estimator = checked_copy(estimator)
        self.internals = Internals(self.estimator)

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

    def check(self, model: StratifiedEstimator) -> None:
        """Raise if the recordings are too short for this candidate."""
        self.read(model)

    @property
    def recordings(self) -> Recordings:
        lengths, numbers = np.unique(np.diff(recording_starts(self.rows)), return_counts=True)
        counts = self.rows.counts(len(self.schema.graph))
        return Recordings(lengths, numbers, counts, self.rows.n_dropped)

    def summarize(self, model: StratifiedEstimator) -> Summary:
        return Internals(model).summarize(*self.read(model))

    def as_one_fold(self, model: StratifiedEstimator, lead_in: int) -> Fold:
        """All rows, to fit and to measure on. Every lag order predicts those after ``lead_in``."""
        internals, (rows, schema) = Internals(model), self.read(model)
        same = _splits.without_first(rows, lead_in - internals.lead_in, internals.lead_in)
        return Fold(internals.summarize(same, schema), rows)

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


class GivenCovariances(TrainingData):
    """Covariance matrices in place of rows. The arguments are those of ``fit_covariances``."""

    def __init__(self, estimator: Any, *arguments: Any) -> None:
        self._adopt(estimator)
        self.arguments = arguments
        whole = self.as_one_fold(self.estimator, 0)
        assert whole.rows is not None
        self.rows, self.schema = whole.rows, whole.summary.schema
        self.n_rows = float(whole.summary.statistics["counts"].sum())

    def summarize(self, model: StratifiedEstimator) -> Summary:
        return Internals(model).summarize_covariances(*self.arguments)

    def as_one_fold(self, model: StratifiedEstimator, lead_in: int) -> Fold:
        summary = self.summarize(model)
        (covariances, packing), counts = sample_covariances(summary), summary.statistics["counts"]
        scatter = packing.unpack(covariances) * counts[:, None, None]
        X, vertex, weight = Spread(counts, summary.scaling.means, scatter).as_rows()
        return Fold(summary, Rows(X * summary.scaling.scale, vertex, weight=weight))


def checked_copy(estimator: Any) -> StratifiedEstimator:
    if not isinstance(estimator, StratifiedEstimator):
        raise ValueError(
            f"estimator must be one of stratgm's stratified estimators, not {estimator!r}; "
            "in a Pipeline, wrap the last step instead"
        )
    Internals(model := clone(estimator)).check_options()
    return model


def checked_arguments(
    estimator: Any, y: Any, per_row: dict[str, Any], suffix: str = ""
) -> dict[str, Any]:
    """The per-row arguments as the estimator reads them."""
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
    def has_folds(self) -> bool:
        return self.splits is not None

    @property
    def is_held_out(self) -> bool:
        return self.has_folds or self.validation is not None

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
            self._whole = {key: self.data.summarize(self.data.model(options))}
        return self._whole[key]

    def for_last_fit(self, options: dict[str, Any]) -> Summary:
        """Unlike `whole`, it has all the rows that this lag order can predict."""
        return self.data.summarize(self.data.model(options))

    def _summarize(self, model: StratifiedEstimator) -> list[Fold]:
        if not self.is_held_out:
            return [self.data.as_one_fold(model, self.lead_in)]
        internals, (rows, schema) = Internals(model), self.data.read(model)
        if self.validation is not None:
            X, per_row = self.validation
            return [Fold(internals.summarize(rows, schema), internals.read(X, per_row, schema))]
        folds = []
        for train, test in self.splits or ():
            fitted, held_out = (_splits.subset(rows, part, self.lead_in) for part in (train, test))
            folds.append(Fold(internals.summarize(fitted, schema), held_out))
        return folds
