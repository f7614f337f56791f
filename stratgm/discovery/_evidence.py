"""What the data says of every possible link, before any borrowing between vertices.

A link has several terms, such as its lags. Their estimates are whitened by one matrix per link,
which all vertices share. The evidence of a vertex is then a vector and a single weight, so it adds
up over any set of vertices at no cost, and equal links have equal vectors.
"""

from __future__ import annotations

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from stratgm._typing import Array

LEAST_DOF = 3  # a regression with fewer residual degrees of freedom gives no evidence
POOLED_DOF = 4  # the most that other vertices add to a vertex's variance between subjects
LEAST_NULLS = 20  # statistics, for their median to say anything
TINY = 1e-300


@dataclass
class Evidence:
    """By unit and link. A unit is a vertex or a subject. Unused terms are zero."""

    value: Array  # (U, P, D): the unshrunk estimates
    variance: Array  # (U, P, D)
    white: Array  # (U, P, D): the estimates, with uncorrelated errors of variance 1 / weight
    weight: Array  # (U, P); 0 where nothing is known
    tempered: Array  # (U, P): a lower weight, under which a t statistic is a normal one
    dof: Array  # (U, P): of the variances

    @classmethod
    def blank(cls, n_units: int, n_links: int, n_terms: int) -> Evidence:
        shape = n_units, n_links
        value, variance, white = (np.full((*shape, n_terms), fill) for fill in (0.0, np.inf, 0.0))
        return cls(value, variance, white, np.zeros(shape), np.zeros(shape), np.ones(shape))

    def record(self, links: Array, value: Array, covariance: Array, dof: Array) -> None:
        """Enter estimates (U, p, d) with their covariances (U, p, d, d) and ``dof`` (U, p)."""
        d = value.shape[2]
        known = dof >= LEAST_DOF
        value = np.where(known[..., None], value, 0.0)
        covariance = np.where(known[..., None, None], covariance, np.eye(d))
        variance = np.einsum("upaa->upa", covariance)
        if d == 1:
            white, weight = value, 1 / variance[..., 0]
        else:
            share = np.where(known, dof, 1e-9) / variance.sum(axis=2)
            shape = np.einsum("up,upab->pab", share, covariance)
            shape *= d / np.einsum("paa->p", shape)[:, None, None]
            white = np.einsum("pab,upb->upa", np.linalg.inv(np.linalg.cholesky(shape)), value)
            # With this weight, the squared length of the vector is Wald's statistic exactly.
            wald = (value * np.linalg.solve(covariance, value[..., None])[..., 0]).sum(axis=2)
            length = (white**2).sum(axis=2)
            weight = np.where(length > 0, wald / (length + TINY), 1 / variance.mean(axis=2))
        dof, weight = np.maximum(dof, 1.0), weight * known
        self.value[:, links, :d], self.white[:, links, :d] = value, white
        self.variance[:, links, :d] = np.where(known[..., None], variance, np.inf)
        self.weight[:, links], self.dof[:, links] = weight, dof
        self.tempered[:, links] = weight * tempering(weight * (white**2).sum(axis=2), d, dof)

    def take(self, units: Array) -> Evidence:
        return Evidence(*(getattr(self, field.name)[units] for field in fields(self)))

    def inflated(self, factor: Array | float) -> Evidence:
        """With variances larger by a factor, which may be one per unit, of shape (U, 1)."""
        return replace(
            self,
            variance=self.variance * np.expand_dims(factor, -1),
            weight=self.weight / factor,
            tempered=self.tempered / factor,
        )

    def statistics(self) -> tuple[Array, Array]:
        """For a link that is absent both are chi-square: by unit (U, P), and pooled (P,)."""
        sums = np.einsum("up,upa->pa", self.tempered, self.white)
        pooled = (sums**2).sum(axis=1) / (self.tempered.sum(axis=0) + TINY)
        return self.tempered * (self.white**2).sum(axis=2), pooled


def tempering(wald: Array, n_terms: Array | int, dof: Array) -> Array:
    """The factor that turns Wald's statistic into the likelihood ratio, with Bartlett's correction.

    Its tail is that of a chi-square even when the variance rests on few degrees of freedom.
    """
    ratio = np.maximum(wald / dof, 1e-12)
    return (1 + (n_terms / 2 - 1) / dof) * np.log1p(ratio) / ratio


