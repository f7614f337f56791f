"""Errors and intervals of a refit's effects, and tests of whether groups differ.

With ``G = inv(I - A)`` the total effects are ``G - I``, so a path from s to t moves the effect of j
on i by ``G[i, t] G[s, j]``. The delta method takes the errors from these slopes. An indirect effect
is a product, whose distribution is skewed, so its interval can also come from draws of the paths
(the Monte Carlo interval).
"""

from __future__ import annotations

from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from scipy import special

from stratgm._checks import whole_number
from stratgm._memory import require_memory
from stratgm._typing import Array
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._sem._algebra import indirect_effects, reduced_form
from stratgm.estimators._sem._likelihood import Refit, Uncertainty
from stratgm.graphs import Graph

if TYPE_CHECKING:
    import pandas

KINDS = np.array(["direct", "indirect", "total"])
BATCH = 2**21  # numbers in one array of slopes or of drawn matrices


class Entries(NamedTuple):
    """Some effects: of variable ``source`` on ``target``, with ``kind`` a position in `KINDS`."""

    source: Array
    target: Array
    kind: Array

    @classmethod
    def of(cls, coef: Array) -> Entries:
        """Those that any of these path matrices has. A total is listed beside an indirect one."""
        direct, indirect = (coef != 0).any(axis=0), (indirect_effects(coef) != 0).any(axis=0)
        np.fill_diagonal(indirect, False)  # around a loop, of a variable on itself
        return cls(*np.nonzero(np.stack([direct.T, indirect.T, indirect.T], axis=-1)))

    def values(self, coef: Array) -> Array:
        """Shape (K, entries)."""
        direct, indirect = (x[:, self.target, self.source] for x in (coef, indirect_effects(coef)))
        return direct * (self.kind != 1) + indirect * (self.kind != 0)

    def errors(self, coef: Array, uncertainty: Uncertainty) -> Array:
        """By the delta method, for one vertex."""
        t, s = np.nonzero(coef)
        inverse = np.eye(len(coef)) + coef + indirect_effects(coef[None])[0]  # with exact zeros
        errors, size = np.empty(len(self.kind)), max(BATCH // max(len(t), 1), 1)
        for start in range(0, len(errors), size):
            j, i, kind = (column[start : start + size, None] for column in self)
            direct = 1.0 * ((i == t) & (j == s))
            total = inverse[i, t] * inverse[s, j]
            slopes = np.where(kind == 0, direct, total - direct * (kind == 1))
            errors[start : start + size] = uncertainty.errors(slopes)
        return errors

    def columns(self, variables: list[Any]) -> dict[str, Array]:
        names = np.fromiter(variables, dtype=object, count=len(variables))
        return {
            "source": names[self.source],
            "target": names[self.target],
            "kind": KINDS[self.kind],
        }


def effect_intervals(
    fit: Refit, graph: Graph, variables: list[Any], level: float, draws: int | None, seed: Any
) -> pandas.DataFrame:
    check_level(level)
    rng, vertex, parts = np.random.default_rng(seed), [], []
    if draws is not None and whole_number("draws", draws) < (least := round(20 / (1 - level))):
        raise ValueError(f"draws must be at least {least:,} for a level of {level}, not {draws}")
    for k, uncertainty in sorted(fit.uncertainty.items()):
        coef = fit.coef[k]
        entries = Entries.of(coef[None])
        errors = entries.errors(coef, uncertainty)
        part = entries.columns(variables) | _wald(entries.values(coef[None])[0], errors, level)
        if draws is not None:
            # A single path is normal already, and its interval exact.
            drawn = (entries.kind > 0) & np.isfinite(errors)
            which = Entries(*(column[drawn] for column in entries))
            values = _draw(coef, uncertainty, which, draws, rng)
            ends = np.quantile(values, [(1 - level) / 2, (1 + level) / 2], axis=0)
            part["lower"][drawn], part["upper"][drawn] = ends
        parts.append(part)
        vertex.append(np.full(len(errors), k))
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return labelled_frame(graph, np.concatenate(vertex), columns)


def differences(
    fit: Refit, pair: list[int], variables: list[Any], level: float
) -> pandas.DataFrame:
    """Between two vertices that share no parameter, so that their estimates are independent."""
    import pandas

    entries = Entries.of(fit.coef[pair])
    first, second = entries.values(fit.coef[pair])
    errors = np.hypot(*(entries.errors(fit.coef[k], fit.uncertainty[k]) for k in pair))
    tests = _wald(second - first, errors, level)
    both = {"first": first, "second": second, "difference": tests.pop("estimate")}
    return pandas.DataFrame(entries.columns(variables) | both | tests).infer_objects()


def invariance(fit: Refit, variables: list[Any]) -> pandas.DataFrame:
    """Wald's test that a path is equal in all groups that estimate it, for independent groups."""
    import pandas

    weights = np.nan_to_num(fit.coef_error**-2.0)
    j, i = np.nonzero((np.count_nonzero(weights, axis=0) > 1).T)
    weights, values = weights[:, i, j], fit.coef[:, i, j]
    pooled = (weights * values).sum(axis=0) / weights.sum(axis=0)
    statistic = (weights * (values - pooled) ** 2).sum(axis=0)
    freedom = np.count_nonzero(weights, axis=0) - 1
    p_values = special.chdtrc(freedom, statistic)
    order, holm = np.argsort(p_values), np.empty(len(p_values))
    holm[order] = np.maximum.accumulate(p_values[order] * np.arange(len(order), 0, -1))
    names = np.fromiter(variables, dtype=object, count=len(variables))
    columns = {"source": names[j], "target": names[i], "chi_square": statistic}
    columns |= {"degrees_of_freedom": freedom, "p_value": p_values}
    return pandas.DataFrame(columns | {"adjusted_p_value": np.minimum(holm, 1.0)}).infer_objects()


def check_level(level: Any) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"level must lie between 0 and 1, such as 0.95, not {level!r}")


def _wald(estimate: Array, error: Array, level: float) -> dict[str, Array]:
    z, reach = estimate / error, special.ndtri((1 + level) / 2) * error
    columns = {"estimate": estimate, "std_error": error, "z": z}
    columns["p_value"] = 2 * special.ndtr(-np.abs(z))
    return columns | {"lower": estimate - reach, "upper": estimate + reach}


def _draw(
    coef: Array, uncertainty: Uncertainty, entries: Entries, count: int, rng: np.random.Generator
) -> Array:
    """Indirect and total effects, shape (count, entries), of paths drawn around the estimates."""
    t, s = np.nonzero(coef)
    needed = 16.0 * count * len(entries.kind) + 32.0 * len(t) ** 2
    require_memory(needed, f"drawing {len(entries.kind):,} effects", "Lower draws, or omit it.")
    covariance = uncertainty.covariance.toarray()
    scale = np.sqrt(covariance.diagonal()) + np.finfo(float).tiny
    values, vectors = np.linalg.eigh(covariance / scale / scale[:, None])
    root = (vectors * np.sqrt(np.maximum(values, 0.0))).T * scale
    effects, size = np.empty((count, len(entries.kind))), max(BATCH // coef.size, 1)
    j, i, kind = entries
    for start in range(0, count, size):
        drawn = np.tile(coef, (min(size, count - start), 1, 1))
        drawn[:, t, s] += rng.standard_normal((len(drawn), len(t))) @ root
        total = reduced_form(drawn)[:, i, j] - (i == j)
        effects[start : start + size] = total - drawn[:, i, j] * (kind == 1)
    return effects
