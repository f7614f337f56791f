"""The sections that a row of the table of models can name."""

from stratgm.cli._report._forecasts import history, next_covariance, regimes
from stratgm.cli._report._held_out import held_out
from stratgm.cli._report._networks import networks, path_diagrams
from stratgm.cli._report._sections import (
    ar_coherences,
    coefficients,
    deviations,
    means,
    parameters,
    prediction_errors,
    refit,
    spectral_coherences,
)

__all__ = [
    "ar_coherences",
    "coefficients",
    "deviations",
    "held_out",
    "history",
    "means",
    "networks",
    "next_covariance",
    "parameters",
    "path_diagrams",
    "prediction_errors",
    "refit",
    "regimes",
    "spectral_coherences",
]
