"""The tests of the Ising model's links, which are log odds ratios."""

from __future__ import annotations

import numpy as np

from stratgm._typing import Array
from stratgm.discovery._evidence import Evidence
from stratgm.discovery._gaussian import Nodes, Tests
from stratgm.discovery._links import Links
from stratgm.discovery._units import Units
from stratgm.estimators._ising._estimates import PRIOR, link_estimates
from stratgm.losses._ising import distinct_rows


class IsingTests(Tests):
    cost = 2.0  # a binary row says less than a real one

    def __init__(self, units: Units, nodes: Nodes) -> None:
        rows = units.rows
        weight = np.ones(len(rows)) if rows.weight is None else rows.weight
        self.rows, self.dof = distinct_rows(rows.X, units.unit, weight, len(units)), units.counts()
        self.links = Links.between(nodes.members, nodes.allowed, np.zeros(1, int), directed=False)

    def evidence(self, support: Array) -> Evidence:
        at = slice(None), self.links.target, self.links.source
        value, variance = (x[at] for x in link_estimates(self.rows, support))
        dof = np.where(variance < 0.9 / PRIOR, self.dof[:, None], 0.0)
        evidence = self._blank()
        evidence.record(
            np.arange(len(self.links)), value[..., None], variance[..., None, None], dof
        )
        return evidence
