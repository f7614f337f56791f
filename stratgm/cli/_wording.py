"""The library's errors and warnings in a command's terms: flags for keywords, lines for rows."""

import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import partial

from stratgm.cli._console import Console, plural
from stratgm.cli._models import KINDS

# Besides the options in the table of models.
_FLAGS = {name: f"--{name}" for name in ("backend", "by", "exog", "features", "graph", "restart")}
_FLAGS |= {name: f"--{name}" for name in ("criterion", "gamma", "relax", "series", "split", "time")}
_FLAGS |= {"cv": "--folds", "params": "--search", "random_state": "--seed", "zeros": "--zero"}
_FLAGS |= {"sample_weight": "--weight", "strata": "--by", "X_val": "--validation"}
_FLAGS |= {"address": "--ray-address", "n_workers": "--ray-workers", "search_tol": "--search-tol"}
_FLAGS |= {name: f"--{name}" for name in ("differ", "equal", "store")}
# The other keywords are also plain words, so only their place in a sentence shows a keyword.
_NEVER_PROSE = {"alpha", "cv", "epsilon", "exog", "ridge", "tol", "trace", "warmup"}
_BEFORE_KEYWORD = re.compile(r"\b([Ll]ower|[Rr]aise|[Ss]et|fewer in|takes|paths or) \Z")
_AFTER_KEYWORD = re.compile(r" (must|names|is|has|does|makes|holds)\b|[:\[]")
_FLAGS |= {"subject": "--subject"}
_PHRASES = {
    "use StratifiedAR": "use 'stratgm fit ar'",
    "eave subject out": "eave --subject out",
    "use StratifiedRegressor": "use 'stratgm fit regressor'",
    "use StratifiedClassifier": "use 'stratgm fit classifier'",
    "Unknown label type: ": "",
    "the estimator's ": "",
    ", a NumPy generator or None": "",
    " of y has ": " has the target ",
    "an array of weights, or a name": "a name",
    "'inf', inf, 2, 1": "inf, 2, 1",
    "remove them from the graph": "leave them out of --graph",
    ", and go on from an earlier fit with warm_start=True": "",
    ", or None for a Gaussian": "",
    ", or None for no factors": "",
    "sort the index and remove repeats": "remove repeats",
    ", or build the graph with stratgm.graphs.product": "",
    "remove the line and use summary(correlated_exogenous=True)": "remove the line",
    "summary(correlated_exogenous=True)": "--correlated-exogenous",
    "Alternate predict and update on fewer rows": "Use fewer rows",
    "Pass returns or differences, not prices or levels": "If they are prices, pass --returns log",
    "Drop those columns": "Pass those columns to --exclude",
}
_TOKEN = re.compile(
    r"""(?P<keyword>\b\w+)=(?P<value>'[^']*'|[\w.+-]*\w)?
      | (?<!\w)(?:'[^']*'|"[^"]*")        # the user's own labels stay as they are
      | \brows?\ (?P<row>\d+)(?:\ and\ (?P<other>\d+))?\b
      | optimal\ X
      | (?<![\w-])(?P<word>\w+)""",
    re.VERBOSE,
)


def reword(text: str, source: str = "the table", lines: Sequence[int] = ()) -> str:
    """``lines`` holds the line of ``source`` for each row that the library was given."""
    flags = {option.keyword: option.flag for kind in KINDS.values() for option in kind.options}
    flags |= _FLAGS
    for old, new in _PHRASES.items():
        text = text.replace(old, new)
    text = re.sub(r"Eigen\((\d+)\)( needs m of)?", _eigenvectors, text)
    text = re.sub(r"^bins names the column (.*), but X has", r"bins names \1, but there are", text)

    def replace(match: re.Match[str]) -> str:
        if match["keyword"] in flags:
            return _setting(flags[match["keyword"]], match["value"])
        if match["row"]:
            rows = [int(row) for row in (match["row"], match["other"]) if row]
            if max(rows) < len(lines):
                numbers = " and ".join(str(lines[row]) for row in rows)
                return f"{plural('line', len(rows))} {numbers}"
        word, before, after = match["word"], text[: match.start()], text[match.end() :]
        if word in ("X", "y"):
            return source if word == "X" else "the target"
        if word in flags and (
            "_" in word
            or word in _NEVER_PROSE
            or _BEFORE_KEYWORD.search(before)
            or (not before and _AFTER_KEYWORD.match(after))
        ):
            return flags[word]
        return match[0]

    return re.sub(r"--search\{'(.*)': \[\.\.\.\]\}", r"--search \1=A,B", _TOKEN.sub(replace, text))


def _eigenvectors(match: re.Match[str]) -> str:
    return "--eigenvectors must be" if match[2] else f"--eigenvectors {match[1]}"


def _setting(flag: str, value: str | None) -> str:
    if value in (None, "True"):
        return flag
    if value == "False":
        return f"--no-{flag[2:]}"
    return f"{flag} {'none' if value == 'None' else str(value).strip(chr(39))}"


@contextmanager
def library_call(
    console: Console, source: str = "the table", lines: Sequence[int] = ()
) -> Iterator[None]:
    """Reword what the library raises or warns of. The reader's messages need none of this."""
    console.reword = partial(reword, source=source, lines=lines)
    try:
        yield
    except (ValueError, RuntimeError, ConnectionError) as error:
        if isinstance(error, BrokenPipeError):
            raise
        raise ValueError(console.reword(str(error))) from error
    finally:
        console.reword = str
