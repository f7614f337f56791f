"""Arrays by vertex in a folder, with one shard for each piece of the graph.

    cutting/<factor>/<name>.npy   which piece has each vertex: the arrays of `Regions`
    <piece>/<name>.npy            that piece's rows of an array, in the order of its vertices

Files are mapped and not read, so looking at some vertices costs only their pages.
"""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import fields
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from stratgm._typing import Array
from stratgm.graphs._large import map_array
from stratgm.graphs._partition import Cutting, Regions

Types = dict[str, tuple[str, list[int]]]
"""Each array's dtype, and its shape after the axis of the vertices."""


def write_arrays(folder: Path, arrays: Mapping[str, Array]) -> None:
    """They are on the disk when this returns, so that a file which names them may follow."""
    folder.mkdir(parents=True, exist_ok=True)
    for name, array in arrays.items():
        with (folder / f"{name}.npy").open("wb") as file:
            np.save(file, np.ascontiguousarray(array), allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())


def write_cutting(folder: Path, cutting: Cutting) -> None:
    for number, regions in enumerate(cutting.factors):
        write_arrays(folder / "cutting" / str(number), vars(regions))


def map_cutting(folder: Path, n_factors: int) -> Cutting:
    places = (folder / "cutting" / str(number) for number in range(n_factors))
    names = [field.name for field in fields(Regions)]
    return Cutting([Regions(*(map_array(at / f"{name}.npy") for name in names)) for at in places])


def types_of(arrays: Mapping[str, Array]) -> Types:
    return {name: (array.dtype.str, list(array.shape[1:])) for name, array in arrays.items()}


class Shards:
    """It is pickled as the name of its folder."""

    def __init__(self, folder: Path, n_factors: int, types: Types) -> None:
        self.folder, self.n_factors, self.types = folder, n_factors, types

    @cached_property
    def cutting(self) -> Cutting:
        return map_cutting(self.folder, self.n_factors)

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name != "cutting"}

    def __deepcopy__(self, memo: Any) -> Shards:
        return self

    def shard(self, name: str, piece: int) -> Array:
        path, (dtype, shape) = self.folder / str(piece) / f"{name}.npy", self.types[name]
        array = map_array(path)
        if array.dtype != dtype or array.shape != (self.cutting.size(piece), *shape):
            raise ValueError(f"{path} is damaged, or from another fit: its shape is {array.shape}")
        return array

    def take(self, name: str, vertices: Array) -> Array:
        dtype, shape = self.types[name]
        result = np.empty((len(vertices), *shape), dtype)
        pieces, within = self.cutting.locate(vertices)
        order = np.argsort(pieces, kind="stable")
        found, starts = np.unique(pieces[order], return_index=True)
        for piece, rows in zip(found, np.split(order, starts[1:]), strict=False):
            result[rows] = self.shard(name, int(piece))[within[rows]]
        return result

    def whole(self, name: str) -> Array:
        dtype, shape = self.types[name]
        result = np.empty((int(np.prod(self.cutting.shape)), *shape), dtype)
        for piece in range(len(self.cutting)):
            result[self.cutting.vertices(piece)] = self.shard(name, piece)
        return result
