"""Arguments that pick variables, or pairs of them, by name or position."""

from numbers import Integral
from typing import Any

import numpy as np

from stratgm._checks import listing
from stratgm._typing import Array


def positions(names: Any, variables: list[Any], argument: str) -> list[int]:
    """The position of each name. A whole number that is no variable's name is a position."""
    lookup = {name: j for j, name in enumerate(variables)}
    found = []
    for name in [names] if isinstance(names, str | Integral) else names:
        if name in lookup:
            found.append(lookup[name])
        elif isinstance(name, Integral) and 0 <= int(name) < len(variables):
            found.append(int(name))
        else:
            raise ValueError(
                f"{argument} names {name!r}, which is not a variable; "
                f"the variables are {listing(variables, len(variables), 12)}"
            )
    return found


def zeros_mask(zeros: Any, variables: list[Any], directed: bool) -> Array | None:
    """``zeros`` as Booleans of shape (n, n), with [i, j] for the link from j to i.

    It is such a mask, or a list of (source, target) pairs of variables. For undirected links
    one of the two entries is enough.
    """
    if zeros is None:
        return None
    n = len(variables)
    if np.asarray(zeros, dtype=object).ndim == 2 and _is_mask(zeros):
        mask = np.array(zeros, dtype=bool)
        if mask.shape != (n, n):
            raise ValueError(f"zeros has shape {mask.shape}, but there are {n} variables")
    else:
        mask = np.zeros((n, n), bool)
        for pair in zeros:
            if isinstance(pair, str) or np.shape(pair) != (2,):
                raise ValueError(f"zeros must be a Boolean mask or a list of pairs, not {pair!r}")
            source, target = positions(pair, variables, "zeros")
            mask[target, source] = True
    if directed:
        return mask
    if mask.diagonal().any():
        name = variables[mask.diagonal().argmax()]
        raise ValueError(f"zeros pairs {name!r} with itself, but the diagonal cannot be zero")
    return mask | mask.T


def _is_mask(zeros: Any) -> bool:
    array = np.asarray(zeros)
    is_binary_square = array.shape[0] == array.shape[1] > 2 and np.isin(array, (0, 1)).all()
    return bool(array.dtype == bool or is_binary_square)
