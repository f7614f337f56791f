"""The checkpoint file: a zip archive of a JSON header and named NumPy arrays, with no pickles.

Version 1 has these members. Matrices are stored in blocks of columns, so that they can be written
and read a block at a time; ``header["columns"]`` lists the edges of the blocks.

    header.json         format, version, written_by, shape, columns, n_copies, settings
    theta/<block>.npy   the parameter, inside the loss's domain
    witness.npy         (K, 2): the loss and the row-wise penalties of each vertex at theta
    z/<block>.npy       the consensus variable
    copy<i>/<block>.npy the input of the prox of each copy
    rho<i>.npy          the step sizes of each copy

An older header is brought up to date by `UPGRADES` as it is read. The solver needs none for a new
way to split the problem: it then resumes from theta alone.
"""

from __future__ import annotations

import io
import json
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from stratgm._atomic import atomic_path
from stratgm._typing import Array
from stratgm._versions import this_release
from stratgm.distributed._backend import Parcel

FORMAT = "stratgm checkpoint"
FORMAT_IN_SHARDS = "stratgm checkpoint in shards"  # see `stratgm.sharding._snapshots`

UPGRADES: list[Callable[[dict[str, Any]], None]] = []
"""Each edits a header: the first from version 1 to 2, and so on. Adding one raises the version."""


def format_version() -> int:
    return 1 + len(UPGRADES)


def write(path: Path, settings: dict[str, str], witness: Array, pieces: Iterable[Parcel]) -> None:
    """Each piece has some columns of theta, z and the copies, and all the step sizes."""
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:

        def put(name: str, array: Array) -> None:
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)

        put("witness", witness)
        edges = [0]
        for block, piece in enumerate(pieces):
            for name, matrix in zip(_names(len(piece.vectors)), piece.matrices, strict=True):
                put(f"{name}/{block}", matrix)
            for index, rho in enumerate(piece.vectors if block == 0 else ()):
                put(f"rho{index}", rho)
            edges.append(edges[-1] + piece.matrices[0].shape[1])
        header = {
            "format": FORMAT,
            "version": format_version(),
            "written_by": this_release(),
            "shape": [len(witness), edges[-1]],
            "columns": edges,
            "n_copies": len(piece.vectors),
            "settings": settings,
        }
        archive.writestr("header.json", json.dumps(header, indent=1))


def _names(n_copies: int) -> list[str]:
    return ["theta", "z", *(f"copy{index}" for index in range(n_copies))]


class Saved:
    """A checkpoint whose matrices stay on disk until some of their columns are asked for."""

    def __init__(self, path: Path) -> None:
        self.path = path
        with self._archive() as archive:
            header = json.loads(archive.read("header.json"))
            if header["format"] not in (FORMAT, FORMAT_IN_SHARDS):
                raise KeyError("format")
            version, self.written_by = int(header["version"]), header.get("written_by")
            if version < 1:
                raise KeyError("version")
        if header["format"] == FORMAT_IN_SHARDS:
            raise ValueError(
                f"the checkpoint {path} has its state in the shards of a store. Resume it from the "
                "same files with the same RayBackend(store=...), or name another file"
            )
        if version > (latest := format_version()):
            raise self.newer(f"it has format version {version}, and this one reads up to {latest}")
        with self._archive():
            for step in UPGRADES[version - 1 :]:
                step(header)
            self.shape, self.edges = tuple(header["shape"]), list(header["columns"])
            self.settings, self.n_copies = dict(header["settings"]), int(header["n_copies"])
            if self.edges[0] or self.edges[-1] != self.shape[1] or sorted(self.edges) != self.edges:
                raise ValueError("its blocks do not cover its columns")

    def newer(self, reason: str) -> ValueError:
        return ValueError(
            f"the checkpoint {self.path} is from a newer release of stratgm: {reason}; "
            "upgrade stratgm, or name another file in checkpoint="
        )

    def parameter(self) -> Parcel:
        return Parcel((self._matrix("theta", self.shape[0]),))

    def state(self) -> Parcel:
        """As from `ColumnBlock.state`."""
        rhos = tuple(self.array(f"rho{index}") for index in range(self.n_copies))
        rows = [self.shape[0], *map(len, rhos)]
        return Parcel(tuple(map(self._matrix, _names(self.n_copies)[1:], rows)), rhos)

    def _matrix(self, name: str, n_rows: int) -> Any:
        return _StoredMatrix(self, name, (n_rows, self.shape[1]))

    def array(self, name: str) -> Array:
        with self._archive() as archive:
            # Reading the whole member is what checks its CRC.
            content = io.BytesIO(archive.read(f"{name}.npy"))
            return np.lib.format.read_array(content, allow_pickle=False).astype(float, copy=False)

    @contextmanager
    def _archive(self) -> Iterator[zipfile.ZipFile]:
        try:
            with zipfile.ZipFile(self.path) as archive:
                yield archive
        except MemoryError:
            raise
        except PermissionError as error:
            raise PermissionError(f"the checkpoint {self.path} cannot be read ({error})") from None
        except Exception as error:  # the readers of ZIP, JSON and arrays raise many kinds
            raise self.damaged(str(error)) from None

    def damaged(self, reason: str) -> ValueError:
        return ValueError(
            f"{self.path} is not a stratgm checkpoint, or it is damaged ({reason}); "
            "delete it, or name another file in checkpoint="
        )


class _StoredMatrix:
    """Supports ``shape`` and ``matrix[:, start:stop]``."""

    def __init__(self, saved: Saved, name: str, shape: tuple[int, int]) -> None:
        self.saved, self.name, self.shape = saved, name, shape

    def __getitem__(self, index: tuple[slice, slice]) -> Array:
        start, stop, _ = index[1].indices(self.shape[1])
        result = np.empty((self.shape[0], stop - start))
        for block, (left, right) in enumerate(pairwise(self.saved.edges)):
            if (first := max(start, left)) < (last := min(stop, right)):
                stored = self.saved.array(f"{self.name}/{block}")
                if stored.shape != (self.shape[0], right - left) or not np.isfinite(stored).all():
                    raise self.saved.damaged(f"{self.name} has the wrong shape or values")
                result[:, first - start : last - start] = stored[:, first - left : last - left]
        return result
