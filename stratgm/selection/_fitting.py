"""Fitting and measuring candidates. This runs in this process or on a Ray worker."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stratgm._checks import silenced
from stratgm._typing import Array
from stratgm.data._recordings import predicted_rows
from stratgm.data._rows import Rows
from stratgm.data._summary import Summary
from stratgm.estimators._base import StratifiedEstimator
from stratgm.estimators._contract import Internals
from stratgm.estimators._network import NetworkEstimator
from stratgm.graphs._reuse import reusing
from stratgm.kernels._groups import grouped_sums
from stratgm.penalties._couplings import Group
from stratgm.penalties._separable import link_norms
from stratgm.selection._freedom import degrees_of_freedom
from stratgm.selection._structure import Structure, restricted, smoothing
from stratgm.solver._problem import Problem
from stratgm.solver._solution import Solution

FAILURES = (ValueError, FloatingPointError, np.linalg.LinAlgError)
REFIT_ITERATIONS = 1000  # a refit that needs more is taken to have no finite optimum


@dataclass
class Fold:
    summary: Summary
    rows: Rows | None  # on which the likelihood is measured
    weight: float = 1.0  # a factor on the losses
    constant: float = 0.0  # what the rows lack of the log-likelihood, if they stand in for others


@dataclass
class Candidate:
    options: dict[str, Any]
    links: Array | None = None  # fit these alone, unshrunk: an (n, n) topology, or the layout's


@dataclass
class Support:
    """A topology to refit on: options of the estimator where they can say it, or a structure."""

    options: dict[str, Any]
    structure: Structure | None = None


@dataclass
class Fit:
    """A fitted model, with the problem that it solved and how."""

    model: StratifiedEstimator
    problem: Problem
    solution: Solution

    @classmethod
    def of(
        cls, model: StratifiedEstimator, problem: Problem, summary: Summary, start: Solution | None
    ) -> Fit:
        return cls(model, problem, Internals(model).fit_problem(problem, summary, start))

    def structure(self) -> Structure:
        return Structure.of(self.solution.theta, self.problem)


@dataclass
class Outcome:
    """One candidate on one fold."""

    log_likelihood: float = math.nan  # the total
    n_samples: float = math.nan
    freedom: float = math.nan
    equations: tuple[int, float] = 1, 1.0  # their number, and that of the variances
    link_bits: float = math.nan  # the distinct links times the log of the number to choose from
    n_links: float = math.nan  # the mean over the vertices
    objective: float = math.nan  # of the penalised fit, as is the next
    link_norm: float = math.nan
    n_fits: int = 0
    n_iter: int = 0
    converged: bool = True
    error: str = ""
    key: Any = None  # equal for candidates that lead to the same refit
    pattern: Array | None = None  # the packed bits of which links each vertex has
    shape: tuple[int, ...] = ()  # of the unpacked pattern
    weights: Array | None = None
    support: Support | None = None

    def links(self, shape: tuple[int, ...]) -> Array:
        """The pattern unpacked; no links at all if the fit failed."""
        if self.pattern is None:
            return np.zeros(shape, bool)
        return np.unpackbits(self.pattern, count=math.prod(shape)).reshape(shape).astype(bool)


@dataclass
class FittingJob:
    """What all tasks of a batch share."""

    template: StratifiedEstimator
    folds: list[Fold]
    lead_in: int  # the likelihood leaves out this many rows of each recording
    relax: bool
    count_freedom: bool
    keep_weights: bool
    threshold: float = 0.0  # weaker links are dropped before the refit; one vertex only
    refits: dict[Any, Outcome] = field(default_factory=dict)


Task = tuple[int, list[Candidate], Solution | None]
"""The number of a fold, the candidates, and a solution to start from or None."""


@contextmanager
def quiet() -> Iterator[None]:
    """No warnings from this thread: what an inner fit would warn of is in its outcome."""
    with silenced(), np.errstate(all="ignore"):
        yield


@quiet()
def run_chain(job: FittingJob, task: Task) -> tuple[list[Outcome], Solution | None]:
    """Fit candidates to one fold, each from the solution before it; return the last one."""
    index, candidates, start = task
    outcomes = []
    for candidate in candidates:
        outcome = Outcome()
        try:
            fit = _fit(job, job.folds[index], candidate, start, outcome)
            start = fit.solution
            outcome = _finish(job, job.folds[index], fit, candidate, outcome)
        except FAILURES as error:
            outcome.error = str(error) or type(error).__name__
        outcomes.append(outcome)
    return outcomes, start


def run_chain_remotely(job: FittingJob, task: Task) -> tuple[list[Outcome], Solution | None]:
    """For another process, which has its own copy of the graph to analyse."""
    with reusing(job.folds[task[0]].summary.schema.graph):
        return run_chain(job, task)


def _fit(
    job: FittingJob, fold: Fold, candidate: Candidate, start: Solution | None, outcome: Outcome
) -> Fit:
    model = copy.copy(job.template).set_params(**candidate.options)
    links = candidate.links
    if links is not None and links.ndim == 2:
        outcome.support = Support(zeros_options(model, links))
        model.set_params(**outcome.support.options)
    elif links is not None:
        model.alpha = 1.0  # it is dropped below, but tells the loss that its links matter
    problem = Internals(model).problem(fold.summary)
    problem = replace(problem, weights=problem.weights * fold.weight)
    if links is not None and links.ndim == 1:
        structure = Structure.on_links(links, problem)
        outcome.support = Support({"alpha": 1.0}, structure)
        problem = restricted(problem, structure)
    fit = Fit.of(model, problem, fold.summary, start)
    layout = problem.loss.layout
    norms = link_norms(fit.solution.theta, layout).sum(axis=0)
    outcome.objective = model.objective_
    outcome.link_norm = float(norms @ layout._penalized(model.penalize_diagonal))
    outcome.n_fits, outcome.n_iter, outcome.converged = 1, model.n_iter_, model.converged_
    present = np.abs(link_weights(fit)) > job.threshold
    outcome.pattern, outcome.shape = np.packbits(present), present.shape
    outcome.n_links = count_links(model, present).mean()
    return fit


def _finish(
    job: FittingJob, fold: Fold, fit: Fit, candidate: Candidate, outcome: Outcome
) -> Outcome:
    """Refit if asked to, and measure."""
    structure = None
    if job.relax or job.count_freedom:
        structure = fit.structure()
        if "alpha" in candidate.options and is_shrunk(fit) and not job.threshold:
            _refuse_saturated(fit, structure)
    if job.relax and candidate.links is None and (job.threshold or is_shrunk(fit)):
        assert structure is not None
        support, pattern = support_of(fit, structure), structure.key()
        if job.threshold:
            topology = outcome.links(outcome.shape)[0]
            support, pattern = Support(zeros_options(fit.model, topology)), topology.tobytes()
        outcome.support, outcome.key = support, _refit_key(pattern, fit.problem, candidate)
        if known := job.refits.get(outcome.key):
            names = "log_likelihood", "n_samples", "freedom", "equations", "link_bits"
            return replace(outcome, error=known.error, **{n: getattr(known, n) for n in names})
        model = copy.copy(fit.model).set_params(max_iter=min(fit.model.max_iter, REFIT_ITERATIONS))
        fit = refit(model, fold.summary, support, replace(fit.solution, _state=None))
        outcome.n_fits, outcome.n_iter = 2, outcome.n_iter + model.n_iter_
        if not model.converged_:
            raise ValueError("the refit did not converge, so it may have no finite optimum")
        structure = support.structure or fit.structure()

    if job.keep_weights:
        outcome.weights = link_weights(fit)
    if fold.rows is not None:
        outcome.log_likelihood, outcome.n_samples = _likelihood(fit.model, fold.rows, job.lead_in)
        outcome.log_likelihood += fold.constant
    if job.count_freedom:
        assert structure is not None
        _count(fit, structure, outcome)
    return outcome


def _refuse_saturated(fit: Fit, structure: Structure) -> None:
    """With fewer rows than possible terms, the likelihood grows without end as links are added.

    Fits on the way there are slow and fit noise. The criteria's theory bounds the size of the
    candidates for that reason, and the bound here is half of the rows.
    """
    problem, counts, groups = fit.problem, fit.model.counts_, structure.groups
    if problem.link_terms.ridge.any():
        return
    if smoothing(problem.coupling) is None:
        members = np.bincount(groups.ravel() + 1)[groups + 1]
        free = ((groups >= 0) / members).sum(axis=1)  # fused vertices share the cost
    else:  # coupled vertices must all stay finite together
        ties = problem.coupling.ties()
        seen = grouped_sums((groups >= 0).astype(float), ties, ties.max() + 1)
        free, counts = np.count_nonzero(seen, axis=1), np.bincount(ties, counts)
    internals = Internals(fit.model)
    terms, most = internals.regressors(free), internals.regressors(np.array(groups.shape[1]))
    if (dense := (counts > 0) & (most >= counts) & (terms > counts / 2 + 2)).any():
        k = dense.argmax()
        raise ValueError(
            f"too dense to judge: {terms[k]:.0f} terms in each equation, for {counts[k]:g} rows"
        )


def is_shrunk(fit: Fit) -> bool:
    """Whether any norm pulls on the solution."""
    coupling = fit.problem.coupling
    return bool(fit.model.alpha or coupling.splits_edges or isinstance(coupling, Group))


def support_of(fit: Fit, structure: Structure) -> Support:
    """``zeros`` says a topology that all vertices have, and lets anyone repeat the refit."""
    model = fit.model
    plain = not (fit.problem.coupling.splits_edges or model.penalize_diagonal)
    if plain and isinstance(model, NetworkEstimator) and hasattr(model, "zeros"):
        topology = model.topology()
        if (topology == topology[0]).all():
            return Support(zeros_options(model, topology[0]))
    return Support({}, structure)


def zeros_options(model: StratifiedEstimator, topology: Array) -> dict[str, Any]:
    """The options of a fit on this (n, n) topology that no norm shrinks."""
    options = {"alpha": 0.0, "zeros": ~topology & ~np.eye(len(topology), dtype=bool)}
    return options | ({} if model.coupling == "laplacian" else {"coupling": None})


def refit(
    model: StratifiedEstimator, summary: Summary, support: Support, start: Solution | None = None
) -> Fit:
    """Fit the model on a support, with no norm shrinking what is left."""
    problem = Internals(model.set_params(**support.options)).problem(summary)
    if support.structure is not None:
        problem = restricted(problem, support.structure)
    backend, model.backend = model.backend, "local"
    try:
        return Fit.of(model, problem, summary, start)
    finally:
        model.backend = backend


def _refit_key(pattern: bytes, problem: Problem, candidate: Candidate) -> Any:
    gone = {"alpha"} if smoothing(problem.coupling) else {"alpha", "strength"}
    kept = [(name, value) for name, value in candidate.options.items() if name not in gone]
    return pattern, fingerprint(kept)


def fingerprint(value: Any) -> Any:
    """A hashable stand-in for options."""
    if isinstance(value, dict):
        return fingerprint(sorted(value.items(), key=lambda item: str(item[0])))
    if isinstance(value, list | tuple):
        return tuple(map(fingerprint, value))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.tobytes()
    return value if getattr(value, "__hash__", None) else id(value)


def link_weights(fit: Fit) -> Array:
    """(K, n, n) for a network. Otherwise (K, n_links): the coefficients, or the links' norms."""
    if Internals(fit.model).is_network:
        return Internals(fit.model).link_weights()
    layout = fit.problem.loss.layout
    norms = link_norms(fit.solution.theta, layout)[:, ~layout.diagonal]
    coef = getattr(fit.model, "coef_", None)
    return coef if coef is not None and coef.shape == norms.shape else norms


