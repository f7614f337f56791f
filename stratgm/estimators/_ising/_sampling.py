"""Draws from one Ising model, whose log-probability is ``sum(theta_ij x_i x_j, i <= j)`` + const.

Few items are drawn exactly, from the table of all states. With more, a Gibbs chain can stay in one
mode for ever, as when nearly all symptoms are on or nearly all off. So many chains start from
independent items, the links are switched on by degrees, and resampling gives each mode its share
(sequential Monte Carlo).
"""

import numpy as np
from scipy import special

from stratgm._typing import Array

MOST_ENUMERATED = 16
LEAST_CHAINS = 4000
LEAST_STAGES = 30
LAST_SWEEPS = 20  # which part the copies that resampling made


def draw(theta: Array, count: int, rng: np.random.Generator) -> Array:
    """``count`` rows of 0 and 1."""
    n, thresholds = len(theta), theta.diagonal()
    links = theta - np.diag(thresholds)
    if n <= MOST_ENUMERATED:
        table = np.arange(2**n)[:, None] >> np.arange(n) & 1
        energies = table @ thresholds + ((table @ links) * table).sum(axis=1) / 2
        return table[rng.choice(len(table), count, p=special.softmax(energies))]

    # At inverse temperature t the model is t * theta, so the chains start from fair coins.
    size = max(count, LEAST_CHAINS)
    states, heat = 1.0 * (rng.random((n, size)) < 0.5), 0.0
    log_weights = np.zeros(size)
    while heat < 1:
        energies = thresholds @ states + ((links @ states) * states).sum(axis=0) / 2
        rise = min(1 / max(LEAST_STAGES, 4 * energies.std()), 1 - heat)
        heat, log_weights = heat + rise, log_weights + rise * energies
        weights = special.softmax(log_weights)
        if heat >= 1 or size * (weights @ weights) > 2:  # half of the chains no longer count
            marks = (np.arange(size) + rng.random()) / size
            states = states[:, np.searchsorted(np.cumsum(weights)[:-1], marks)]
            log_weights[:] = 0.0
        _sweep(states, heat * thresholds, heat * links, rng)
    states = states[:, rng.choice(size, count, replace=False)]
    for _ in range(LAST_SWEEPS):
        _sweep(states, thresholds, links, rng)
    return states.T.astype(np.int64)


def _sweep(states: Array, thresholds: Array, links: Array, rng: np.random.Generator) -> None:
    for i, threshold in enumerate(thresholds):
        states[i] = rng.random(states.shape[1]) < special.expit(threshold + links[i] @ states)
