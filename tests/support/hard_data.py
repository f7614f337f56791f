"""Rows that are badly conditioned in the ways that real ones are."""

import numpy as np
from scipy import signal
from statsmodels.datasets import macrodata


def levels(n=9):
    """Quarterly US aggregates, 1959 to 2009, with their trends."""
    return macrodata.load_pandas().data.iloc[:, 2 : 2 + n].to_numpy()


def filtered(n=5, length=900):
    """Mixed noise after a fourth-order low-pass filter, as EEG is recorded."""
    noise = np.random.default_rng(0).normal(size=(length + 200, n))
    mixed = noise @ (np.eye(n) + 0.5 * np.eye(n, k=1))
    return signal.lfilter(*signal.butter(4, 0.2), mixed, axis=0)[200:]


def common_factor(n=6, length=240):
    """One factor carries 99.9% of every column's variance."""
    rng = np.random.default_rng(0)
    return rng.normal(size=(length, 1)) + 0.03 * rng.normal(size=(length, n))
