"""`stratgm.save` and `stratgm.load`.

A file holds options and declared attributes (`_state`) as JSON and arrays (`_values`), and never a
pickle, so that it is safe to open and outlives the code that wrote it. Loading upgrades the
document to the current format (`_upgrades`), builds the objects, and checks that they are whole.
"""

import os
from collections.abc import Callable, Sequence
from typing import Any

from sklearn.utils.validation import check_is_fitted

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm._versions import is_newer
from stratgm.graphs import Graph
from stratgm.storage._archive import damaged, newer, read_archive, write_archive
from stratgm.storage._classes import ESTIMATORS
from stratgm.storage._state import missing_from, stored_names
from stratgm.storage._upgrades import upgrade
from stratgm.storage._values import Decoder, Encoder, UnknownContent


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
    """Read an estimator that `save` wrote, or the folder of a store. No code from it is run.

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
    try:
        _check_whole(model)
    except ValueError as error:
        raise ValueError(f"cannot save this model: {error}. Fit it again.") from None
    encoder = Encoder()
    document = {
        "model": encoder.encode(model, type(model).__name__),
        "notes": encoder.encode(notes, "the notes"),
        "graphs": encoder.graphs,
    }
    write_archive(path, document, encoder.arrays)


def load_with_notes(path: str | os.PathLike[str]) -> tuple[Any, dict[str, Any]]:
    if os.path.isdir(path):
        from stratgm.storage._store import open_store  # which builds on this module

        return open_store(path)
    document, arrays = read_archive(path)
    if "store" in document:
        raise ValueError(f"{os.fspath(path)} is the head of a store; load the folder that it is in")
    return decode_model(os.fspath(path), document, arrays)


def decode_model(
    name: str,
    document: dict[str, Any],
    arrays: list[Array],
    graphs: Sequence[Graph] = (),
    complete: Callable[[Any], None] | None = None,
) -> tuple[Any, dict[str, Any]]:
    """A store has some ``graphs`` elsewhere, and will ``complete`` the model with its shards."""
    from_newer = is_newer(document.get("written_by"))
    try:
        upgrade(document, arrays)
        decoder = Decoder(arrays, document["graphs"], from_newer, graphs)
        model, notes = decoder.decode(document["model"]), decoder.decode(document["notes"])
        if complete:
            complete(model)
        _check_whole(model)
    except (ArithmeticError, AttributeError, LookupError, RecursionError, TypeError) as error:
        raise damaged(name, f"{type(error).__name__}: {error}") from None
    except ValueError as error:
        if from_newer and isinstance(error, UnknownContent):
            raise newer(name, document, str(error)) from None
        raise damaged(name, str(error)) from None
    for address in dict.fromkeys(decoder.addresses):
        warn(
            f"{name} names the Ray cluster {address!r}, which was left out of the model's backend: "
            f"a file does not decide where you connect. To use it, set RayBackend({address!r})."
        )
    return model, notes


def _check_whole(model: Any) -> None:
    """Also the estimators that are its results; one that is an option need not be fitted."""
    if type(model) not in ESTIMATORS.values():
        raise ValueError("it holds no estimator")
    if missing := missing_from(model):
        raise UnknownContent(f"its {type(model).__name__} lacks {listing(missing, len(missing))}")
    state = {name: vars(model)[name] for name in stored_names(type(model)) if name in vars(model)}
    # A graph is stored by its rule, so its size must be checked against the arrays.
    if {"graph_", "counts_"} <= state.keys() and model.graph_.n_vertices != len(model.counts_):
        raise ValueError(
            f"its graph claims {model.graph_.n_vertices:,} vertices, "
            f"but its arrays have {len(model.counts_):,}"
        )
    for name, part in state.items():
        if name.endswith("_") and type(part) in ESTIMATORS.values():
            _check_whole(part)
