"""Unshrunk estimates of every possible link of the Gaussian models, given a support.

The support says which other links are adjusted for. All estimates come from regressions of one node
on its neighbours, so they need only sums of products, and far fewer rows than there are variables.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from stratgm._typing import Array
from stratgm.discovery._evidence import Evidence, tempering
from stratgm.discovery._links import Links
from stratgm.discovery._regression import Moments, Regression, Trial


class Tests(ABC):
    """The tests of one kind of network on one set of data."""

    links: Links
    dof: Array  # (U,): about the rows of each unit
    cost: float  # the degrees of freedom that a neighbour takes from a regression
    is_correlation = False  # whether the values are Fisher's z of one

    @abstractmethod
    def evidence(self, support: Array) -> Evidence:
        """``support[i, j]`` says whether node i is adjusted for node j."""

    def _blank(self) -> Evidence:
        return Evidence.blank(len(self.dof), len(self.links), self.links.terms.shape[1])


@dataclass(frozen=True)
class Nodes:
    """Which columns of X each node has, and which links may exist."""

    members: list[Array]
    allowed: Array  # (m, m)
    n_columns: int

    def columns(self, lags: Array) -> list[Array]:
        """Each node's positions in the lagged rows, by variable and then by lag."""
        return [(own[:, None] + self.n_columns * lags).ravel() for own in self.members]


class _Nodewise(Tests):
    def __init__(self, moments: Moments, nodes: Nodes, lags: Array, directed: bool) -> None:
        self.moments, self.dof, self.nodes = moments, moments.dof, nodes
        self.links = Links.between(nodes.members, nodes.allowed, lags, directed)
        self.sizes = np.array([len(own) for own in nodes.members])
        self.cost = len(lags) * float(self.sizes.mean())

    def _trials(
        self, fit: Regression, columns: list[Array], inside: Array, wanted: Array
    ) -> Iterator[tuple[Array, Trial]]:
        """The ``wanted`` sources, in batches of one size that are all in the model or all not."""
        for size in np.unique(self.sizes):
            for among, trial in ((inside, fit.inside), (~inside, fit.outside)):
                if len(sources := np.flatnonzero(wanted & among & (self.sizes == size))):
                    yield sources, trial(np.array([columns[j] for j in sources]))


def _joined(own: Array, columns: list[Array], inside: Array) -> Array:
    return np.concatenate([own, *(columns[j] for j in np.flatnonzero(inside))])


class GrangerTests(_Nodewise):
    """A link is the coefficients of the source's past, as least squares gives them."""

    def __init__(self, moments: Moments, nodes: Nodes, lags: int, inputs: Array) -> None:
        super().__init__(moments, nodes, np.arange(1, lags + 1), directed=True)
        self.columns, self.inputs = nodes.columns(np.arange(1, lags + 1)), inputs

    def regression(self, node: int, support: Array) -> Regression:
        columns = _joined(np.r_[self.columns[node], self.inputs], self.columns, support[node])
        return Regression(self.moments, self.nodes.members[node], columns)

    def filters(self, support: Array) -> Array:
        """The matrices that take the lagged rows to the errors, shape (U, targets, w)."""
        filters = np.zeros((len(self.dof), self.sizes.sum(), self.moments.products.shape[1]))
        order = np.sort(np.concatenate(self.nodes.members))
        for node, members in enumerate(self.nodes.members):
            fit, rows = self.regression(node, support), np.searchsorted(order, members)
            filters[:, rows[:, None], fit.columns] = -fit.coef.mT
            filters[:, rows, members] = 1.0
        return filters

    def evidence(self, support: Array) -> Evidence:
        evidence, number = self._blank(), self.links.square(np.arange(len(self.links)), -1)
        for i in range(self.links.n_nodes):
            fit = self.regression(i, support)
            for sources, trial in self._trials(fit, self.columns, support[i], number[i] >= 0):
                noise = trial.residual / np.maximum(trial.dof, 1.0)[..., None, None]
                value = trial.coef.mT.reshape(*trial.dof.shape, -1)
                dof = trial.dof - (self.sizes[i] - 1) / 2
                evidence.record(number[i, sources], value, _kron(noise, trial.unscaled), dof)
        return evidence


class CorrelationTests(_Nodewise):
    """A link is a partial correlation, as the mean of the regressions from its two ends.

    Each end is adjusted for its own neighbours alone. That leaves more of the other end's variance
    than adjusting both for the neighbours of either, and so gives the smaller error.
    """

    is_correlation = True

    def __init__(self, moments: Moments, nodes: Nodes) -> None:
        super().__init__(moments, nodes, np.zeros(1, int), directed=False)

    def evidence(self, support: Array) -> Evidence:
        n, members = self.links.n_nodes, self.nodes.members
        coef, unscaled, residual, dof = np.ones((4, len(self.dof), n, n))
        for node, own in enumerate(members):
            fit = Regression(self.moments, own, _joined(own[:0], members, support[node]))
            for others, trial in self._trials(fit, members, support[node], np.arange(n) != node):
                at = slice(None), node, others
                coef[at], dof[at] = trial.coef[..., 0, 0], trial.dof
                unscaled[at] = np.where(trial.dof > 0, trial.unscaled[..., 0, 0], 1.0)
                residual[at] = np.where(trial.dof > 0, trial.residual[..., 0, 0], 1.0)
        i, j = self.links.target, self.links.source
        coef, unscaled, residual, dof = (
            np.stack([x[:, i, j], x[:, j, i]]) for x in (coef, unscaled, residual, dof)
        )
        noise = residual / np.maximum(dof, 1.0)
        correlation = np.clip((coef * np.sqrt(noise[::-1] / noise)).mean(axis=0), -0.9999, 0.9999)
        variances = unscaled * noise[::-1]
        # The correlation between the errors of the two regressions.
        overlap = np.minimum(np.sqrt((residual * unscaled + coef**2).prod(axis=0)), 1.0)
        variance = (variances.sum(axis=0) + 2 * overlap * np.sqrt(variances.prod(axis=0))) / 4
        z, dof = np.arctanh(correlation), dof.min(axis=0)
        of_z = variance / (1 - correlation**2) * (1 + 1 / np.maximum(dof, 1.0))
        evidence = self._blank()
        evidence.record(np.arange(len(i)), z[..., None], of_z[..., None, None], dof)
        wald = correlation**2 / variance
        slope = np.divide(correlation, z, out=np.ones_like(z), where=z != 0)
        tempered = slope**2 / variance * tempering(wald, 1, evidence.dof)
        evidence.tempered = tempered * (evidence.weight > 0)
        return evidence


