"""Snapshots of a fit in pieces: a folder with each piece's checkpoint, and a small file naming it.

The file is the user's ``checkpoint``, or else lies in the fit's work folder. It is a zip archive:

    header.json       format, version, n_pieces, cut (a digest of the cut edges), folder
    copy.npy, rho.npy the state on the cut edges, if the coupling has any

It is replaced only when every piece has written, so it always names a whole snapshot. The number of
pieces is part of it, and a fit that resumes deals the same pieces to whatever workers it has.

Smoothed means are found only roughly, so a later release might find others, and its losses would
not be those of the checkpoint. Each piece therefore keeps its means beside its checkpoint.
"""

from __future__ import annotations

import io
import json
import re
import secrets
import shutil
import zipfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stratgm._atomic import atomic_path
from stratgm._checks import warn
from stratgm._versions import this_release
from stratgm.distributed._backend import Parcel
from stratgm.solver._checkpoint import digest
from stratgm.solver._checkpoint_file import FORMAT_IN_SHARDS
from stratgm.solver._cut import Seam
from stratgm.solver._rounds import Rounds

VERSION = 1


@dataclass
class Snapshot:
    n_pieces: int
    cut: str
    folder: str  # in the store
    state: Parcel | None


def means_name(piece: int) -> str:
    return f"{piece}.means"


def is_ordinary(path: Path | None) -> bool:
    """Whether there is a file that is no checkpoint in shards, which a usual fit will judge."""
    if path is None or not path.exists() or not path.stat().st_size:
        return False
    try:
        with zipfile.ZipFile(path) as archive:
            return bool(json.loads(archive.read("header.json"))["format"] != FORMAT_IN_SHARDS)
    except Exception:  # the readers of ZIP and JSON raise many kinds
        return True


class Snapshots:
    def __init__(self, path: Path, store: Path, is_lasting: bool) -> None:
        """The folders of a snapshot that is not lasting go with the work folder."""
        self.path, self.place = path, store if is_lasting else path.parent
        self.last, self.has_failed = self._read(), False

    def _read(self) -> Snapshot | None:
        if not self.path.exists() or not self.path.stat().st_size:
            return None
        try:
            with zipfile.ZipFile(self.path) as archive:
                header = json.loads(archive.read("header.json"))
                is_newer, state = header["version"] > VERSION, None
                if not is_newer and "rho.npy" in archive.namelist():
                    members = (io.BytesIO(archive.read(f"{name}.npy")) for name in ("copy", "rho"))
                    copy, rho = map(np.load, members)
                    state = Parcel((copy,), (rho,))
            if not is_newer and re.fullmatch(r"checkpoint-[0-9a-f]{16}", header["folder"]):
                return Snapshot(int(header["n_pieces"]), header["cut"], header["folder"], state)
        except Exception:  # as above
            is_newer = False
        fault = "from a newer release of stratgm" if is_newer else "damaged"
        raise ValueError(f"the checkpoint {self.path} is {fault}; name another file in checkpoint=")

    def with_means(self) -> Path | None:
        """The last snapshot's folder, if it has the pieces' smoothed means."""
        if self.last and (self.place / self.last.folder / f"{means_name(0)}.npy").exists():
            return self.place / self.last.folder
        return None

    def save(self, rounds: Rounds, seam: Seam, state: Parcel | None) -> None:
        """A full disk must not cost the fit, so it only warns, and tries again next time."""
        name = f"checkpoint-{secrets.token_hex(8)}"
        new = Snapshot(len(seam.rows), _digest(seam), name, state)
        obsolete: Snapshot | None = new
        try:
            (self.place / name).mkdir()
            if all(rounds.round("save", self.place / name)):
                self._write(new)
                obsolete, self.last = self.last, new
        except OSError as error:
            if not self.has_failed:
                warn(f"the checkpoint {self.path} cannot be written ({error})", RuntimeWarning)
            self.has_failed = True
        finally:
            if obsolete:
                shutil.rmtree(self.place / obsolete.folder, ignore_errors=True)

    def _write(self, snapshot: Snapshot) -> None:
        header = {"format": FORMAT_IN_SHARDS, "version": VERSION, "written_by": this_release()}
        fields = {key: value for key, value in vars(snapshot).items() if key != "state"}
        arrays = (*snapshot.state.matrices, *snapshot.state.vectors) if snapshot.state else ()
        with atomic_path(self.path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
            archive.writestr("header.json", json.dumps(header | fields, indent=1))
            for name, array in zip(("copy", "rho"), arrays, strict=False):
                with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def restore(self, rounds: Rounds, seam: Seam) -> Snapshot | None:
        if self.last is None:
            return None
        if (self.last.n_pieces, self.last.cut) != (len(seam.rows), _digest(seam)):
            raise ValueError(
                f"the checkpoint {self.path} belongs to another problem: the graph or the strength "
                "differs. Delete it to start afresh, or name another file in checkpoint="
            )
        rounds.round("restore", self.place / self.last.folder)
        return self.last


def _digest(seam: Seam) -> str:
    return digest(seam.ends, seam.graph.weights)
