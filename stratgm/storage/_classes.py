"""The only classes that a file can name. Their names here are part of the format."""

import inspect
from typing import Any

from sklearn import model_selection

from stratgm.distributed import RayBackend
from stratgm.estimators._ar import StratifiedAR
from stratgm.estimators._base import Schema
from stratgm.estimators._classifier import StratifiedClassifier
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.estimators._distribution import StratifiedDistribution
from stratgm.estimators._granger import StratifiedGranger
from stratgm.estimators._regressor import StratifiedRegressor
from stratgm.estimators._sem import StratifiedSEM
from stratgm.estimators._spectral import StratifiedSpectral
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.graphs import Binner
from stratgm.penalties import Eigen
from stratgm.selection import Tuned

ESTIMATORS: dict[str, type] = {
    "Binner": Binner,
    "CovarianceForecaster": CovarianceForecaster,
    "StratifiedAR": StratifiedAR,
    "StratifiedClassifier": StratifiedClassifier,
    "StratifiedCovariance": StratifiedCovariance,
    "StratifiedDistribution": StratifiedDistribution,
    "StratifiedGranger": StratifiedGranger,
    "StratifiedRegressor": StratifiedRegressor,
    "StratifiedSEM": StratifiedSEM,
    "StratifiedSpectral": StratifiedSpectral,
    "Tuned": Tuned,
}
"""Saved as their options and their fitted state."""

_SPLITTERS = (
    *("GroupKFold", "GroupShuffleSplit", "KFold", "LeaveOneGroupOut", "LeaveOneOut"),
    *("LeavePGroupsOut", "LeavePOut", "PredefinedSplit", "RepeatedKFold"),
    *("RepeatedStratifiedKFold", "ShuffleSplit", "StratifiedGroupKFold", "StratifiedKFold"),
    *("StratifiedShuffleSplit", "TimeSeriesSplit"),
)

CLASSES: dict[str, type] = (
    ESTIMATORS
    | {"Eigen": Eigen, "RayBackend": RayBackend, "Schema": Schema}
    | {name: getattr(model_selection, name) for name in _SPLITTERS}
)
"""Those that are not estimators are saved as their constructor's arguments."""

NAMES = {cls: name for name, cls in CLASSES.items()}

# The solver's state for warm starts, which means nothing to another release.
_NOT_KEPT = ("_solution", "_axes")


def options_of(instance: Any) -> dict[str, Any]:
    held = vars(instance) | getattr(instance, "cvargs", {})  # as the repeated splitters have them
    return {name: held[name] for name in inspect.signature(type(instance)).parameters}


def state_of(estimator: Any) -> dict[str, Any]:
    options = options_of(estimator)
    state = {name: value for name, value in vars(estimator).items() if name not in options}
    return state | {name: None for name in _NOT_KEPT if name in state}
