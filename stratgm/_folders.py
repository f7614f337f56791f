"""Which Parquet files a path or pattern names, and the columns that ``name=value`` folders give.

A folder's name is text, whatever the column was. PyArrow reads it as a small integer or leaves it
as text, which merges 01 with 1 and loses dates. So the type is taken from what pandas recorded in
the files, and only otherwise from the values.
"""

from __future__ import annotations

import contextlib
import glob
import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote

NULL = "__HIVE_DEFAULT_PARTITION__"
_MARKERS = {"_SUCCESS", "_temporary", "_metadata", "_common_metadata", "_delta_log"}
_DATE = r"\d{4}-\d\d-\d\d"
_TIME = _DATE + r"[ T]\d\d:\d\d(:\d\d(\.\d+)?)?"

Keys = dict[str, str | None]


class File(NamedTuple):
    fragment: Any
    keys: Keys  # of all folders around it
    outer: set[str]  # the keys of those above the path that was named


def find_files(X: Any) -> list[File]:
    """``X`` is a file, a folder, a pattern or a URI, or a list of them."""
    paths = [_absolute(os.fspath(path)) for path in (X if isinstance(X, list | tuple) else [X])]
    single = [os.path.dirname(path) for path in paths if os.path.isfile(path)]
    files = []
    for path in paths:
        if "://" in path or os.path.exists(path):
            base, found = os.path.commonpath(single) if os.path.isfile(path) else path, [path]
        elif found := matches(path):
            base = os.path.dirname(re.split(r"[*?[]", path)[0])
        else:
            raise FileNotFoundError(f"X names {path!r}, and there is no such file or folder")
        outer = set(folder_keys(base))
        for fragment in (fragment for one in found for fragment in _discover(one)):
            files.append(File(fragment, folder_keys(os.path.dirname(fragment.path)), outer))
    return files


def _absolute(path: str) -> str:
    """Workers have another working folder."""
    return path if "://" in path else os.path.abspath(os.path.expanduser(path))


def matches(pattern: str) -> list[str]:
    """What a pattern names, with no file twice: not through its folder, and not through a link."""
    fixed = len(Path(re.split(r"[*?[]", pattern)[0] + "x").parts) - 1
    found: dict[Path, str] = {}
    for path in sorted(glob.glob(pattern, recursive=True)):
        # Writers keep their markers and unfinished files under such names.
        if _MARKERS.isdisjoint(Path(path).parts[fixed:]):
            found.setdefault(Path(path).resolve(), path)
    return [path for real, path in found.items() if found.keys().isdisjoint(real.parents)]


def _discover(path: str) -> Iterator[Any]:
    import pyarrow as pa
    from pyarrow import dataset as arrow

    try:
        return iter(arrow.dataset(path, format="parquet").get_fragments())
    except pa.ArrowInvalid as error:
        raise ValueError(
            f"{path} cannot be read as Parquet; load other formats into a data frame or a Ray "
            f"Dataset first. {error}"
        ) from None


def folder_keys(folder: str) -> Keys:
    pairs = (part.split("=", 1) for part in re.split(r"[/\\]", folder) if "=" in part[1:])
    return {unquote(name): None if text == NULL else unquote(text) for name, text in pairs}


def recorded_type(name: str, schema: Any) -> Any:
    """The Arrow type that pandas noted for a column that is not in the file, or None."""
    import pyarrow as pa

    columns = (schema.pandas_metadata or {}).get("columns", ())
    entry = next((column for column in columns if column.get("field_name") == name), None)
    if entry is None:
        return None
    kind, more = entry["pandas_type"], entry.get("metadata") or {}
    if kind == "unicode" or entry["numpy_type"] in ("str", "string"):
        return pa.string()
    if kind in ("datetime", "datetimetz"):
        return pa.timestamp("ns" if "ns" in entry["numpy_type"] else "us", more.get("timezone"))
    if kind == "decimal":
        return pa.decimal128(more["precision"], more["scale"])
    if re.fullmatch(r"bool|u?int\d+|float(32|64)", kind):
        return pa.type_for_alias(kind)
    return {"date": pa.date32(), "time": pa.time64("us")}.get(kind)


def key_type(texts: Sequence[str], recorded: Any) -> Any:
    """The recorded type, or else one that these distinct texts suggest, if it keeps them apart."""
    import pyarrow as pa

    forms = {
        r"-?\d+": [pa.int64(), pa.uint64()],
        r"-?\d{1,15}(\.\d+)?([eE][-+]?\d+)?": [pa.float64()],
        r"[Tt]rue|[Ff]alse": [pa.bool_()],
        _DATE: [pa.date32()],
        _TIME: [pa.timestamp("us"), pa.timestamp("ns")],
        _TIME + r"(Z|[-+]\d\d:?\d\d)": [pa.timestamp("us", "UTC"), pa.timestamp("ns", "UTC")],
    }
    suggested = (own for form, own in forms.items() if all(re.fullmatch(form, t) for t in texts))
    for kind in [recorded] if recorded is not None else next(suggested, []):
        with contextlib.suppress(pa.ArrowException):
            if len(as_values(texts, kind).unique()) == len(texts):
                return kind
    return pa.string() if recorded is None else key_type(texts, None)


def as_values(texts: Sequence[str | None], kind: Any) -> Any:
    import pyarrow as pa

    if pa.types.is_timestamp(kind) and kind.unit != "ns":  # writers may add zeros
        texts = [
            text and re.sub(r"(\.\d{6})0+\b|(\.\d{6})0+(?=Z)", r"\1\2", text) for text in texts
        ]
    if pa.types.is_time(kind):
        dated = [text and f"1970-01-01 {text}" for text in texts]
        return as_values(dated, pa.timestamp("us")).cast(kind)
    return pa.array(texts, pa.string()).cast(kind)
