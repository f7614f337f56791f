"""The report on a path model's maximum-likelihood refit."""

from __future__ import annotations

import textwrap
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from stratgm._typing import Array
from stratgm.estimators._network import labelled_frame
from stratgm.estimators._sem._algebra import implied_covariance
from stratgm.estimators._sem._likelihood import Refit, exogenous_pairs, noise_covariance
from stratgm.graphs import Graph

if TYPE_CHECKING:
    import pandas

MOST_ROWS_SHOWN = 200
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
        Without the means. A shared path counts once.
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
            table.to_string(
                index=False,
                max_rows=MOST_ROWS_SHOWN,
                float_format="{:.4g}".format,
                formatters={"z": "{:.2f}".format, "p_value": "{:.4f}".format},
            ),
            "",
        ]
        return "\n".join(lines + [textwrap.fill(note, 88) for note in self.notes])


def summarise(
    fit: Refit,
    covariances: Array,
    counts: Array,
    graph: Graph,
    variables: list[Any],
    correlated: bool,
    notes: list[str],
) -> PathSummary:
    psi = noise_covariance(fit.coef, fit.noise, covariances, correlated)
    implied = implied_covariance(fit.coef, psi)
    seen, n = counts > 0, len(variables)
    pairs = np.tril(exogenous_pairs(fit.coef)) & (correlated & seen)[:, None, None]
    sizes, total, n_groups = counts[seen], float(counts.sum()), int(seen.sum())

    # All matrices are divided by the sample's standard deviations, which no index depends on.
    variances = np.einsum("kii->ki", covariances[seen])
    scale = np.sqrt(variances[:, :, None] * variances[:, None, :])
    sample, model = covariances[seen] / scale, implied[seen] / scale
    baseline = np.where((pairs | pairs.mT)[seen], sample, np.eye(n))
    n_moments, n_baseline = n_groups * n * (n + 1) // 2, n_groups * n + int(pairs.sum())
    freedom = n_moments - n_baseline - fit.n_paths
    chi_square = float(sizes @ _discrepancy(sample, model))
    excess = max(chi_square - freedom, 0.0)
    worst = max(sizes @ _discrepancy(sample, baseline) - (n_moments - n_baseline), excess)
    squares = (np.tril(sample - model) ** 2).sum(axis=(1, 2)) / (n * (n + 1) / 2)
    entropy = np.linalg.slogdet(covariances[seen])[1] + n * (1 + np.log(2 * np.pi))

    p_value, cfi, rmsea = np.nan, (1.0 if freedom == 0 else np.nan), (np.nan if freedom else 0.0)
    if freedom > 0:
        p_value = float(special.chdtrc(freedom, chi_square))
        cfi = float(1 - excess / worst) if worst else 1.0
        if total > n_groups:
            rmsea = float(np.sqrt(n_groups * excess / freedom / (total - n_groups)))
    return PathSummary(
        parameters=_table(fit, psi, implied, pairs, counts, graph, variables),
        coef=fit.coef,
        covariance=implied,
        noise_variance=fit.noise,
        chi_square=chi_square,
        degrees_of_freedom=freedom,
        p_value=p_value,
        cfi=cfi,
        rmsea=rmsea,
        srmr=float(sizes @ np.sqrt(squares) / total),
        log_likelihood=-float(sizes @ entropy + chi_square) / 2,
        n_parameters=n_baseline + fit.n_paths,
        n_samples=total,
        converged=fit.converged,
        identified=fit.identified,
        notes=[SELECTION_NOTE, *notes],
    )


def _discrepancy(sample: Array, model: Array) -> Array:
    ratio = np.linalg.solve(model, sample)
    values = np.einsum("kii->k", ratio) - np.linalg.slogdet(ratio)[1] - sample.shape[-1]
    return np.maximum(values, 0.0)


def _table(
    fit: Refit,
    psi: Array,
    implied: Array,
    pairs: Array,
    counts: Array,
    graph: Graph,
    variables: list[Any],
) -> pandas.DataFrame:
    seen, diagonal = (counts > 0)[:, None, None], np.eye(len(variables), dtype=bool)
    products = fit.noise[:, :, None] * fit.noise[:, None, :]
    psi_error = np.sqrt((products + psi**2) / np.where(seen, counts[:, None, None], 1.0))
    psi_error[:, diagonal] = fit.noise_error

    present = np.stack([fit.coef != 0, np.broadcast_to(diagonal, pairs.shape), pairs], axis=1)
    k, kind, i, j = np.nonzero(present & seen[:, None])
    is_path = kind == 0
    estimate = np.where(is_path, fit.coef[k, i, j], psi[k, i, j])
    error = np.where(is_path, fit.coef_error[k, i, j], psi_error[k, i, j])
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
