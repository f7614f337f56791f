"""Where a model's table lies and how it was read, as kept in the model's notes for a report."""

import hashlib
import os
from argparse import Namespace
from dataclasses import fields
from typing import Any

import numpy as np
import pandas as pd

from stratgm.tables import ReadOptions

_FLAGS = [*(field.name for field in fields(ReadOptions)), "drop_missing"]


def digest_of(variables: pd.DataFrame) -> str:
    values = np.nan_to_num(variables.to_numpy(float)) + 0.0
    return hashlib.sha256(values.astype("<f8", order="C").tobytes()).hexdigest()[:16]


def remembered(args: Namespace, variables: pd.DataFrame) -> dict[str, Any]:
    """These keys are part of the file format."""
    folder = os.path.dirname(os.path.abspath(args.output or "."))
    try:
        paths = [os.path.relpath(path, folder).replace(os.sep, "/") for path in args.files]
    except ValueError:  # on another drive
        paths = []
    reading = {name: value for name in _FLAGS if (value := getattr(args, name)) is not None}
    return {"paths": paths, "reading": reading, "digest": digest_of(variables)}


def recalled(notes: dict[str, Any], model_path: str) -> tuple[list[str], dict[str, Any], str]:
    """The paths, flags and digest. Only relative paths count, so a file cannot name a host."""
    origin, folder = notes.get("origin", {}), os.path.dirname(os.path.abspath(model_path))
    paths = [str(path) for path in origin.get("paths", ())]
    if any(os.path.isabs(path) or os.path.splitdrive(path)[0] for path in paths):
        paths = []
    reading = {name: value for name, value in origin.get("reading", {}).items() if name in _FLAGS}
    found = [os.path.normpath(os.path.join(folder, path)) for path in paths]
    return found, reading, origin.get("digest", "")
