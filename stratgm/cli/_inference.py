"""A path model's tables of estimates, effects and tests, for ``fit`` and ``report`` alike."""

from argparse import Namespace
from typing import Any

from stratgm.cli._console import Console, UsageError
from stratgm.cli._models import Kind
from stratgm.cli._results import with_vertex_names
from stratgm.cli._saved import SavedModel
from stratgm.cli._wording import library_call
from stratgm.tables import write_table

_TABLES = "estimates", "effects", "invariance"
_OPTIONS = "correlated_exogenous", "equal", "differ"
_INDICES = "chi_square", "degrees_of_freedom", "p_value", "cfi", "rmsea", "srmr"


def inference_tables(args: Namespace) -> dict[str, str]:
    """The files to write, by flag."""
    return {f"--{name}": vars(args)[name] for name in _TABLES if vars(args).get(name) is not None}


def check_inference(args: Namespace, kind: Kind, has_page: bool = False) -> None:
    flags = vars(args)
    given = [name for name in (*_TABLES, *_OPTIONS, "confidence") if flags.get(name) is not None]
    for name in given:
        flag = "--" + name.replace("_", "-")
        if not kind.takes("paths"):
            raise UsageError(f"{flag} is for a sem model, not a {kind.name} model")
        if name in _OPTIONS and not (has_page or args.estimates or args.effects):
            raise UsageError(f"{flag} is for the refit, which --estimates or --effects writes")
    if "confidence" in given and not (args.effects and 0 < args.confidence < 1):
        raise UsageError("--confidence needs --effects, and a number between 0 and 1")


def refit_options(args: Namespace) -> dict[str, Any]:
    """The arguments of ``summary``."""
    options = {name: vars(args)[name] for name in _OPTIONS if vars(args).get(name) is not None}
    if options.get("equal") in ("all", "none"):
        options["equal"] = options["equal"] == "all"
    return options


def fit_indices(summary: Any) -> dict[str, Any]:
    return {name: getattr(summary, name) for name in _INDICES}


def write_inference(saved: SavedModel, args: Namespace, console: Console) -> dict[str, Any]:
    """Returns the indices of fit, if a refit was asked for."""
    model, tables = saved.estimator, {}
    facts: dict[str, Any] = {}
    if not inference_tables(args):
        return facts
    with library_call(console):
        if args.estimates or args.effects:
            summary = model.summary(**refit_options(args))
            console.note(*map(console.reword, summary.notes))
            facts, tables[args.estimates] = fit_indices(summary), summary.parameters
            if args.effects:
                tables[args.effects] = summary.effects(args.confidence or 0.95)
        if args.invariance:
            tables[args.invariance] = model.invariance_table()
    for path, table in tables.items():
        if path is not None:
            write_table(with_vertex_names(saved, table) if "vertex" in table else table, path)
    return facts
