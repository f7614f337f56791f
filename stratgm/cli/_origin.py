"""Where a model's table lies and how it was read, as kept in the model's notes for a report."""

import hashlib
import os
from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from stratgm.cli._data import ArrangedRows
from stratgm.tables import ReadOptions

_FLAGS = [*(field.name for field in fields(ReadOptions)), "drop_missing"]


def digests_of(data: ArrangedRows, variables: list[str]) -> dict[str, str]:
    """Of the variables, and of the rows' labels and outcomes."""
    others = [
        pd.DataFrame(data.arguments[name])
        for name in ("strata", "y")
        if data.arguments.get(name) is not None
    ]
    parts = {
        "digest": _numbers_in_bytes(data.frame[variables]),
        "labels": b"".join(_in_bytes(frame[name]) for frame in others for name in frame),
    }
    return {name: hashlib.sha256(part).hexdigest()[:16] for name, part in parts.items()}


def _numbers_in_bytes(numbers: pd.DataFrame | pd.Series) -> bytes:
    return (np.nan_to_num(numbers.to_numpy(float)) + 0.0).astype("<f8", order="C").tobytes()


def _in_bytes(column: pd.Series) -> bytes:
    """The same for equal values, whichever type they were read as."""
    if column.dtype.kind in "iuf":
        return _numbers_in_bytes(column)
    codes, values = pd.factorize(column)
    return codes.astype("<i8").tobytes() + repr(list(map(str, values))).encode()


def remembered(args: Namespace, digests: dict[str, str]) -> dict[str, Any]:
    """These keys are part of the file format."""
    folder = os.path.dirname(os.path.abspath(args.output or "."))
    try:
        paths = [os.path.relpath(path, folder).replace(os.sep, "/") for path in args.files]
    except ValueError:  # on another drive
        paths = []
    reading = {name: value for name in _FLAGS if (value := getattr(args, name)) is not None}
    return {"paths": paths, "reading": reading, **digests}


def recalled(
    notes: dict[str, Any], model_path: str
) -> tuple[list[str], dict[str, Any], dict[str, str]]:
    """The paths, flags and digests. Only relative paths count, so a file cannot name a host."""
    origin, folder = notes.get("origin", {}), os.path.dirname(os.path.abspath(model_path))
    paths = [str(path) for path in origin.get("paths", ())]
    if any(os.path.isabs(path) or os.path.splitdrive(path)[0] for path in paths):
        paths = []
    reading = {name: value for name, value in origin.get("reading", {}).items() if name in _FLAGS}
    found = [os.path.normpath(os.path.join(folder, path)) for path in paths]
    return found, reading, {key: origin[key] for key in ("digest", "labels") if key in origin}