class InverseSpectrumTests(_Nodewise):
    """A link is the partial cross-correlations at the lags -p ... p, or between two blocks.

    They are the coefficients of the inverse spectrum, scaled to a unit diagonal. Each variable is
    interpolated from the past and future of its neighbours, and one Newton step from there gives
    every entry, as in the de-sparsified graphical lasso. The covariance is Bartlett's.
    The moments must have the depth 3 p.
    """

    def __init__(self, moments: Moments, nodes: Nodes, lags: int) -> None:
        super().__init__(moments, nodes, np.arange(-lags, lags + 1), directed=False)
        self.lags = lags

    def _interpolators(self, support: Array) -> tuple[Array, Array]:
        """Filters (U, n, window) whose errors have unit variance, and their dof (U, n)."""
        n, p = self.nodes.n_columns, self.lags
        columns, width = self.nodes.columns(np.arange(2 * p + 1)), (2 * p + 1) * n
        window = Moments(self.moments.products[:, :width, :width], self.dof)
        filters, dof = np.zeros((len(self.dof), n, width)), np.zeros((len(self.dof), n))
        for node, members in enumerate(self.nodes.members):
            for i in members:
                own = columns[node][columns[node] != p * n + i]
                fit = Regression(
                    window, np.array([p * n + i]), _joined(own, columns, support[node])
                )
                filters[:, i, p * n + i], filters[:, i, fit.columns] = 1.0, -fit.coef[..., 0]
                noise = np.where(fit.dof > 0, fit.residual[:, 0, 0] / np.maximum(fit.dof, 1), 1.0)
                filters[:, i] *= ((fit.dof > 0) / np.sqrt(noise))[:, None]
                dof[:, i] = fit.dof
        return filters, dof

    def evidence(self, support: Array) -> Evidence:
        n, p, G = self.nodes.n_columns, self.lags, self.moments.products
        filters, dof = self._interpolators(support)
        width, pair_dof = filters.shape[2], np.sqrt(dof[:, :, None] * dof[:, None])
        left = filters @ G[:, :width]
        lagged = [left[:, :, lag * n :][:, :, :width] @ filters.mT for lag in range(p + 1)]
        errors = np.stack([x.mT for x in lagged[:0:-1]] + lagged, axis=3)
        errors /= np.maximum(pair_dof, 1.0)[..., None]  # (U, n, n, 2 p + 1)
        fitted = filters.reshape(len(dof), n, 2 * p + 1, n).swapaxes(2, 3)
        own = np.einsum("uii->ui", fitted[..., p])
        fitted = fitted / np.where(own > 0, own, 1.0)[:, None, :, None]
        values = errors - fitted - fitted.swapaxes(1, 2)[..., ::-1]

        evidence, links = self._blank(), self.links
        shapes = np.stack([self.sizes[links.target], self.sizes[links.source]], axis=1)
        for a, b in np.unique(shapes, axis=0):
            every = np.flatnonzero((shapes == (a, b)).all(axis=1))
            d = a * b * (2 * p + 1)
            for part in np.array_split(every, 1 + len(every) * len(dof) * d * d // 2**22):
                if not len(part):
                    continue
                i, j, lag = np.moveaxis(links.terms[part, :d], 2, 0)
                least = pair_dof[:, i, j].min(axis=2)
                covariance = self._bartlett(errors, i, j) / np.maximum(least, 1.0)[..., None, None]
                evidence.record(part, values[:, i, j, lag + p], covariance, least)
        return evidence

    def _bartlett(self, errors: Array, i: Array, j: Array) -> Array:
        """The covariance of the errors' cross-correlations between terms (i, j), for one row."""
        p = self.lags
        if not p:
            rows, columns = (errors[:, x[:, :, None], x[:, None], 0] for x in (i, j))
            return rows * columns + 1e-6 * np.eye(i.shape[1])
        lags, n_freqs = np.arange(-p, p + 1), 8 * p
        angles = 2 * np.pi * np.arange(n_freqs) / n_freqs
        spectra = np.einsum("uiil->uil", errors) @ np.cos(np.outer(lags, angles))
        spectra = np.maximum(spectra, 0.02)  # a truncated estimate can be negative
        waves = np.cos(np.outer(angles, np.arange(2 * p + 1))) / n_freqs
        sums = (spectra[:, i[:, 0]] * spectra[:, j[:, 0]]) @ waves
        return sums[:, :, np.abs(lags[:, None] - lags)]


def _kron(first: Array, second: Array) -> Array:
    size = first.shape[-1] * second.shape[-1]
    product = first[..., :, None, :, None] * second[..., None, :, None, :]
    return product.reshape(*first.shape[:-2], size, size)
