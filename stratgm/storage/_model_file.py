"""`stratgm.save` and `stratgm.load`.

The names of an estimator's options and of its fitted attributes, private ones included, are part
of the format. Whoever renames one, adds one or changes its meaning raises `_archive.VERSION` and
converts older documents in `load_with_notes`; the saved files among the tests then check that.
"""

import os
from importlib.metadata import version
from typing import Any

from sklearn.utils.validation import check_is_fitted

from stratgm.estimators._base import StratifiedEstimator
from stratgm.storage._archive import damaged, read_archive, write_archive
from stratgm.storage._classes import ESTIMATORS
from stratgm.storage._values import Reader, Writer


def save(model: Any, path: str | os.PathLike[str]) -> None:
    """Write a fitted estimator to one file of arrays and JSON, with no pickles.

    The file is replaced in one step, and every later release of stratgm opens it.

    Parameters
    ----------
    model : a fitted stratified estimator, Tuned, CovarianceForecaster or graphs.Binner
    path : path
        By convention it ends in ``.stratgm``.
    """
    save_with_notes(model, path, {})


def load(path: str | os.PathLike[str]) -> Any:
    """Read an estimator that `save` wrote. No code from the file is run.

    Raises
    ------
    ValueError
        If the file is truncated or damaged, is not a stratgm model, is from a newer release, or
        cannot fit in memory. The message says which.
    """
    return load_with_notes(path)[0]


def save_with_notes(model: Any, path: str | os.PathLike[str], notes: dict[str, Any]) -> None:
    """``notes`` are plain values that travel with the model, such as how to label new rows."""
    if type(model) not in ESTIMATORS.values():
        raise ValueError(
            f"save(model, path) takes one of stratgm's own estimators, not a "
            f"{type(model).__name__}; pickle works for subclasses and pipelines"
        )
    check_is_fitted(model)
    writer = Writer()
    document = {
        "written_by": f"stratgm {version('stratgm')}",
        "model": writer.encode(model, type(model).__name__),
        "notes": writer.encode(notes, "the notes"),
        "graphs": writer.graphs,
    }
    write_archive(path, document | {"n_arrays": len(writer.arrays)}, writer.arrays)


def load_with_notes(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    document, arrays = read_archive(path)
    try:
        reader = Reader(arrays, document["graphs"])
        model, notes = reader.decode(document["model"]), reader.decode(document["notes"])
        _check_whole(model)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
        raise damaged(os.fspath(path), f"{type(error).__name__}: {error}") from None
    except ValueError as error:
        raise damaged(os.fspath(path), str(error)) from None
    return model, notes


def _check_whole(model: Any) -> None:
    """A graph is stored by its rule, so its size must be checked against the arrays."""
    if type(model) not in ESTIMATORS.values():
        raise ValueError("it holds no estimator")
    check_is_fitted(model)
    for part in (model, *vars(model).values()):
        is_fitted = isinstance(part, StratifiedEstimator) and hasattr(part, "graph_")
        if is_fitted and part.graph_.n_vertices != len(part.counts_):
            raise ValueError(
                f"its graph claims {part.graph_.n_vertices:,} vertices, "
                f"but its arrays have {len(part.counts_):,}"
            )
