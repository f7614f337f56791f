"""Saving the state of a fit, and resuming from it if it belongs to the same problem.

The data is recognised by the value of each vertex's loss at the saved parameter. Unlike a hash,
that holds for any loss, and whatever the order in which the rows were summed.
"""

import hashlib
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm._versions import is_newer
from stratgm.distributed._backend import Parcel
from stratgm.distributed._pace import Pace
from stratgm.solver import _checkpoint_file
from stratgm.solver._problem import Problem

CHECKPOINT_SECONDS = 10.0
SAME_VALUE = 1e-7  # relative; far above rounding and the error of an iterative loss


def checkpoint_path(checkpoint: Any) -> Path | None:
    """Check the option before any work is done."""
    if checkpoint is None:
        return None
    if not isinstance(checkpoint, str | os.PathLike) or not os.fspath(checkpoint):
        raise ValueError(f"checkpoint must be the path of a file or None, not {checkpoint!r}")
    path = Path(checkpoint).expanduser().absolute()
    if path.is_dir():
        raise ValueError(f"checkpoint must name a file, but {path} is a folder")
    if not path.parent.is_dir() or not os.access(path.parent, os.W_OK):
        raise ValueError(f"checkpoint needs a folder that can be written, and {path.parent} is not")
    return path


class Holder(Protocol):
    """What a checkpoint needs of `Workers`."""

    def ask(self, send: str, apply: str) -> Parcel: ...

    def distribute(self, method: str, parcel: Parcel) -> None: ...

    def pieces(self, method: str) -> Iterator[Parcel]: ...


class Checkpoint:
    def __init__(self, path: Path, problem: Problem, labels: Any = None) -> None:
        self.labels = problem.coupling.graph.labels if labels is None else labels
        self.path, self.problem, self.settings = path, problem, _settings(problem)
        self.pace, self.has_failed = Pace(CHECKPOINT_SECONDS), False
        if saved := self._saved():  # before any worker is started
            unknown = sorted(saved.settings.keys() - self.settings.keys())
            if unknown and is_newer(saved.written_by):
                raise saved.newer(f"it has the unknown setting {unknown[0]!r}")
            if saved.shape != (len(problem.weights), problem.loss.layout.size):
                raise self._refusal("the number of vertices or of parameters differs")
            for name, stored in saved.settings.items():
                if self.settings.get(name, stored) != stored:
                    raise self._refusal(_DIFFERENCES[name])

    def _saved(self) -> _checkpoint_file.Saved | None:
        # An empty file is what `tempfile` leaves for a caller to fill.
        is_there = self.path.exists() and self.path.stat().st_size
        return _checkpoint_file.Saved(self.path) if is_there else None

    def load(self, workers: Holder) -> Parcel | None:
        """The state, or the parameter alone if this release splits the problem in another way."""
        saved = self._saved()
        if saved is None:
            return None
        workers.distribute("guess", saved.parameter())
        found, stored = workers.ask("first_guess", "witness").matrices[0], saved.array("witness")
        if stored.shape != found.shape:
            raise saved.damaged(f"its losses have the shape {stored.shape}")
        slack = SAME_VALUE * self.problem.weights[:, None] + 1e-12
        differs = ~np.isclose(found, stored, SAME_VALUE, slack, equal_nan=True)
        if differs[:, 0].any():
            vertices, labels = np.flatnonzero(differs[:, 0]), self.labels
            where = listing((labels[int(k)] for k in vertices), len(vertices))
            raise self._refusal(f"the data or the loss's options differ at the vertices {where}")
        if differs.any():
            raise self._refusal(_DIFFERENCES["penalties"])
        state = saved.state()
        return state if self.problem.fits(state) else saved.parameter()

    def save(self, workers: Holder) -> None:
        """A full disk must not cost the fit, so it only warns, and tries again next time."""
        with self.pace.timed():
            witness = workers.ask("loss_copy", "witness").matrices[0]
            try:
                _checkpoint_file.write(
                    self.path, self.settings, witness, workers.pieces("checkpoint")
                )
            except OSError as error:
                if not self.has_failed:
                    warn(
                        f"the checkpoint {self.path} cannot be written "
                        f"({error.strerror or error}). The fit goes on, and an earlier checkpoint "
                        "there stays as it was.",
                        RuntimeWarning,
                    )
                self.has_failed = True

    def _refusal(self, difference: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} belongs to another problem: {difference}. "
            "Delete it to start afresh, or name another file in checkpoint="
        )


_DIFFERENCES = {
    "coupling": "the coupling or its strength differs",
    "graph": "the graph or the strength differs",
    "weights": "the numbers of samples or the weighting differ",
    "penalties": "the penalties differ",
}


def _settings(problem: Problem) -> dict[str, str]:
    """Digests of the terms of the objective. Changing one needs an upgrade of the header."""
    coupling, terms, layout = problem.coupling, problem.link_terms, problem.loss.layout
    options = getattr(coupling, "strength", 0.0), getattr(coupling, "diagonal", True)
    edges = hashlib.sha256(coupling.graph.edges.astype("<i8").tobytes()).hexdigest()[:16]
    name = coupling.stored_name
    return {
        "coupling": f"{name} {digest(np.array(options))}",
        "graph": edges + digest(coupling.graph.weights),
        "weights": digest(problem.weights),
        "penalties": digest(terms.thresholds, terms.ridge, terms.linear, np.array(layout.norm)),
    }


def digest(*arrays: Array) -> str:
    """Of the values to about seven digits, so that rounding does not change it."""
    hashed = hashlib.sha256()
    for array in arrays:
        hashed.update((np.asarray(array, float) + 0.0).astype("<f4").tobytes())
    return hashed.hexdigest()[:16]
