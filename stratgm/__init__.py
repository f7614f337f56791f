"""Stratified models: one model per vertex of a regularization graph."""

from importlib.metadata import version as _version

from stratgm import datasets, distributed, graphs, losses, metrics, penalties, plot, selection
from stratgm.estimators._ar import StratifiedAR
from stratgm.estimators._classifier import StratifiedClassifier
from stratgm.estimators._covariance import StratifiedCovariance
from stratgm.estimators._distribution import StratifiedDistribution
from stratgm.estimators._granger import StratifiedGranger
from stratgm.estimators._regressor import StratifiedRegressor
from stratgm.estimators._sem import IdentificationWarning, StratifiedSEM
from stratgm.estimators._spectral import StratifiedSpectral
from stratgm.forecasting._forecaster import CovarianceForecaster
from stratgm.forecasting._walk_forward import WalkForwardResult, walk_forward
from stratgm.selection._tuned import Tuned
from stratgm.solver._solution import Solution
from stratgm.solver._solve import solve
from stratgm.storage._model_file import load, save

__version__ = _version("stratgm")

__all__ = [
    "CovarianceForecaster",
    "IdentificationWarning",
    "Solution",
    "StratifiedAR",
    "StratifiedClassifier",
    "StratifiedCovariance",
    "StratifiedDistribution",
    "StratifiedGranger",
    "StratifiedRegressor",
    "StratifiedSEM",
    "StratifiedSpectral",
    "Tuned",
    "WalkForwardResult",
    "datasets",
    "distributed",
    "graphs",
    "load",
    "losses",
    "metrics",
    "penalties",
    "plot",
    "save",
    "selection",
    "solve",
    "walk_forward",
]