def count_links(model: StratifiedEstimator, weights: Array) -> Array:
    """The number of links of each vertex."""
    entries = np.count_nonzero(weights.reshape(len(weights), -1), axis=1)
    return entries // 2 if Internals(model).is_undirected else entries


def _likelihood(model: StratifiedEstimator, rows: Rows, lead_in: int) -> tuple[float, float]:
    values = Internals(model).log_likelihood(rows)
    weight = np.ones(len(values)) if rows.weight is None else rows.weight
    if rows.recording is not None:
        predicted = predicted_rows(rows, lead_in)
        values, weight = values[predicted], weight[predicted]
    total = float(values[weight != 0] @ weight[weight != 0])
    if not math.isfinite(total):
        raise ValueError("the fitted model gives some row a likelihood of zero, or none")
    return total, float(weight.sum())


def _count(fit: Fit, structure: Structure, outcome: Outcome) -> None:
    model, layout = fit.model, fit.problem.loss.layout
    free = degrees_of_freedom(fit.solution.theta, fit.problem, structure)
    internals = Internals(model)
    outcome.freedom = internals.count_parameters(free)
    outcome.equations = internals.n_equations, internals.count_variances(free)
    # For a network this gives the 4 gamma |E| log n of Foygel and Drton.
    choices = (
        len(model.nodes_) ** 2
        if isinstance(model, NetworkEstimator)
        else max((~layout.diagonal).sum(), 1)
    )
    links = structure.distinct_links(layout) * free / max(structure.size, 1)
    outcome.link_bits = links * math.log(choices)
