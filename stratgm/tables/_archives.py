"""From a path to the bytes of its table, through compression and zip archives."""

import bz2
import gzip
import io
import lzma
import re
import zlib
from pathlib import Path, PurePosixPath
from zipfile import BadZipFile, ZipFile

from stratgm._memory import require_memory

ZIP = b"PK\x03\x04"
_COMPRESSIONS = {
    rb"\x1f\x8b": ("gzip", gzip.decompress),
    rb"BZh\d1AY": ("bzip2", bz2.decompress),
    rb"\xfd7zXZ": ("xz", lzma.decompress),
}
_DAMAGE = (BadZipFile, EOFError, OSError, RuntimeError, ValueError, lzma.LZMAError, zlib.error)
_NO_TABLE = re.compile(r"(^|/)(__MACOSX|\.|read_?me|licen[cs]e)|/$|\.(pdf|docx?|md|html?)$", re.I)


def members(data: bytes) -> list[str]:
    """Return the names in a zip archive, and none for anything else."""
    try:
        return ZipFile(io.BytesIO(data)).namelist() if data.startswith(ZIP) else []
    except _DAMAGE:
        return []


def read_bytes(source: str, choice: object, notes: list[str]) -> tuple[bytes, bool]:
    """Return a file's content, and whether `choice` was used up to pick it from an archive."""
    data = Path(source).read_bytes()
    names, is_chosen = members(data), False
    if "mimetype" in names:
        raise ValueError(f"{source} is an OpenDocument file. Save it as xlsx or CSV")
    if "stratgm.json" in names:
        raise ValueError(f"{source} is a saved model, but a table is needed there")
    if "[Content_Types].xml" not in names and not all(name.endswith(".npy") for name in names):
        tables = [name for name in names if not _NO_TABLE.search(name)]
        chosen = [name for name in names if choice in (name, PurePosixPath(name).name)]
        is_chosen = bool(chosen)
        if len(chosen or tables) != 1:
            raise ValueError(f"{source} holds the files {names[:20]}; choose one with --sheet")
        if not chosen and len(tables) < len(names):
            notes.append(f"{source}: read {tables[0]}; --sheet chooses another of its files")
        data = _extract(data, (chosen or tables)[0], source)
    for start, (kind, decompress) in _COMPRESSIONS.items():
        if re.match(start, data):
            try:
                return decompress(data), is_chosen
            except _DAMAGE as error:
                raise ValueError(f"{source} is a damaged {kind} file: {error}") from None
    return data, is_chosen


def _extract(data: bytes, name: str, source: str) -> bytes:
    archive = ZipFile(io.BytesIO(data))
    require_memory(archive.getinfo(name).file_size, f"unpacking {source}", "Use fewer rows.")
    try:
        return archive.read(name)
    except _DAMAGE as error:
        raise ValueError(f"{source} is damaged or has a password: {error}") from None
