"""Opening a command's input, and checking its outputs before any work is done."""

import contextlib
import csv
import os
from argparse import Namespace
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import fields

from stratgm._atomic import atomic_path
from stratgm._folders import matches
from stratgm.cli._console import Console, UsageError
from stratgm.tables import ReadOptions, TableFile, check_table_suffix, in_number_order, open_table


class _Probed(Exception):
    """Leaves `atomic_path` without replacing the file."""


def expanded(patterns: Iterable[str]) -> list[str]:
    """The files that are meant. Windows leaves patterns to the program, as quotes do elsewhere."""
    paths: list[str] = []
    for pattern in patterns:
        found = [] if os.path.exists(pattern) else matches(pattern)
        paths += sorted(found, key=in_number_order) or [pattern]
    real = [os.path.realpath(path) for path in paths]
    if len(set(real)) < len(real):
        twice = next(path for path, one in zip(paths, real, strict=True) if real.count(one) > 1)
        raise UsageError(f"{twice} is named twice, so its rows would count twice")
    return paths


def read_options(args: Namespace) -> ReadOptions:
    given = {field.name: getattr(args, field.name) for field in fields(ReadOptions)}
    return ReadOptions(**{name: value for name, value in given.items() if value is not None})


def open_input(
    paths: Sequence[str], args: Namespace, check_width: Callable[[int], None] | None = None
) -> TableFile:
    for path in (path for path in paths if path.lower().endswith(".stratgm")):
        raise UsageError(f"{path} is a saved model, but a table is needed there")
    return open_table(*paths, check_width=check_width, **vars(read_options(args)))


def open_second_input(path: str, args: Namespace, console: Console) -> TableFile:
    """A table beside the command's FILE. The same flags read it."""
    if args.skip_lines:
        console.note(f"--skip-lines leaves the same lines out of {path}")
    return open_input(expanded([path]), args)


def has_column(file: TableFile, name: str) -> bool:
    try:
        file.resolve(name)
    except ValueError:
        return name in file.columns  # if it is there twice, reading it says so
    return True


def named_columns(file: TableFile, values: Iterable[str] | str | None) -> list[str]:
    """The file's spelling of the columns in a flag's values. A name may itself hold a comma."""
    names: list[str] = []
    for value in [values] if isinstance(values, str) else values or ():
        is_one = has_column(file, value) or "," not in value
        parts = [value] if is_one else next(csv.reader([value], skipinitialspace=True))
        names += [file.resolve(part) for part in parts if is_one or part.strip()]
    return list(dict.fromkeys(names))


def check_outputs(
    inputs: Iterable[str | None], outputs: Mapping[str, str | None], tables: Iterable[str] = ()
) -> None:
    """Refuse what cannot or must not be written. ``tables`` are flags among ``outputs``."""
    taken = {path: "the input" for path in inputs if path}
    for flag, path in outputs.items():
        if path is None:
            continue
        if path in ("", "-"):
            raise UsageError(f"{flag} needs the name of a file")
        for other, owner in taken.items():
            if _same_file(path, other):
                raise ValueError(f"{flag} {path} would overwrite {owner}; choose another name")
        if flag in tables:
            check_table_suffix(path)
        if os.path.isfile(path) and not os.access(path, os.W_OK):
            raise ValueError(f"cannot write {path}: it is read-only")
        with contextlib.suppress(_Probed), atomic_path(path):
            raise _Probed
        taken[path] = f"the file of {flag}"


def _same_file(first: str, second: str) -> bool:
    try:
        return os.path.samefile(first, second)
    except OSError:
        return os.path.realpath(first) == os.path.realpath(second)
