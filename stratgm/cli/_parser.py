"""The commands and their flags. A flag that is released stays, with its meaning.

Nothing here loads a numerical library, so help and wrong flags are answered at once. ``run`` names
the function that does the work.
"""

import argparse
import difflib
import textwrap
from typing import Any, NoReturn

from stratgm import __version__
from stratgm.cli import _flag_types as types
from stratgm.cli._console import UsageError
from stratgm.cli._models import CRITERIA, KINDS, SOLVER, Kind, Option

_TABLES = ".csv, .tsv, .parquet or .xlsx"
_GRAPHS = """\
graphs (factors joined by *; quote the whole for the shell):
  path(age)  cycle(month, 1..12)  complete(sex)  path(size, [S, M, L])
  bins(vix, 10)  bins(age, [0, 18, 65, 100])  star(arm, control)
  weekday(date)  month(date)  hour(time)  us_states(state)  edges(site, FILE)"""


class _Parser(argparse.ArgumentParser):
    """Raises instead of printing its usage, and takes no abbreviations, which new flags break."""

    def __init__(self, **options: Any) -> None:
        layout = argparse.RawDescriptionHelpFormatter
        super().__init__(allow_abbrev=False, formatter_class=layout, **options)

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message.rstrip('.')}. See '{self.prog} --help'")

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Unknown flags are refused by the subcommand, which knows what else they could be."""
        parsed, extra = super().parse_known_args(args, namespace)
        if extra and not extra[0].startswith("-"):
            self.error(f"unexpected {extra[0]!r}; put commas, not spaces, between columns")
        if extra:
            flag = extra[0].partition("=")[0]
            close = difflib.get_close_matches(flag, self._option_string_actions, 1, 0.75)
            self.error(f"there is no flag {flag}" + "".join(f" (try {c})" for c in close))
        return parsed, extra


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="stratgm",
        description="Stratified models: one per vertex of a graph, so that neighbours borrow "
        "strength.",
        epilog=_examples(
            "stratgm",
            f"fit granger {KINDS['granger'].examples[0]}",
            "score eeg.stratgm new.csv",
            "predict eeg.stratgm new.csv -o predictions.csv",
            "report eeg.stratgm -o eeg.html",
        ),
    )
    parser.add_argument("--version", action="version", version=f"stratgm {__version__}")
    _add_messages(parser)
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    fitting = commands.add_parser(
        "fit",
        help="fit a model to a table",
        description="Fit a model to a table. 'stratgm fit MODEL --help' lists its flags.",
    )
    _add_messages(fitting)
    models = fitting.add_subparsers(title="models", metavar="MODEL", required=True, prog="")
    for kind in KINDS.values():
        _add_fit(models, kind)
    _add_score(commands)
    _add_predict(commands)
    _add_report(commands)
    return parser


def _examples(start: str, *ends: str) -> str:
    return "examples:\n" + "\n".join(f"  {start} {end}" for end in ends)


def _predictions() -> str:
    """What ``predict`` writes, with a line for all the models that write the same."""
    models: dict[str, list[str]] = {}
    for kind in KINDS.values():
        models.setdefault(kind.predictor.help, []).append(kind.name)
    lines = ["Write a table with the line of each row of FILE, its vertex, and:"]
    for text, names in models.items():
        start = f"  {', '.join(names):<21}  "
        lines.append(textwrap.fill(text, 86, initial_indent=start, subsequent_indent=" " * 25))
    return "\n".join(lines)


def _command(commands: Any, name: str, prog: str, arguments: str, **texts: str) -> Any:
    return commands.add_parser(name, prog=prog, usage=f"{prog} {arguments} [flags]", **texts)


def _columns(group: Any, flag: str, text: str) -> None:
    group.add_argument(flag, action="append", metavar="COLUMNS", help=text)


def _add_fit(models: Any, kind: Kind) -> None:
    prog = f"stratgm fit {kind.name}"
    parser = _command(
        models,
        kind.name,
        prog,
        "FILE",
        help=kind.summary,
        description=textwrap.fill(f"Estimate {kind.summary}.", 79),
        epilog=f"{_GRAPHS}\n\n{_examples(prog, *kind.examples)}" if kind.examples else _GRAPHS,
    )
    parser.set_defaults(run="_fit:fit", kind=kind)
    text = "a table in CSV, Parquet, xlsx or another format; or several with the same columns"
    parser.add_argument("files", nargs="+", metavar="FILE", help=text)
    parser.add_argument("-o", "--output", metavar="FILE", help="save the model, as NAME.stratgm")
    parser.add_argument("--table", metavar="FILE", help=f"write {kind.table} ({_TABLES})")
    if kind.is_network:
        _add_threshold(parser)
    _add_roles(parser, kind)

    own = parser.add_argument_group("the model")
    if kind.takes("zeros"):
        text = "hold the link from one variable to another at zero; may be repeated"
        own.add_argument("--zero", action="append", metavar="SOURCE,TARGET", help=text)
    for option in kind.options:
        if option not in SOLVER:
            _add_option(own, option, kind)
    if kind.takes("paths"):
        _add_inference(parser)
    if not kind.is_forecaster:
        text = "confine the Laplacian coupling to the graph's N smoothest eigenvectors"
        own.add_argument("--eigenvectors", type=types.count, metavar="N", help=text)
        _add_tuning(parser)
    if kind.takes("discovery"):
        _add_discovery(parser, kind)
    solver = parser.add_argument_group("the solver")
    for option in kind.options:
        if option in SOLVER:
            _add_option(solver, option, kind)
    if not kind.is_forecaster:
        add = solver.add_argument
        add("--backend", choices=("local", "ray"), help="threads (the default) or Ray actors")
        text = "a cluster's host:port, or auto; by default Ray starts on this machine"
        add("--ray-address", metavar="ADDRESS", help=text)
        add("--ray-workers", type=types.count, metavar="N", help="the number of actors")
        text = "keep the model in shards in this folder, which all nodes see; it serves as MODEL"
        add("--store", metavar="FOLDER", help=text)
    _add_reading(parser)
    _add_messages(parser)


def _add_roles(parser: Any, kind: Kind) -> None:
    group = parser.add_argument_group("columns (several are separated by commas)")
    if kind.has_target:
        text = "the outcome to predict"
        group.add_argument("--target", action="append", required=True, metavar="COLUMN", help=text)
    _columns(group, "--by", "each label gets a model; without --graph, all are neighbours")
    text = "an expression (see below); or, with --by, an edge-list file or a graph's name"
    group.add_argument("--graph", help=text)
    _columns(group, "--columns", "the variables; by default all columns with no other role")
    _columns(group, "--exclude", "columns that are not variables")
    if kind.takes("exog"):
        _columns(group, "--exog", "inputs that drive the variables and are not predicted")
    if kind.is_forecaster:
        _columns(group, "--features", "numbers whose bins set the regime of the next row")
    if kind.is_series:
        _add_series(group)
    if kind.is_timed:
        _add_time(group)
    else:
        _add_weight(group)
    if kind.is_timed or kind.takes("matrices"):
        _add_prices(group)
    if kind.takes("matrices"):
        text = "FILE is a covariance or correlation matrix of N samples; for several, a=50,b=80"
        group.add_argument("--sample-size", type=types.counts, metavar="N", help=text)


def _add_series(group: Any) -> None:
    _columns(group, "--series", "labels of recordings, which lags never cross; by default strata")
    text = "the file is one recording, so lags cross changes of stratum"
    group.add_argument("--one-series", action="store_true", help=text)


def _add_time(group: Any) -> None:
    text = "numbers or dates that order the rows; by default the file's order, or its reverse"
    group.add_argument("--time", metavar="COLUMN", help=text)


def _add_prices(group: Any) -> None:
    text = "keep the file's order, even if dates in it fall or are shuffled"
    group.add_argument("--keep-order", action="store_true", help=text)
    text = "the variables are prices: take their returns"
    group.add_argument("--returns", choices=("log", "simple", "none"), help=text)


def _add_weight(group: Any) -> None:
    group.add_argument("--weight", metavar="COLUMN", help="a row with weight w counts as w rows")


def _add_threshold(parser: Any) -> None:
    text = "leave links whose weight is no larger out of tables and pictures"
    parser.add_argument("--threshold", type=types.number, default=0.0, metavar="NUMBER", help=text)


def _add_option(group: Any, option: Option, kind: Kind) -> None:
    default = kind.default_of(option)
    if isinstance(default, bool):
        default = "on" if default else "off"
    default = f"{default:g}" if isinstance(default, float) else default
    text = option.help + ("" if default is None else f" (default: {default})")
    if option.values is bool:
        group.add_argument(option.flag, action=argparse.BooleanOptionalAction, help=text)
    elif isinstance(option.values, tuple):
        group.add_argument(option.flag, choices=option.values, help=text)
    else:
        group.add_argument(option.flag, type=option.values, metavar=option.metavar, help=text)


def _add_inference(parser: Any) -> None:
    add = parser.add_argument_group("a path model's maximum-likelihood refit").add_argument
    text = "write the estimates with their standard errors, and print the indices of fit"
    add("--estimates", metavar="FILE", help=text)
    add("--effects", metavar="FILE", help="write direct, indirect and total effects with intervals")
    add("--confidence", type=types.number, metavar="NUMBER", help="of those (default: 0.95)")
    add("--invariance", metavar="FILE", help="write each path's test of being equal in all groups")
    text = "hold equal in all groups: all, none, or paths as 'y ~ a'; by default the fused ones"
    add("--equal", metavar="PATHS", help=text)
    add("--differ", metavar="PATHS", help="exceptions to --equal; alone, all others are equal")
    text = "let the indices of fit allow for correlated predictors, as a regression does"
    add("--correlated-exogenous", action="store_const", const=True, help=text)


def _add_discovery(parser: Any, kind: Kind) -> None:
    add = parser.add_argument_group("links at an error rate").add_argument
    text = "report the links and differences that pass at a false discovery rate"
    add("--discover", action="store_true", help=text)
    add("--fdr", type=types.number, metavar="RATE", help="that rate (default: 0.05)")
    text = "labels of subjects, whose levels are removed and whose variation counts as noise"
    add("--subject", metavar="COLUMN", help=text)
    if any(option.keyword == "lags" for option in kind.options):
        add("--choose-lags", action="store_true", help="choose the order from the data")
    add("--differences", metavar="FILE", help="write the differences between pairs of strata")


def _add_tuning(parser: Any) -> None:
    add = parser.add_argument_group("tuning").add_argument
    text = "choose --strength and a network's --alpha from the data, unless they are given"
    add("--tune", action="store_true", help=text)
    text = "choose this option from the data, as in ridge or alpha=0.1,1; may be repeated"
    add("--search", action="append", metavar="NAME[=VALUES]", help=text)
    text = "held-out likelihood (the default), or an information criterion"
    add("--criterion", choices=("likelihood", *CRITERIA), help=text)
    add("--folds", type=types.count, metavar="N", help="of the cross-validation (default: 5)")
    text = "how folds are made; auto shuffles independent rows and blocks time series"
    add("--split", choices=("auto", "random", "blocked", "forward"), help=text)
    add("--seed", type=types.whole, metavar="N", help="shuffles the folds (default: 0)")
    add("--validation", metavar="FILE", help="judge candidates on this table instead of folds")
    text = "refit each candidate's links without shrinkage (default: for information criteria)"
    add("--relax", action=argparse.BooleanOptionalAction, help=text)
    add("--gamma", type=types.number, metavar="NUMBER", help="of ebic (default: 0.5)")
    add("--search-tol", type=types.number, metavar="NUMBER", help="the --tol of the candidates")
    add("--search-table", metavar="FILE", help="write one row per candidate")


def _add_saved_model(parser: Any, target: str) -> Any:
    parser.add_argument("model", metavar="MODEL", help="a file from 'stratgm fit' or stratgm.save")
    text = "a table, or several; columns are matched by name"
    parser.add_argument("files", nargs="+", metavar="FILE", help=text)
    text = "take a forecaster's FILE as a history of its own, or as the rows after those fitted"
    parser.add_argument("--restart", action=argparse.BooleanOptionalAction, help=text)
    group = parser.add_argument_group("columns (only if the model does not know their names)")
    _columns(group, "--by", "the labels, one column for each factor of the graph")
    _columns(group, "--columns", "the variables, in the model's order")
    _columns(group, "--target", target)
    _columns(group, "--features", "a forecaster's features, in the model's order")
    _add_series(group)
    _add_time(group)
    text = "in place of the model's; inf lets lags cross any step"
    group.add_argument("--max-gap", type=types.gap, metavar="STEP", help=text)
    _add_prices(group)
    return group


def _add_score(commands: Any) -> None:
    parser = _command(
        commands,
        "score",
        "stratgm score",
        "MODEL FILE",
        help="measure how well a saved model fits a table",
        description="Print the mean log-likelihood per row; for a regressor R squared, and for a\n"
        "classifier the accuracy. Higher is better.",
        epilog=_examples("stratgm score", "risk.stratgm 2024.csv", "risk.stratgm 2024.csv --json"),
    )
    parser.set_defaults(run="_score:score")
    _add_weight(_add_saved_model(parser, "the outcome of a regressor or classifier"))
    _add_reading(parser)
    _add_messages(parser)


def _add_predict(commands: Any) -> None:
    parser = _command(
        commands,
        "predict",
        "stratgm predict",
        "MODEL FILE",
        help="apply a saved model to each row of a table",
        description=_predictions(),
        epilog=_examples(
            "stratgm predict",
            "heart.stratgm patients.csv --keep id -o risks.xlsx",
            "air.stratgm air.csv --steps 24",
            "risk.stratgm returns.csv --target XLE",
        ),
    )
    parser.set_defaults(run="_predict:predict")
    add = parser.add_argument
    add("-o", "--output", metavar="FILE", help=f"{_TABLES}; by default CSV on standard output")
    _columns(parser, "--keep", "columns of FILE to copy to the output, such as an identifier")
    text = "forecast this many rows past the end of each series; a forecaster sums them"
    add("--steps", type=types.count, metavar="N", help=text)
    add("--future", metavar="FILE", help="a row per step with the inputs of a model with --exog")
    add = parser.add_argument_group("a forecaster's risk").add_argument
    add("--horizon", type=types.count, metavar="N", help="forecast the sum of the next N rows")
    text = "write this portfolio's risk in place of covariances: equal, or XOM=0.6,JPM=0.4"
    add("--portfolio", type=types.portfolio, metavar="WEIGHTS", help=text)
    text = "of the value at risk and the expected shortfall (default: 0.99)"
    add("--confidence", type=types.number, metavar="NUMBER", help=text)
    _add_saved_model(parser, "variables to predict from the others, for covariance and sem")
    _add_reading(parser)
    _add_messages(parser)


def _add_report(commands: Any) -> None:
    parser = _command(
        commands,
        "report",
        "stratgm report",
        "MODEL",
        help="write a saved model's pictures and tables to one HTML page",
        description="Write one self-contained HTML page. It needs the 'plot' extra.",
        epilog=_examples(
            "stratgm report",
            "eeg.stratgm -o eeg.html",
            "risk.stratgm -o risk.html --vertex 0,0 --vertex 9,4 --threshold 0.1",
            "eeg.stratgm --table links.xlsx",
        ),
    )
    parser.set_defaults(run="_report._command:report")
    add = parser.add_argument
    add("model", metavar="MODEL", help="a file from 'stratgm fit' or stratgm.save")
    add("-o", "--output", metavar="FILE", help="the page, as NAME.html")
    add("--table", metavar="FILE", help=f"write all links, coefficients or means ({_TABLES})")
    add("--title", help="by default the name of the model's file")
    text = "a vertex to show in detail, with commas between factors; may be repeated"
    add("--vertex", action="append", metavar="LABEL", help=text)
    _add_threshold(parser)
    group = parser.add_argument_group("comparing a regression or forecaster with other methods")
    text = "the table for that; by default the one that was fitted, if it is unchanged"
    group.add_argument("--data", nargs="+", metavar="FILE", help=text)
    group.add_argument("--no-data", action="store_true", help="leave the comparison out")
    _columns(group, "--by", "the labels, if the model does not know their columns")
    _columns(group, "--target", "the outcome, likewise")
    _add_inference(parser)
    _add_messages(parser)


def _add_reading(parser: Any) -> None:
    add = parser.add_argument_group("reading (a message says when one is needed)").add_argument
    text = "read Parquet in batches, and never all at once (default: if it is large)"
    add("--stream", action=argparse.BooleanOptionalAction, help=text)
    add("--drop-missing", action="store_true", help="drop and count rows with a missing value")
    text = "a value that means missing, as in -999 or age=99; may be repeated"
    add("--missing-code", action="append", metavar="CODE", help=text)
    add("--keep-na", action="store_true", help="read NA and null as labels in text columns")
    add("--encoding", metavar="NAME", help="such as cp1251")
    add("--delimiter", metavar="CHARACTER", help="also tab or space")
    add("--decimal", choices=(".", ","), metavar="MARK", help="'.' or ','")
    add("--sheet", help="a worksheet's name or position from 1; an array; a file in a zip archive")
    add("--table-number", type=types.count, metavar="N", help="which of a file's tables to read")
    text = "the variables are in the rows"
    add("--transpose", action=argparse.BooleanOptionalAction, help=text)
    text = "make a column for each name of a long table, as in date,ticker,price"
    add("--pivot", type=types.columns, metavar="KEYS,NAMES,VALUES", help=text)
    text = "the line that names the columns; with 0 they are x1, x2, ..."
    add("--header-line", type=types.whole, metavar="LINE", help=text)
    text = "lines that are not data, such as 2 or 2,40-42"
    add("--skip-lines", type=types.line_numbers, action="extend", metavar="LINES", help=text)
    add("--date-order", choices=("dmy", "mdy", "ymd"), help="of dates such as 01/02/2024")
    add("--timezone", metavar="ZONE", help="for times with an offset, such as America/New_York")


def _add_messages(parser: Any) -> None:
    add = parser.add_argument_group("messages").add_argument
    add("--json", action="store_true", help="print the result, or the error, as one JSON object")
    add("--quiet", action="store_true", help="no progress or notes; warnings and errors remain")
    add("--traceback", action="store_true", help="show where in the code an error arose")