def excess_variance(evidence: Evidence, n_terms: Array, outside: Array) -> float:
    """How much wider than in theory the statistics of the links ``outside`` the model scatter.

    This is Efron's empirical null, from the median. Heavy tails and dependent rows raise it. One
    standard error of the median is forgiven, so that chance alone costs little power.
    """
    each, pooled = evidence.statistics()
    terms, known = n_terms[outside], evidence.weight[:, outside] > 0
    median = special.chdtri(terms, 0.5)
    factor = 1.0
    samples = (each[:, outside] / median)[known], (pooled[outside] / median)[known.any(axis=0)]
    for ratios, errors in zip(samples, (1, 2), strict=True):
        if len(ratios) >= LEAST_NULLS:
            error = 2.33 / np.sqrt(len(ratios) * terms.mean())
            factor = max(factor, float(np.median(ratios)) * np.exp(-errors * error))
    return factor


def across_subjects(
    evidence: Evidence, n_terms: Array, group: Array, n_groups: int, subject: Array, rows: Array
) -> Evidence:
    """The mean of the units in each group, with the variance that their scatter shows.

    That variance is never taken to be less than the subjects' own noise explains.
    """
    rows = np.maximum(rows, 1.0)
    share = (evidence.weight > 0) / (1 / rows + 1 / np.median(rows))[:, None]
    members = np.eye(n_groups)[group].T

    def total(by_unit: Array) -> Array:
        return np.tensordot(members, by_unit, 1)

    share /= total(share)[group] + TINY
    size = 1 / (total(share**2) + 1e-30)  # the effective number of units
    known = total(share) > 0
    own_dof = np.where(known, size - 1, 0.0)
    borrowed = np.minimum(own_dof.sum(axis=0) - own_dof, POOLED_DOF)
    dof = own_dof + borrowed

    def variance_of_mean(squares: Array, noise: Array) -> Array:
        """From each unit's squared deviation and its own variance, both (U, P, ...)."""
        wide = (..., *[None] * (squares.ndim - 2))
        sums = total((share**2 / np.maximum(1 - share, 1e-9))[wide] * squares)
        sums *= (size * own_dof)[wide]
        others = (sums.sum(axis=0) - sums) / (own_dof.sum(axis=0) - own_dof + 1e-9)[wide]
        between = (sums + borrowed[wide] * others) / (dof * size + TINY)[wide]
        within = total(share[wide] ** 2 * np.where(np.isfinite(noise), noise, 0.0))
        return np.maximum(between, within)

    value, white = (total(share[..., None] * x) for x in (evidence.value, evidence.white))
    variance = variance_of_mean((evidence.value - value[group]) ** 2, evidence.variance)
    deviation, noise = evidence.white - white[group], 1 / (evidence.weight + TINY)
    length = (white**2).sum(axis=2)
    # Subjects may differ in the size of a link alone, so its own direction counts in full.
    along = (deviation * white[group]).sum(axis=2) ** 2 / (length[group] + TINY)
    spread = np.maximum(
        variance_of_mean(along, noise),
        variance_of_mean((deviation**2).sum(axis=2) / n_terms, noise),
    )
    known &= dof >= 1 - 1e-6
    weight, dof = known / (spread + 1e-30), np.maximum(dof, 1.0)
    tempered = weight * tempering(weight * length, n_terms, dof)
    if len(np.unique(subject)) < len(subject):
        tempered /= _design_effect(share[..., None] * deviation, subject)
    variance = np.where(known[..., None], variance, np.inf)
    return Evidence(value, variance, white, weight, tempered, dof)


def _design_effect(errors: Array, subject: Array) -> Array:
    """By link, how much less the vertices say together because they have the same subjects."""
    by_subject = np.zeros((subject.max() + 1, *errors.shape[1:]))
    np.add.at(by_subject, subject, errors)
    ratio = (by_subject**2).sum(axis=(0, 2)) / ((errors**2).sum(axis=(0, 2)) + TINY)
    return np.maximum(ratio, 1.0)
