"""What a release answered, and the comparison of today's answers with it.

A question is a Python expression that uses the public interface alone. It is kept with its answer
and its rows, so a record depends neither on the test helpers nor on NumPy's random numbers. Only
what was recorded is compared: a later release may add attributes, keys and columns.
"""

import copy
import dataclasses
import json
import lzma
import pickle
import warnings
from collections.abc import Mapping, Sequence
from functools import cache
from pathlib import Path

import networkx as nx
import numpy as np
import pandas as pd

import stratgm

DATA = Path(__file__).parents[1] / "storage" / "data"
RELEASES = sorted(DATA.glob("release-*"))
INTERIM = DATA / "interim"

EXACT, ITERATIVE = 1e-8, 1e-4  # relative to an array's largest entry
SOLVES_AGAIN = (
    "alpha_max(",
    "summary(",
    ".fit(",
    ".fit_covariances(",
    "difference_table(",
    "invariance_table(",
)


def write(path, content):
    path.write_bytes(lzma.compress(json.dumps(content).encode()))


def read(path):
    return json.loads(lzma.decompress(path.read_bytes()))


@cache
def _rows(release):
    with np.load(release / "rows.npz") as columns:
        return pd.DataFrame(dict(columns))


def namespace(release, inputs):
    """The names that questions use. ``inputs`` has the expressions for X and y."""
    names = {"stratgm": stratgm, "graphs": stratgm.graphs, "np": np, "pd": pd}
    names |= {"copy": copy.deepcopy, "rows": _rows(release).copy()}
    return names | {name: eval(expression, names) for name, expression in inputs.items()}


def ask(question, names):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", stratgm.selection.EdgeWarning)
        return eval(question, names)


def unpickled(path):
    return pickle.loads(lzma.decompress(path.read_bytes()))


def random_stream():
    """NumPy does not promise the same draws in every version; this tells whether they are."""
    rng = np.random.default_rng(0)
    return [rng.standard_normal(), rng.random(), int(rng.poisson(50)), int(rng.integers(10**6))]


def public_names(value):
    """Of the attributes and of the methods."""
    names = [name for name in dir(value) if not name.startswith("_") and hasattr(value, name)]
    methods = [name for name in names if callable(getattr(value, name))]
    return [name for name in names if name not in methods], methods


def describe(value, like=None):
    """A value as JSON. Of an object it takes the attributes in ``like``, or all public ones."""
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, np.generic | np.ndarray):
        array = np.asarray(value)
        if array.dtype.kind not in "biufc" or not array.ndim:
            return describe(array.tolist())
        numbers = np.stack([array.real, array.imag]) if array.dtype.kind == "c" else array
        entries = [float(f"{x:.11g}") if type(x) is float else x for x in numbers.ravel().tolist()]
        return {"array": entries, "shape": [array.dtype.kind, *array.shape]}
    if isinstance(value, pd.DataFrame):
        columns = {str(name): describe(column.to_numpy()) for name, column in value.items()}
        return {"index": describe(list(value.index)), "columns": columns}
    if isinstance(value, nx.Graph):
        edges = [list(edge) for edge in value.edges(data=True)]
        return describe({"directed": value.is_directed(), "nodes": list(value), "edges": edges})
    if isinstance(value, Mapping):
        return {str(key): describe(item) for key, item in value.items()}
    if isinstance(value, Sequence):
        return [describe(item) for item in value]
    if not (type(value).__module__.startswith("stratgm") or dataclasses.is_dataclass(value)):
        return str(value)
    like = like or dict.fromkeys(public_names(value)[0])
    return {name: describe(getattr(value, name), like[name]) for name in like}


def differences(found, expected, tolerance, where):
    """The places at which one description lacks or contradicts another."""
    if isinstance(expected, dict) and isinstance(found, dict):
        for key, item in expected.items():
            if key not in found:
                yield f"{where} lacks {key}"
            elif key != "array":
                yield from differences(found[key], item, tolerance, f"{where}: {key}")
            elif not _close(found[key], item, tolerance):
                yield f"{where} has other values"
    elif isinstance(expected, list) and isinstance(found, list) and len(found) == len(expected):
        for position, pair in enumerate(zip(found, expected, strict=True)):
            yield from differences(*pair, tolerance, f"{where}[{position}]")
    elif isinstance(expected, float) and isinstance(found, float):
        if not _close([found], [expected], tolerance):
            yield f"{where} is {found}, not {expected}"
    elif found != expected:
        yield f"{where} is {found!r:.80}, not {expected!r:.80}"


def _close(found, expected, tolerance):
    found, expected = np.array(found, float), np.array(expected, float)
    slack = tolerance * np.abs(expected[np.isfinite(expected)]).max(initial=1e-3)
    return found.shape == expected.shape and np.allclose(found, expected, 0, slack, equal_nan=True)


def wrong_answers(model, release, record):
    names = namespace(release, record["inputs"]) | {"model": model}
    wrong = []
    for question, expected in record["answers"].items():
        if "random_state=" in question and record["random_stream"] != random_stream():
            continue
        tolerance = ITERATIVE if any(call in question for call in SOLVES_AGAIN) else EXACT
        try:
            found = describe(ask(question, names), expected)
        except (AttributeError, ValueError) as error:
            wrong.append(f"{question} raises {error!r}")
        else:
            wrong += differences(found, expected, tolerance, question)
    return wrong
