"""Which paths a path model may have: masks, directed graphs and lavaan-style regressions."""

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from stratgm._checks import listing, warn
from stratgm._typing import Array
from stratgm.data._inputs import as_frame
from stratgm.estimators._masks import positions
from stratgm.graphs import Graph

Regression = tuple[list[int], list[int]]  # the positions of the targets and of the sources

_UNSUPPORTED = {
    "=~": "defines a latent variable",
    "<~": "defines a composite",
    ":=": "defines a parameter",
    "==": "is a constraint",
    "*": "labels or fixes a coefficient",
}


def free_paths(paths: Any, zeros: Any, variables: list[Any]) -> Array:
    """Booleans of shape (n, n): whether the path from j to i, at [i, j], may be non-zero."""
    return _allowed(paths, variables) & ~_held(zeros, variables)


def paths_by_vertex(
    paths: Any, zeros: Any, variables: list[Any], graph: Graph, counts: Array
) -> Array:
    """`free_paths` for arguments that may differ by vertex: shape (K, n, n), or else (1, n, n)."""
    own_paths, own_zeros = _by_vertex(paths, graph, "paths"), _by_vertex(zeros, graph, "zeros")
    if own_paths is None and own_zeros is None:
        return free_paths(paths, zeros, variables)[None]
    if own_paths is None:
        free = _allowed(paths, variables)[None]
    else:
        if absent := [
            graph.labels[k] for k in np.flatnonzero(counts).tolist() if k not in own_paths
        ]:
            raise ValueError(
                f"paths has no entry for {listing(absent, len(absent))}; "
                "give one for each group that has rows"
            )
        masks = {k: _allowed(pattern, variables) for k, pattern in own_paths.items()}
        anywhere = np.any(list(masks.values()), axis=0)
        free = np.array([masks.get(k, anywhere) for k in range(len(graph))])
    if own_zeros is None:
        return free & ~_held(zeros, variables)
    return free & ~np.array([_held(own_zeros.get(k), variables) for k in range(len(graph))])


def named_paths(pattern: Any, variables: list[Any], argument: str, allowed: Array) -> Array:
    """The mask of some of a fitted model's paths, in any form that ``paths`` takes."""
    mask = _as_mask(pattern, variables, argument)
    for i, j in np.argwhere(mask & ~allowed.any(axis=0))[:1]:
        raise ValueError(
            f"{argument} names the path from {variables[j]!r} to {variables[i]!r}, "
            "which the model does not allow"
        )
    return mask


def _by_vertex(pattern: Any, graph: Graph, argument: str) -> dict[int, Any] | None:
    if isinstance(pattern, Mapping):
        try:
            return {graph.index(label): own for label, own in pattern.items()}
        except ValueError as error:
            raise ValueError(f"{argument} as a dict is by group label, but {error}") from None
    if not (isinstance(pattern, np.ndarray) and pattern.ndim == 3):
        return None
    if len(pattern) != len(graph):
        raise ValueError(f"{argument} has {len(pattern)} masks, but there are {len(graph)} groups")
    return dict(enumerate(pattern))


def _allowed(paths: Any, variables: list[Any]) -> Array:
    if paths is None:
        return ~np.eye(len(variables), dtype=bool)
    free = _as_mask(paths, variables, "paths")
    if free.diagonal().any():
        name = variables[free.diagonal().argmax()]
        raise ValueError(f"paths has a path from {name!r} to itself; remove it")
    return free


def _held(zeros: Any, variables: list[Any]) -> Array:
    if _is_text(zeros) or hasattr(zeros, "is_directed"):
        raise ValueError(
            "zeros must be a Boolean mask or a list of (source, target) pairs; "
            "give regressions or a graph of the allowed paths as paths="
        )
    return _as_mask([] if zeros is None else zeros, variables, "zeros")


def _is_text(pattern: Any) -> bool:
    is_list = isinstance(pattern, list | tuple) and len(pattern) > 0
    return isinstance(pattern, str) or (is_list and all(isinstance(p, str) for p in pattern))


