"""Checking targets, and turning class labels into codes.

A model with classes sees y as positions among the sorted classes, so that batches of a large table
agree on them whichever classes each one holds.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from sklearn.utils import column_or_1d

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.data._inputs import as_frame
from stratgm.data._rows import OR_DROP, Rows
from stratgm.data._scaling import Scaling


@dataclass
class TargetScaling(Scaling):
    """Also prepares the targets: class codes become indicators, and numbers lose ``origin``."""

    n_classes: int = 0
    origin: Array | float = 0.0
    limits: Array | None = None  # (2, n): the scaled columns' extremes, where they are known

    def apply(self, rows: Rows) -> Rows:
        rows = super().apply(rows)
        if rows.y is None:
            return rows
        if self.n_classes:
            return replace(rows, y=rows.y[:, None] == np.arange(self.n_classes))
        return replace(rows, y=rows.y - self.origin)


def required(y: Any, model: str = "the estimator") -> Any:
    if y is None:
        raise ValueError(f"{model} requires y to be passed, but the target y is None")
    return y


def as_array(y: Any) -> Array:
    frame = as_frame(y)
    if np.ma.is_masked(y):
        return y.astype(object).filled(np.nan)
    return np.asarray(y if frame is None else frame.to_numpy())


def numeric_targets(y: Any, several: bool) -> Array:
    values = as_array(y)
    if values.dtype.kind == "c":
        raise ValueError("Complex data not supported: y must be real")
    if values.dtype.kind in "USMm":
        raise ValueError(
            f"y must be numeric, not {values.dtype}; for classes use StratifiedClassifier"
        )
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"y must be numeric, with no missing values: {error}") from None
    if values.ndim > 2 or 0 in values.shape[1:]:
        raise ValueError(f"y must have shape (N,) or (N, outputs), not {values.shape}")
    if values.ndim == 2 and not several:
        if values.shape[1] > 1:
            raise ValueError(
                f"y has {values.shape[1]} columns, but only loss='squared' takes several outputs; "
                "fit one model for each"
            )
        values = column_or_1d(values, warn=True)
    _refuse_missing("y", values)
    return values


def class_labels(name: str, y: Any) -> Array:
    """One label per row: all text, or all numbers, Booleans or dates."""
    labels = column_or_1d(as_array(y), warn=True)
    if labels.dtype == object:
        import pandas

        if (missing := pandas.isna(labels)).any():
            raise ValueError(
                f"{name} has no value at row {missing.argmax()}; remove such rows{OR_DROP}"
            )
        is_text = np.array([isinstance(label, str) for label in labels])
        if is_text.any() and not is_text.all():
            odd = listing([labels[is_text.argmax()], labels[is_text.argmin()]], 2)
            raise ValueError(f"{name} mixes text with other labels, such as {odd}; use one kind")
        labels = np.array(labels.tolist())
    if labels.dtype.kind in "fM":
        _refuse_missing(name, labels)
    return labels


def _refuse_missing(name: str, values: Array) -> None:
    if len(bad := np.argwhere(~np.isfinite(values))):
        kind = "NaN" if np.isnan(values[tuple(bad[0])]) else "infinity"
        remedy = "fill in or remove such rows first" + (OR_DROP if kind == "NaN" else "")
        raise ValueError(f"{name} has {kind} at row {bad[0][0]}; {remedy}")


def sorted_classes(name: str, values: Any, remedy: str) -> Array:
    """The classes, from labels or from their distinct values in any order."""
    classes = np.unique(class_labels(name, values))
    if classes.dtype.kind == "f" and (classes % 1).any():
        raise ValueError(
            f"Unknown label type: {name} is continuous, with values such as "
            f"{classes[(classes % 1).argmax()]:g}; {remedy}"
        )
    if len(classes) < 2:
        raise ValueError(f"{name} has only one class, {classes.tolist()[0]!r}; a fit needs two")
    return classes


def class_codes(labels: Array, classes: Array) -> Array:
    """Each label's position among the classes, or -1."""
    distinct, inverse = np.unique(labels, return_inverse=True)
    position = {label: code for code, label in enumerate(classes.tolist())}
    return np.array([position.get(label, -1) for label in distinct.tolist()], int)[inverse]


def log_chances(logs: Array, rows: Rows) -> Array:
    """A class that the fit never saw is impossible, which matters only in a row with weight."""
    assert rows.y is not None
    unseen = -np.inf if rows.weight is None else np.where(rows.weight > 0, -np.inf, 0.0)
    return np.where(rows.y >= 0, logs, unseen)


def counted(values: Array, rows: Rows) -> Array:
    """The entries of the rows whose weight is not zero."""
    return values if rows.weight is None else values[rows.weight > 0]
