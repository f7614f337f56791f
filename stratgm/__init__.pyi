from . import datasets, distributed, graphs, losses, metrics, penalties, plot, selection
from .discovery._assumptions import AssumptionWarning
from .discovery._estimator import NetworkDiscovery
from .discovery._permutation import PermutationTest
from .estimators._ar import StratifiedAR
from .estimators._classifier import StratifiedClassifier
from .estimators._covariance import StratifiedCovariance
from .estimators._distribution import StratifiedDistribution
from .estimators._granger import StratifiedGranger
from .estimators._ising import StratifiedIsing
from .estimators._regressor import StratifiedRegressor
from .estimators._sem import IdentificationWarning, StratifiedSEM
from .estimators._spectral import StratifiedSpectral
from .forecasting._forecaster import CovarianceForecaster
from .forecasting._risk import PortfolioRisk
from .forecasting._walk_forward import WalkForwardResult, walk_forward
from .selection._tuned import Tuned
from .solver._solution import Solution
from .solver._solve import solve
from .storage._model_file import load, save

__version__: str

__all__ = [
    "AssumptionWarning",
    "CovarianceForecaster",
    "IdentificationWarning",
    "NetworkDiscovery",
    "PermutationTest",
    "PortfolioRisk",
    "Solution",
    "StratifiedAR",
    "StratifiedClassifier",
    "StratifiedCovariance",
    "StratifiedDistribution",
    "StratifiedGranger",
    "StratifiedIsing",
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
