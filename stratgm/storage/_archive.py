"""The container of a saved model: a ZIP file of one JSON document and NumPy arrays."""

import json
import math
import os
import zipfile
import zlib
from typing import Any

import numpy as np
from numpy.lib import format as npy

from stratgm._atomic import atomic_path
from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm._versions import this_release
from stratgm.storage._upgrades import format_version

FORMAT = "stratgm-model"
DOCUMENT = "stratgm.json"  # the first member, so that its name starts at byte 30 of the file
JSON_GROWTH = 30  # parsed JSON takes up to about this many times its bytes

_ZIP_ERRORS = (zipfile.BadZipFile, zlib.error, EOFError, NotImplementedError, RuntimeError, OSError)


def write_archive(
    path: str | os.PathLike[str], document: dict[str, Any], arrays: list[Array]
) -> None:
    head = {"format": FORMAT, "version": format_version(), "written_by": this_release()}
    text = json.dumps(head | document | {"n_arrays": len(arrays)}, allow_nan=False)
    with atomic_path(path) as temporary, zipfile.ZipFile(temporary, "w") as archive:
        # Members have a fixed date, so that equal models give equal files.
        archive.writestr(zipfile.ZipInfo(DOCUMENT), text, zipfile.ZIP_DEFLATED)
        for number, array in enumerate(arrays):
            with archive.open(zipfile.ZipInfo(_member(number)), "w", force_zip64=True) as member:
                npy.write_array(member, array, allow_pickle=False)


def read_archive(path: str | os.PathLike[str]) -> tuple[dict[str, Any], list[Array]]:
    name = os.fspath(path)
    with open(path, "rb") as file:
        head = file.read(30 + len(DOCUMENT))
        starts_as_ours = b"PK\x03\x04".startswith(head[:4]) and DOCUMENT.encode().startswith(
            head[30:]
        )
        try:
            archive = zipfile.ZipFile(file)
        except (*_ZIP_ERRORS, ValueError):
            if starts_as_ours:
                raise damaged(name, "its end is missing") from None
            raise _foreign(name) from None
        if DOCUMENT not in archive.namelist():
            raise damaged(name, "its index is unreadable") if starts_as_ours else _foreign(name)
        claimed = sum(info.file_size for info in archive.infolist())
        claimed += JSON_GROWTH * archive.getinfo(DOCUMENT).file_size
        require_memory(claimed, f"opening {name}", "The file is damaged, or from a larger machine.")
        try:
            document = _read_document(archive, name)
            return document, [_read_array(archive, n, name) for n in range(document["n_arrays"])]
        except (*_ZIP_ERRORS, KeyError, TypeError) as error:
            raise damaged(name, str(error)) from None


def damaged(name: str, reason: str) -> ValueError:
    return ValueError(f"{name} is a truncated or damaged stratgm model: {reason}")


def newer(name: str, document: dict[str, Any], reason: str) -> ValueError:
    return ValueError(
        f"{name} is from a newer stratgm ({document.get('written_by')}) than this one "
        f"({this_release()}): {reason}. Upgrade stratgm."
    )


def _foreign(name: str) -> ValueError:
    return ValueError(f"{name} is not a stratgm model; such files are written by stratgm.save")


def _member(number: int) -> str:
    return f"arrays/{number}.npy"


def _read_document(archive: zipfile.ZipFile, name: str) -> dict[str, Any]:
    try:
        document = json.loads(archive.read(DOCUMENT))
    except ValueError as error:
        raise damaged(name, f"its description is not JSON ({error})") from None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise _foreign(name)
    version, latest = document["version"], format_version()
    if type(version) is not int or version < 1:
        raise damaged(name, f"its format version is {version!r}")
    if version > latest:
        reason = f"it has format version {version}, and this release reads up to {latest}"
        raise newer(name, document, reason)
    return document


def _read_array(archive: zipfile.ZipFile, number: int, name: str) -> Array:
    """Allocate only after the header's claim has been checked against the bytes that are there."""
    info = archive.getinfo(_member(number))
    with archive.open(info) as member:
        try:
            is_short = npy.read_magic(member) == (1, 0)
            read_header = npy.read_array_header_1_0 if is_short else npy.read_array_header_2_0
            shape, _, dtype = read_header(member)
        except Exception as error:  # NumPy parses the header as Python, and lets much through
            raise damaged(name, f"array {number} has no valid header ({error})") from None
        if dtype.hasobject:
            raise damaged(name, f"array {number} holds pickled objects, which are never loaded")
        claimed, present = math.prod(shape) * dtype.itemsize, info.file_size - member.tell()
        if claimed != present or not dtype.itemsize or min(shape, default=0) < 0:
            raise damaged(
                name,
                f"array {number} claims the shape {shape}, which needs {claimed / 2**30:,.3g} GiB "
                f"of memory, but it has {present:,} bytes",
            )
        member.seek(0)
        array = npy.read_array(member, allow_pickle=False)
    return np.asarray(array, dtype.newbyteorder("="))
