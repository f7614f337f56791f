"""R's glassoFast and huge, which run if an ``Rscript`` has them.

``RSCRIPT`` may list several programs, separated as in ``PATH``, since conda-forge builds the two
packages for different versions of R. R keeps its own clock, so it is not charged for starting, for
loading the package or for passing the matrices.
"""

import functools
import os
import shutil
import subprocess
import tempfile
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from suite.case import ByTolerance, Outcome, Solver

PACKAGES = "glassoFast", "huge"


class NotInstalledError(Exception):
    pass


@functools.cache
def find(package: str) -> tuple[str, str] | None:
    """The first program that has the package, and the package's version."""
    for program in os.environ.get("RSCRIPT", "Rscript").split(os.pathsep):
        if shutil.which(program):
            code = f"cat(as.character(packageVersion('{package}')))"
            done = subprocess.run([program, "-e", code], capture_output=True, text=True)
            if not done.returncode:
                return program, done.stdout
    return None


def glasso_fast(X: np.ndarray, alphas: Sequence[float], diagonal: bool, seconds: float) -> Solver:
    """Each alpha starts from the one before. ``diagonal`` says whether that is penalised."""
    run = functools.partial(_run, "glassoFast", X, alphas, diagonal)
    tolerances = tuple(10.0**-k for k in range(1, 9))
    warm_up = functools.partial(_require, "glassoFast")
    return ByTolerance("glassoFast", run, tolerances=tolerances, seconds=seconds, warm_up=warm_up)


def huge(X: np.ndarray, alphas: Sequence[float], seconds: float) -> Solver:
    """huge always penalises the diagonal, and its tolerance is fixed."""
    run = functools.partial(_run, "huge", X, alphas, True)
    warm_up = functools.partial(_require, "huge")
    return ByTolerance("huge", run, tolerances=[1e-4], seconds=seconds, warm_up=warm_up)


def _require(package: str) -> float:
    if find(package) is None:
        raise NotInstalledError(f"not run: no Rscript has {package}")
    return 0.0


def _run(
    package: str, X: np.ndarray, alphas: Sequence[float], diagonal: bool, tol: float, threads: int
) -> Outcome:
    found = find(package)
    assert found
    with tempfile.TemporaryDirectory() as folder:
        rows, results = Path(folder, "rows"), Path(folder, "results")
        X.T.tofile(rows)
        arguments = package, rows, results, *X.shape, int(diagonal), tol, *alphas
        done = subprocess.run(
            [found[0], Path(__file__).with_suffix(".R"), *map(str, arguments)],
            env=os.environ
            | dict.fromkeys(["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"], str(threads)),
            capture_output=True,
            text=True,
        )
        if done.returncode:
            raise RuntimeError(done.stderr)
        numbers = np.fromfile(results)
    precisions = numbers[2:].reshape(len(alphas), X.shape[1], X.shape[1])
    return Outcome(precisions, clock=(numbers[0], numbers[1]))
