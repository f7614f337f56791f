"""From units of rows to the probability of every link at every vertex."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.discovery import _assumptions, _subsets, _tree
from stratgm.discovery._assumptions import Residuals
from stratgm.discovery._evidence import Evidence, across_subjects, excess_variance
from stratgm.discovery._findings import Findings
from stratgm.discovery._gaussian import GrangerTests, Tests
from stratgm.discovery._kinds import Family
from stratgm.discovery._slab import Presence, Sample
from stratgm.discovery._support import find_support, typical_rows
from stratgm.discovery._units import Units
from stratgm.discovery._working import by_link

NOTABLE_EXCESS = 2.0


@dataclass
class Inference:
    findings: Findings
    inflation: Array  # (K,)
    notes: list[str]


def infer(
    family: Family,
    units: Units,
    schema: Schema,
    nodes: list[Any],
    lags: int,
    factors: Array | None = None,
) -> Inference:
    graph, names = schema.graph, schema.variables
    notes = list(_assumptions.dependence(units, names))
    tests = family.tests(units, lags)
    by_vertex = units.regrouped(units.rows.vertex, len(graph))
    # Subjects are merged for the search, which is then faster and errs towards more neighbours.
    merged = tests if units.subject is None else family.tests(by_vertex, lags)
    support = find_support(merged, typical_rows(tests.dof))
    links, evidence = tests.links, tests.evidence(support.adjusted)
    residuals = _residuals(family, units, tests, support.adjusted, lags)

    inflation = np.ones(len(graph))
    if units.subject is not None:
        per_unit = units.vertex, len(graph), units.subject, tests.dof
        evidence = across_subjects(evidence, links.n_terms, *per_unit)
    elif family.kind != "ising":
        inflation = residuals.widening(same_time=not links.directed)
        widening = inflation[:, None]
        if not lags and factors is None:
            by_pair = residuals.widening_by_pair()
            own = by_link(by_pair, family.nodes.members, links.source, links.target)
            widening = np.maximum(widening, own)
        evidence = evidence.inflated(widening)
    if factors is not None:
        members = family.nodes.members
        evidence = evidence.inflated(by_link(factors, members, links.source, links.target))
    _check_some(evidence, tests, units, lags)
    outside = ~support.adjusted[links.target, links.source]
    excess = excess_variance(evidence, links.n_terms, outside)
    evidence = evidence.inflated(excess)

    sample = Sample.of(evidence, links.n_terms)
    if len(graph) <= _subsets.MOST_VERTICES:
        presence = _subsets.presence(sample, graph.edges[graph.weights > 0])
    else:
        presence = _tree.presence(sample, graph)
    may_be = ~family.held[:, links.target, links.source]
    presence = Presence(
        presence.each * may_be, presence.everywhere * may_be.all(axis=0), presence.alone * may_be
    )

    targets = np.sort(np.concatenate(family.nodes.members))
    target_names = [names[j] for j in targets]
    if lags or units.subject is None:
        notes += residuals.autocorrelation(target_names)
    notes += residuals.common_factor()
    if family.kind != "ising" and units.subject is None:
        notes += residuals.outliers(target_names)
    if units.rows.recording is not None:
        notes += _assumptions.persistence(units, targets, target_names)
    if units.subject is not None:
        notes += _assumptions.few_subjects(units)
        notes += _assumptions.brief_subjects(units, family.kind == "ising", lags)
    elif units.rows.recording is not None:
        notes += _assumptions.unlike_recordings(family, units, lags, support.adjusted)
    notes += _assumptions.thin_vertices(evidence, by_vertex.counts(), graph.labels)
    if len(crowded := np.flatnonzero(support.crowded)):
        notes.append(
            "the rows are too few to adjust for all neighbours of "
            f"{listing((nodes[i] for i in crowded), len(crowded))}, so some links there may be "
            "indirect."
        )
    if excess > NOTABLE_EXCESS:
        notes.append(
            f"links outside the network scatter {excess:.1f} times as much as noise explains, so "
            "the network is not sparse or the rows are dependent. All variances were raised by "
            "that factor, and only links that stand out are reported."
        )
    has_overlap = units.subject is not None and len(np.unique(units.subject)) < len(units)
    findings = Findings.of(
        links, evidence, presence, units.scale, tests.is_correlation, has_overlap
    )
    return Inference(findings, inflation * excess, notes)


def _residuals(family: Family, units: Units, tests: Tests, support: Array, lags: int) -> Residuals:
    if isinstance(tests, GrangerTests):
        return Residuals.of(units, tests, support)
    if not lags:
        return Residuals.of(units, None, None)
    directed = family.autoregression(units.moments(lags), lags)
    return Residuals.of(units, directed, find_support(directed).adjusted)


def _check_some(evidence: Evidence, tests: Tests, units: Units, lags: int) -> None:
    if evidence.weight.any():
        return
    unit = "stratum" if units.subject is None else "subject"
    raise ValueError(
        f"no link can be tested, since no {unit} has enough rows with noise in them: the most is "
        f"{tests.dof.max():g} beyond its mean{' and its first lags' * bool(lags)}. "
        f"Merge strata{', or lower lags' * bool(lags)}"
    )
