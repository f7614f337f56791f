"""The rows on which a report judges a model: those of ``--data``, or those that it was fitted to.

A model holds no rows, so ``stratgm fit`` notes where its table lies, as seen from the model's file,
and a digest of it. A table is used unasked only if it is still there and unchanged.
"""

import os
from argparse import Namespace
from dataclasses import dataclass
from typing import Any

from stratgm.cli._console import Console, UsageError
from stratgm.cli._files import expanded, open_input
from stratgm.cli._origin import digests_of, recalled
from stratgm.cli._parser import build_parser
from stratgm.cli._saved import SavedModel


@dataclass
class Rows:
    source: str
    X: Any
    arguments: dict[str, Any]  # the estimator's other arguments with one entry per row


def rows_for(saved: SavedModel, args: Namespace, console: Console) -> Rows | None:
    paths, reading, digests = recalled(saved.notes, saved.path)
    if args.data:
        return _read(saved, expanded(args.data), reading, args, console)[0]
    if args.no_data or not paths or not all(map(os.path.exists, paths)):
        return None
    try:
        rows, found = _read(saved, paths, reading, args, Console(as_json=False, quiet=True))
    except (ValueError, TypeError, OSError, UsageError):
        found = {}
    if digests and digests.items() <= found.items():
        return rows
    console.note(f"{paths[0]} has changed since the fit; pass it to --data to use it anyway")
    return None


def _read(
    saved: SavedModel, paths: list[str], reading: dict[str, Any], args: Namespace, console: Console
) -> tuple[Rows, dict[str, str]]:
    """As ``stratgm score`` reads a table, with the flags that the fit had."""
    flags = build_parser().parse_args(["score", "MODEL", "FILE"])
    vars(flags).update(reading, by=args.by, target=args.target)
    if saved.kind.has_target and not (saved.roles.targets or args.target):
        raise UsageError(f"{saved.path} does not name the column of its outcome; pass --target")
    file = open_input(paths, flags)
    roles = saved.roles_in(file, flags, console)
    data = saved.read(file, roles, flags, console, 0)
    data.arguments.pop("restart", None)
    X = saved.matrix(data.frame[roles.variables])
    return Rows(os.path.basename(file.source), X, data.arguments), digests_of(data, roles.variables)
