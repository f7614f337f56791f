"""Evaluating candidates on all folds: caching, warm starts, parallel tasks and progress."""

from __future__ import annotations

import copy
import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from numbers import Real
from typing import Any

import numpy as np

from stratgm._progress import Progress
from stratgm._typing import Array
from stratgm.distributed._choose import as_backend, count_jobs
from stratgm.distributed._local import LocalBackend
from stratgm.estimators._contract import Internals
from stratgm.graphs._reuse import reusing
from stratgm.selection._criteria import criteria
from stratgm.selection._data import Folding
from stratgm.selection._fitting import (
    Candidate,
    FittingJob,
    Fold,
    Outcome,
    Task,
    fingerprint,
    quiet,
    run_chain,
    run_chain_remotely,
)
from stratgm.solver._solution import Solution

Point = dict[str, Any]
"""Options by name, where "strength.FACTOR" is one entry of a dict of strengths."""

CHAIN = 6  # candidates that one task fits in a row
STARTS, START_BYTES = 6, 2**28  # the most solutions kept for warm starts, besides the best one's
THREADED_SIZE = 5000  # numbers in a parameter; smaller fits mostly hold the interpreter's lock


@dataclass(eq=False)
class Trial:
    """One candidate on all folds."""

    point: Point
    outcomes: list[Outcome]
    criteria: dict[str, float]
    cost: float  # what the search minimises, in units of -2 log-likelihood; infinite if it failed

    @property
    def error(self) -> str:
        return next((outcome.error for outcome in self.outcomes if outcome.error), "")

    def total(self, name: str) -> float:
        return sum(getattr(outcome, name) for outcome in self.outcomes)


