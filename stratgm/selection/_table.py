"""Trials as a table of plain columns."""

from __future__ import annotations

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np
from scipy.stats import rankdata

from stratgm._typing import Array
from stratgm.selection._criteria import CRITERIA
from stratgm.selection._study import Study, Trial


def tabulate(study: Study, trials: list[Trial]) -> dict[str, Array]:
    points = [_flattened(trial.point) for trial in trials]
    names = dict.fromkeys(name for point in points for name in point)
    table = {name: _column([point.get(name, np.nan) for point in points]) for name in names}

    def totals(name: str) -> Array:
        return np.array([trial.total(name) for trial in trials])

    if study.job.count_freedom:
        table = {"param_df" if name == "df" else name: column for name, column in table.items()}
        scores = {c: np.array([t.criteria.get(c, np.nan) for t in trials]) for c in CRITERIA}
        table["score"] = scores[str(study.criterion)].copy()
        rest = {"log_likelihood": totals("log_likelihood"), "df": totals("freedom")} | scores
    else:
        table["score"] = totals("log_likelihood") / totals("n_samples")
        rest = {"std_error": np.array([_standard_error(trial) for trial in trials])}
    table["rank"] = rankdata([trial.cost for trial in trials], method="min").astype(np.int64)
    table |= rest
    table["n_links"] = totals("n_links") / [len(trial.outcomes) for trial in trials]
    table["n_fits"], table["n_iter"] = totals("n_fits"), totals("n_iter")
    table["status"] = np.array([_status(trial) for trial in trials])
    table["message"] = np.array([trial.error for trial in trials])
    return table


def _flattened(point: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, value in point.items():
        if isinstance(value, Mapping):
            flat |= {f"{name}.{key}": entry for key, entry in value.items()}
        else:
            flat[name] = value
    return flat


def _column(values: list[Any]) -> Array:
    if all(isinstance(value, Integral) for value in values):
        return np.array(values)
    if all(isinstance(value, Real) for value in values):
        return np.array(values, dtype=float)
    return np.array([str(value) for value in values])


def _standard_error(trial: Trial) -> float:
    means = [outcome.log_likelihood / outcome.n_samples for outcome in trial.outcomes]
    return float(np.std(means, ddof=1) / np.sqrt(len(means))) if len(means) > 1 else np.nan


def _status(trial: Trial) -> str:
    if trial.error:
        return "failed"
    return "ok" if all(outcome.converged for outcome in trial.outcomes) else "not converged"
