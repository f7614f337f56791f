"""The only classes that a file can name. Their names here are part of the format.

A fixed list, where pickle would import any name, is why loading runs no code from the file, and
why a class can move to another module.
"""

from sklearn import model_selection

from stratgm.data._reader import Schema
from stratgm.discovery._estimator import NetworkDiscovery
from stratgm.distributed import RayBackend
from stratgm.estimators._ar import StratifiedAR
from stratgm.estimators._classifier import StratifiedClassifier
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.estimators._distribution import StratifiedDistribution
from stratgm.estimators._granger import StratifiedGranger
from stratgm.estimators._ising import StratifiedIsing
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
    "NetworkDiscovery": NetworkDiscovery,
    "StratifiedAR": StratifiedAR,
    "StratifiedClassifier": StratifiedClassifier,
    "StratifiedCovariance": StratifiedCovariance,
    "StratifiedDistribution": StratifiedDistribution,
    "StratifiedGranger": StratifiedGranger,
    "StratifiedIsing": StratifiedIsing,
    "StratifiedRegressor": StratifiedRegressor,
    "StratifiedSEM": StratifiedSEM,
    "StratifiedSpectral": StratifiedSpectral,
    "Tuned": Tuned,
}
"""Saved as their options and the state that they declare. A new estimator is one row here."""

_SPLITTERS = (
    *("GroupKFold", "GroupShuffleSplit", "KFold", "LeaveOneGroupOut", "LeaveOneOut"),
    *("LeavePGroupsOut", "LeavePOut", "PredefinedSplit", "RepeatedKFold"),
    *("RepeatedStratifiedKFold", "ShuffleSplit", "StratifiedGroupKFold", "StratifiedKFold"),
    *("StratifiedShuffleSplit", "TimeSeriesSplit"),
)

_OTHERS: dict[str, type] = {"Eigen": Eigen, "RayBackend": RayBackend, "Schema": Schema}
_OTHERS |= {name: getattr(model_selection, name) for name in _SPLITTERS}
"""Saved as their constructor's arguments."""


def class_named(name: str) -> type | None:
    return ESTIMATORS.get(name) or _OTHERS.get(name)


def name_of(cls: type) -> str | None:
    rows = (*ESTIMATORS.items(), *_OTHERS.items())
    return next((name for name, known in rows if known is cls), None)