class Study:
    """``criterion`` is "likelihood", an information criterion, or None to measure no fit."""

    def __init__(
        self,
        folding: Folding,
        criterion: str | None,
        *,
        relax: bool = False,
        gamma: float = 0.5,
        tol: float | None = None,
        keep_weights: bool = False,
    ) -> None:
        self.folding, self.criterion, self.gamma = folding, criterion, gamma
        estimator = folding.data.estimator
        self.backend, self.n_jobs = as_backend(estimator.backend), estimator.n_jobs
        self.is_local = isinstance(self.backend, LocalBackend)
        inner = {"backend": "local", "verbose": False, "warm_start": True, "checkpoint": None}
        template = copy.copy(estimator).set_params(**inner, tol=tol or estimator.tol)
        count = criterion not in ("likelihood", None)
        self.job = FittingJob(template, [], folding.lead_in, relax, count, keep_weights)
        self.trials: list[Trial] = []
        self.best: Trial | None = None
        self.expected = 1  # a guess at the final number of trials, for the bar
        self._known: dict[Any, Trial] = {}
        self._starts: list[tuple[Trial, list[Solution | None]]] = []
        self._progress = Progress("", False)
        self._note = ""

    @contextmanager
    def running(self, title: str, verbose: bool | None) -> Iterator[None]:
        with self.backend._session(), Progress(title, verbose) as self._progress:
            with quiet(), reusing(self.folding.data.schema.graph):
                yield
            self.report(1.0, self._note)
        self._starts = []

    @property
    def resolution(self) -> float:
        """Costs that differ by less are as good as equal."""
        n_rows = self.folding.data.n_rows
        noise = 0.03 * math.sqrt(n_rows) * self.folding.is_held_out  # far less than that of the sum
        return max(0.2, self.job.template.tol * n_rows, noise)

    @cached_property
    def _is_system(self) -> bool:
        """Whether AICc and KICc count by equation. All candidates must share one form.

        Networks keep their papers' form wherever the rows outnumber any candidate's parameters.
        """
        data = self.folding.data
        n, internals = data.schema.n_variables, data.internals
        most = max(n**2 * (self.folding.lead_in + 1), internals.parameter_size(n))
        return not internals.is_network or data.n_rows <= len(data.schema.graph) * most

    def options(self, point: Point) -> dict[str, Any]:
        """A point as arguments of ``set_params``."""
        options = {name: value for name, value in point.items() if "." not in name}
        factors = {name.partition(".")[2]: v for name, v in point.items() if "." in name}
        if factors:
            rest = options.get("strength", self.job.template.strength)
            if not isinstance(rest, Mapping):
                rest = dict.fromkeys(self.folding.data.schema.graph.factors, rest)
            options["strength"] = {**rest, **factors}
        return options

    def evaluate(
        self, points: list[Point], *, chained: bool = False, links: list[Array] | None = None
    ) -> list[Trial]:
        """Fit the points that are new. With ``chained`` each starts from the one before it."""
        masks: list[Array | None] = [None] * len(points) if links is None else list(links)
        keys = [fingerprint(pair) for pair in zip(points, masks, strict=True)]
        new = {
            k: (p, m) for k, p, m in zip(keys, points, masks, strict=True) if k not in self._known
        }
        for _, same in groupby(new.values(), lambda pair: self.folding.key(self.options(pair[0]))):
            batch, length = list(same), CHAIN if chained else 1
            chains = [batch[i : i + length] for i in range(0, len(batch), length)]
            # A cluster gets many chains at once. Here each can start where the last one ended.
            width = (1 if chained else 2) if self.is_local else 64
            for i in range(0, len(chains), width):
                self._run(chains[i : i + width])
        return [self._known[key] for key in keys]

    def require_best(self) -> Trial:
        if self.best is not None:
            return self.best
        first = self.trials[0]
        reason = first.error or (
            f"{self.criterion} is infinite, since there are too few samples for "
            f"{first.total('freedom'):g} parameters"
        )
        raise ValueError(f"all {len(self.trials)} candidates failed; at {first.point}: {reason}")

    def _run(self, chains: list[list[tuple[Point, Array | None]]]) -> None:
        for point, _ in (pair for chain in chains for pair in chain):
            self.folding.data.model(self.options(point))  # a bad value is the caller's mistake
        try:
            folds = self.folding.folds(self.options(chains[0][0][0]))
        except ValueError as error:
            for point, links in (pair for chain in chains for pair in chain):
                self._record(point, links, [Outcome(error=str(error))])
            return
        tasks: list[Task] = []
        for chain in chains:
            candidates = [Candidate(self.options(point), links) for point, links in chain]
            starts = self._nearest(chain[0][0]) or [None] * len(folds)
            tasks += [(index, candidates, start) for index, start in enumerate(starts)]
        results = dict(self.map(tasks, folds))
        for c, chain in enumerate(chains):
            own = [results[c * len(folds) + f] for f in range(len(folds))]
            for i, (point, links) in enumerate(chain):
                trial = self._record(point, links, [outcomes[i] for outcomes, _ in own])
            self._remember(trial, [solution for _, solution in own])

    def map(self, tasks: list[Task], folds: list[Fold]) -> Iterator[tuple[int, Any]]:
        """Run tasks side by side, sharing out the cores, and yield them as they end."""
        schema, template = folds[0].summary.schema, copy.copy(self.job.template)
        job = replace(self.job, template=template, folds=folds)
        if not self.is_local:
            template.n_jobs = 1
            return self.backend._map(run_chain_remotely, tasks, job, self.n_jobs)
        cores = count_jobs(self.n_jobs)
        size = len(schema.graph) * Internals(template).parameter_size(schema.n_variables)
        n_threads = min(cores, len(tasks)) if size >= THREADED_SIZE else 1
        template.n_jobs = cores // n_threads
        return self.backend._map(run_chain, tasks, job, n_threads)

    def _record(self, point: Point, links: Array | None, outcomes: list[Outcome]) -> Trial:
        trial = Trial(point, outcomes, {}, math.inf)
        first = outcomes[0]
        if not trial.error and self.job.count_freedom:
            extra = 2 * self.gamma * first.link_bits
            size = first.log_likelihood, first.freedom, first.n_samples
            trial.criteria = criteria(*size, extra, *(first.equations if self._is_system else ()))
            trial.cost = trial.criteria[str(self.criterion)]
        elif not trial.error and self.criterion:
            trial.cost = -2 * trial.total("log_likelihood")
        if first.key is not None and not self.folding.is_held_out:
            self.job.refits.setdefault(first.key, replace(first, support=None, pattern=None))
        # Only the best trial's support is used again, and a support can be large.
        loser: Trial | None = trial
        if trial.cost < (math.inf if self.best is None else self.best.cost):
            loser, self.best = self.best, trial
        for outcome in loser.outcomes if loser else ():
            outcome.support = None
        self.trials.append(trial)
        self._known[fingerprint((point, links))] = trial
        self._report_trials()
        return trial

    def report(self, fraction: float, note: str) -> None:
        self._note = note
        self._progress.update(fraction, note)

    def _report_trials(self) -> None:
        done = len(self.trials)
        note = f"{done} candidate{'s' * (done != 1)}"
        if self.best is not None:
            shown = [(n, v) for n, v in self.best.point.items() if isinstance(v, Real)]
            note += ", best " * bool(shown) + ", ".join(f"{n}={v:.3g}" for n, v in shown)
        self.report(done / max(self.expected, 1.1 * done) if self.criterion else 0.0, note)

    def _remember(self, trial: Trial, solutions: list[Solution | None]) -> None:
        size = sum(8 * s.theta.nbytes for s in solutions if s is not None)
        room = int(np.clip(START_BYTES // max(size, 1), 1, STARTS))
        key = self.folding.key(self.options(trial.point))
        kept = [s for s in self._starts if self.folding.key(self.options(s[0].point)) == key]
        kept.append((trial, solutions))
        self._starts = [s for s in kept[:-room] if s[0] is self.best] + kept[-room:]

    def _nearest(self, point: Point) -> list[Solution | None] | None:
        """The kept solutions of the most similar candidate with the same statistics."""

        def distance(other: Point) -> float:
            total = 0.0
            for name, a in point.items():
                b = other.get(name)
                if isinstance(a, float) and isinstance(b, float) and min(a, b) > 0:
                    total += abs(math.log10(a / b))
                else:
                    total += 3.0 * (fingerprint(a) != fingerprint(b))
            return total

        key = self.folding.key(self.options(point))
        kept = [s for s in self._starts if self.folding.key(self.options(s[0].point)) == key]
        return min(kept[::-1], key=lambda s: distance(s[0].point))[1] if kept else None
