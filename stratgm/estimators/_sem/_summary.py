"""The report on a path model's maximum-likelihood refit."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from stratgm._checks import listing
from stratgm._typing import Array
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._sem._algebra import implied_covariance, indirect_effects
from stratgm.estimators._sem._effects import effect_intervals
from stratgm.estimators._sem._likelihood import Refit, exogenous_pairs
from stratgm.estimators._sem._sample import Ratio, Sample
from stratgm.estimators._sem._sharing import Paths
from stratgm.graphs import Graph

if TYPE_CHECKING:
    import pandas

MOST_ROWS_SHOWN = 200
MOST_EFFECTS_SHOWN = 60
NOTABLE = 0.05  # the p-value below which correlated predictors get a note
SELECTION_NOTE = (
    "Standard errors, p-values and the chi-square test ignore any selection of paths before "
    "the refit."
)


@dataclass(frozen=True, eq=False, repr=False)
class PathSummary:
    """A path model refitted by maximum likelihood. Print it for the table.

    Attributes
    ----------
    parameters : pandas.DataFrame
        One row per vertex and parameter: the vertex's label, ``kind`` ("path", "variance" or
        "covariance"), ``source``, ``target``, ``estimate``, ``std_error``, ``z``, ``p_value``,
        ``standardized``, and whether it is ``shared`` with other vertices.
    coef, covariance : ndarray of shape (K, n, n)
        The paths, and the covariance that the model implies.
    noise_variance : ndarray of shape (K, n)
        Like ``covariance``, it is NaN at a vertex with no data.
    chi_square, degrees_of_freedom, p_value : float, int, float
        The likelihood-ratio test against a free covariance at each vertex.
    cfi, rmsea, srmr : float
    log_likelihood : float
        Of all rows together.
    n_parameters : int
        Without the means. A shared path counts once. With gaps, only as many count as the data
        determine.
    n_samples : float
    converged, identified : bool
    notes : list of str
    """

    parameters: pandas.DataFrame
    coef: Array
    covariance: Array
    noise_variance: Array
    chi_square: float
    degrees_of_freedom: int
    p_value: float
    cfi: float
    rmsea: float
    srmr: float
    log_likelihood: float
    n_parameters: int
    n_samples: float
    converged: bool
    identified: bool
    notes: list[str]
    _refit: tuple[Refit, Graph, list[Any]] | None = field(default=None)

    def effects(
        self, level: float = 0.95, *, draws: int | None = None, random_state: Any = 0
    ) -> pandas.DataFrame:
        """Direct, indirect and total effects, with standard errors and confidence intervals.

        Parameters
        ----------
        level : float, default 0.95
        draws : int, optional
            Take the intervals of indirect and total effects from this many normal draws of the
            paths, say 20,000. They then follow the skew of a product, which matters in small
            samples. By default they come from the delta method, as the errors always do.
        random_state : int or numpy.random.Generator, default 0

        Returns
        -------
        pandas.DataFrame
            The vertex's label, ``source``, ``target``, ``kind`` ("direct", "indirect" or "total"),
            ``estimate``, ``std_error``, ``z``, ``p_value``, ``lower`` and ``upper``. A pair with
            no indirect route has only its direct effect. Errors and intervals are NaN for an
            effect that is not identified.
        """
        if self._refit is None:
            raise ValueError("this summary was pickled without its errors; call summary() again")
        return effect_intervals(*self._refit, level, draws, random_state)

    def __repr__(self) -> str:
        table = self.parameters
        if not table["shared"].any():
            table = table.drop(columns="shared")
        lines = [
            "Path model, refitted by maximum likelihood",
            f"{self.n_samples:,.0f} rows, {self.n_parameters:,} parameters, "
            f"log-likelihood {self.log_likelihood:.3f}",
            f"chi-square {self.chi_square:.3f} on {self.degrees_of_freedom:,} degrees of freedom, "
            f"p = {self.p_value:.4f}",
            f"CFI {self.cfi:.3f}, RMSEA {self.rmsea:.3f}, SRMR {self.srmr:.3f}",
            "",
            _as_text(table),
            "",
        ]
        is_small = self._refit is not None and len(table) <= MOST_ROWS_SHOWN
        if is_small and 0 < np.count_nonzero(indirect_effects(self.coef)) <= MOST_EFFECTS_SHOWN / 2:
            effects = self.effects().query("kind != 'direct'")
            lines += ["Effects, with 95% intervals by the delta method", _as_text(effects), ""]
        return "\n".join(lines + [textwrap.fill(note, 88) for note in self.notes])


def summarise(
    fit: Refit,
    numbers: Array,
    sample: Sample,
    graph: Graph,
    variables: list[Any],
    correlated: bool,
    notes: list[str],
) -> PathSummary:
    """``numbers`` are those of the `Paths` that were refitted."""
    paths, seen = Paths(fit.coef, numbers), sample.counts > 0
    exogenous = exogenous_pairs(fit.coef) & seen[:, None, None]
    pairs = exogenous & correlated
    test = sample.ratio(paths, pairs)
    if not correlated and exogenous.any():
        freed = sample.ratio(paths, exogenous)
        notes = _exogenous_note(test, freed, exogenous, variables) + notes
    baseline = sample.ratio(Paths(np.zeros(numbers.shape), np.full(numbers.shape, -1)), pairs)

    total, n_groups = float(sample.counts.sum()), int(seen.sum())
    chi_square, freedom, implied, converged = test
    if fit.converged and not (converged and baseline.converged):
        notes = [*notes, "EM did not converge for the fit indices, so they are not reliable."]
    excess = max(chi_square - freedom, 0.0)
    worst = max(baseline.chi_square - baseline.freedom, excess)

    p_value, cfi, rmsea = np.nan, (1.0 if freedom == 0 else np.nan), (np.nan if freedom else 0.0)
    if freedom > 0:
        p_value = float(special.chdtrc(freedom, chi_square))
        cfi = float(1 - excess / worst) if worst else 1.0
        if total > n_groups:
            rmsea = float(np.sqrt(n_groups * excess / freedom / (total - n_groups)))
    return PathSummary(
        parameters=_table(fit, np.tril(pairs), seen, graph, variables),
        coef=fit.coef,
        covariance=implied,
        noise_variance=fit.noise,
        chi_square=chi_square,
        degrees_of_freedom=freedom,
        p_value=p_value,
        cfi=cfi,
        rmsea=rmsea,
        srmr=sample.srmr(implied),
        log_likelihood=sample.greatest_log_likelihood() - chi_square / 2,
        n_parameters=sample.n_moments() - freedom,
        n_samples=total,
        converged=fit.converged and converged and baseline.converged,
        identified=fit.identified and not fit.lacks_data,
        notes=[SELECTION_NOTE, *notes],
        _refit=(fit, graph, variables),
    )


def _as_text(table: pandas.DataFrame) -> str:
    return table.to_string(
        index=False,
        max_rows=MOST_ROWS_SHOWN,
        float_format="{:.4g}".format,
        formatters={"z": "{:.2f}".format, "p_value": "{:.4f}".format},
    )


def _exogenous_note(test: Ratio, freed: Ratio, pairs: Array, variables: list[Any]) -> list[str]:
    """``freed`` is the test in which these pairs of exogenous variables may be correlated."""
    count, part = test.freedom - freed.freedom, max(test.chi_square - freed.chi_square, 0.0)
    if count <= 0 or special.chdtrc(count, part) >= NOTABLE:
        return []
    which = np.flatnonzero(pairs.any(axis=(0, 1)))
    left = f"{freed.chi_square:.3f} on {freed.freedom:,}"
    if freed.freedom > 0:
        left += f" (p = {special.chdtrc(freed.freedom, freed.chi_square):.4f})"
    return [
        f"Correlated predictors account for {part:.3f} of the chi-square, on {count:,} of its "
        f"degrees of freedom: it holds {listing((variables[j] for j in which), len(which))} "
        f"uncorrelated. summary(correlated_exogenous=True) frees them, which leaves {left}. "
        "The estimates and standard errors allow for the correlations either way."
    ]


def _table(
    fit: Refit, pairs: Array, seen: Array, graph: Graph, variables: list[Any]
) -> pandas.DataFrame:
    # The size of a variable, by which a path is standardised, includes its causes' correlations.
    implied, diagonal = implied_covariance(fit.coef, fit.psi), np.eye(len(variables), dtype=bool)
    present = np.stack([fit.coef != 0, np.broadcast_to(diagonal, pairs.shape), pairs], axis=1)
    k, kind, i, j = np.nonzero(present & seen[:, None, None, None])
    is_path = kind == 0
    estimate = np.where(is_path, fit.coef[k, i, j], fit.psi[k, i, j])
    error = np.where(is_path, fit.coef_error[k, i, j], fit.psi_error[k, i, j])
    source, target = np.sqrt(implied[k, j, j]), np.sqrt(implied[k, i, i])
    names = np.fromiter(variables, dtype=object, count=len(variables))
    columns = {
        "kind": np.array(["path", "variance", "covariance"])[kind],
        "source": names[j],
        "target": names[i],
        "estimate": estimate,
        "std_error": error,
        "z": estimate / error,
        "p_value": 2 * special.ndtr(-np.abs(estimate / error)),
        "standardized": estimate * np.where(is_path, source, 1 / source) / target,
        "shared": is_path & fit.shared[k, i, j],
    }
    return labelled_frame(graph, k, columns)