def _as_mask(pattern: Any, variables: list[Any], argument: str) -> Array:
    n = len(variables)
    if _is_text(pattern):
        mask = np.zeros((n, n), bool)
        for targets, sources in _regressions(pattern, variables, argument):
            mask[np.ix_(targets, sources)] = True
        return mask
    if hasattr(pattern, "is_directed"):
        if not pattern.is_directed():
            raise ValueError(f"{argument} is an undirected graph; give a networkx.DiGraph")
        positions(pattern.nodes, variables, argument)
        return _from_pairs(pattern.edges(), variables, argument)
    if (frame := as_frame(pattern)) is not None:
        return _from_frame(frame, getattr(pattern, "index", None), variables, argument)
    if not hasattr(pattern, "__iter__"):
        raise ValueError(f"{argument} must be a Boolean mask or a list of pairs, not {pattern!r}")
    if not isinstance(pattern, np.ndarray):
        pattern = list(pattern)
        if all(isinstance(pair, tuple) and len(pair) == 2 for pair in pattern):
            return _from_pairs(pattern, variables, argument)
    array = pattern if isinstance(pattern, np.ndarray) else np.array(pattern, dtype=object)
    is_boolean = array.size > 0 and isinstance(array.flat[0], bool | np.bool_)
    could_be_pairs = array.ndim == 2 and array.shape[1] == 2 and not is_boolean
    # With two variables, 0s and 1s of shape (2, 2) could be either; they are read as a mask.
    if could_be_pairs and (array.shape != (n, n) or not np.isin(array, (0, 1)).all()):
        return _from_pairs(array.tolist(), variables, argument)
    return _checked(array, n, argument)


def _checked(array: Array, n: int, argument: str) -> Array:
    if array.shape != (n, n):
        raise ValueError(
            f"{argument} has shape {array.shape}, but there are {n} variables; "
            f"give a mask of shape {(n, n)} or a list of (source, target) pairs"
        )
    if array.dtype != bool and not np.isin(array, (0, 1)).all():
        raise ValueError(f"{argument} as a mask must hold only True and False, or 1 and 0")
    return array.astype(bool)


def _from_pairs(pairs: Any, variables: list[Any], argument: str) -> Array:
    ends = positions([name for pair in pairs for name in pair], variables, argument)
    mask = np.zeros((len(variables),) * 2, bool)
    mask[ends[1::2], ends[0::2]] = True
    return mask


def _from_frame(frame: Any, index: Any, variables: list[Any], argument: str) -> Array:
    """Columns are matched by name. So are rows, if they carry the same names."""
    values, columns = _checked(frame.to_numpy(), len(variables), argument), list(frame.columns)
    rows = list(index) if index is not None and set(index) == set(columns) else columns
    mask = np.zeros_like(values)
    mask[np.ix_(*(positions(names, variables, argument) for names in (rows, columns)))] = values
    return mask


def _names(variables: list[Any]) -> list[str]:
    unnamed = variables == list(range(len(variables)))
    return [f"x{name}" if unnamed else str(name) for name in variables]


def _regressions(pattern: Any, variables: list[Any], argument: str) -> list[Regression]:
    statements = _statements(pattern if isinstance(pattern, str) else "\n".join(pattern))
    if not statements:
        raise ValueError(f"{argument} holds no regression; write them like 'y ~ x1 + x2'")
    names = _names(variables)
    return [_parse(statement, names, argument) for statement in statements]


def warn_of_unmentioned(paths: Any, variables: list[Any]) -> None:
    patterns = list(paths.values()) if isinstance(paths, Mapping) else [paths]
    if not patterns or not all(map(_is_text, patterns)):
        return
    found = (one for pattern in patterns for one in _regressions(pattern, variables, "paths"))
    mentioned = {j for targets, sources in found for j in targets + sources}
    if left_out := [name for j, name in enumerate(_names(variables)) if j not in mentioned]:
        warn(
            f"paths does not mention {listing(left_out, len(left_out))}, which are modelled as "
            "independent of all other variables. Drop those columns, or confirm each with a line "
            f"like '{left_out[0]} ~ 1'."
        )


def _statements(text: str) -> list[str]:
    """Lines and semicolons separate statements, but an operator carries one over a line's end."""
    text = re.sub(r"#.*", "", text)
    text = re.sub(r"\s*([+~])\s*", r"\1", text)
    return [part.strip() for part in re.split(r"[;\n]", text) if part.strip()]


def _parse(statement: str, names: list[str], argument: str) -> Regression:
    where = f"{argument}: {statement!r}"
    for operator, meaning in _UNSUPPORTED.items():
        if operator in statement:
            raise ValueError(f"{where} {meaning}; only regressions like 'y ~ x1 + x2' are allowed")
    if "~~" in statement:
        left, _, right = statement.partition("~~")
        if left != right:
            raise ValueError(
                f"{where} is a covariance, but the noise is uncorrelated. For exogenous "
                "variables, remove the line and use summary(correlated_exogenous=True)."
            )
        return positions([left], names, where), []
    left, tilde, right = statement.partition("~")
    targets = [left] if left in names else [name.strip() for name in re.split("[+,]", left)]
    sources = right.split("+")
    if not tilde or "~" in right or not all(targets + sources):
        raise ValueError(f"{where} is not a regression like 'y ~ x1 + x2'; write one on each line")
    sources = [name for name in sources if name != "1" or name in names]  # 1 is the intercept
    return positions(targets, names, where), positions(sources, names, where)
