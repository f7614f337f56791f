"""`NetworkDiscovery`: the links and differences that the data supports at a stated error rate.

No penalty gives such a rate, so no penalised fit is used. Every possible link is estimated without
shrinkage at every vertex, given the clear ones. A prior that is learnt from all links
turns those estimates into probabilities, and that is where the vertices borrow from each other.
"""

from __future__ import annotations

import copy
from numbers import Integral
from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple, Self

import numpy as np
from sklearn.base import BaseEstimator, MetaEstimatorMixin, clone
from sklearn.utils import get_tags
from sklearn.utils.validation import check_is_fitted

from stratgm._checks import fraction, non_negative, recording, warn, whole_number
from stratgm._typing import Array
from stratgm.data._reader import Schema
from stratgm.data._rows import Rows
from stratgm.discovery._assumptions import AssumptionWarning
from stratgm.discovery._findings import Findings, passes, q_values
from stratgm.discovery._inference import infer
from stratgm.discovery._kinds import Family, kind_of
from stratgm.discovery._permutation import PermutationTest, permutation_test
from stratgm.discovery._refit import refit
from stratgm.discovery._support import choose_lags, default_orders
from stratgm.discovery._tables import Tables
from stratgm.discovery._units import Units, check_subjects, read
from stratgm.discovery._working import needs_working_rows, working_notes, working_rows
from stratgm.distributed._sources import is_source
from stratgm.distributed._threads import one_blas_pool
from stratgm.estimators._contract import Internals
from stratgm.estimators._network import LinkComparison, labelled_frame
from stratgm.selection._data import checked_arguments
from stratgm.selection._splits import generator

if TYPE_CHECKING:
    import networkx
    import pandas

OF_THE_REFIT = (
    *("graph_", "vertices_", "variables_", "nodes_", "counts_"),
    *("n_features_in_", "feature_names_in_", "n_dropped_", "warnings_"),
)


class _Prepared(NamedTuple):
    model: Any  # an unfitted copy of the estimator, with the chosen lags
    rows: Rows
    schema: Schema
    units: Units
    family: Family
    lags: int
    factors: Array | None  # on the variances, if the units hold working rows


class NetworkDiscovery(MetaEstimatorMixin, BaseEstimator):
    """Each vertex's links, and each pair's differences, at a false discovery rate.

    Parameters
    ----------
    estimator : StratifiedGranger, -Covariance, -AR, -Spectral or -Ising
        It says what a link is and how the data is read: its ``graph``, ``lags``, ``zeros``,
        ``blocks``, ``exog`` and the like count, and its penalties do not. It is never changed.
    fdr : float, default 0.05
        The expected share of false links in each vertex's network, and of false differences in
        each comparison.
    lags : "auto" or list of int, optional
        Choose the order of a time series model from the data, among these. By default it is the
        estimator's, and "auto" for a spectral model, which has none.

    Attributes
    ----------
    probability_ : ndarray of shape (K, n, n)
        That vertex k has the link from j to i, at [k, i, j].
    best_estimator_ : estimator
        Refitted on the links that were found, without shrinkage. Use it to predict.
    lags_ : int
        0 for independent rows.
    inflation_ : ndarray of shape (K,)
        The factor by which the variances were raised, for heavy tails and other excess scatter.
    notes_ : list of str
        The assumptions that visibly fail. Each was also an `AssumptionWarning`.
    graph_, vertices_, variables_, nodes_, counts_
        Those of ``best_estimator_``.

    Examples
    --------
    >>> import numpy as np
    >>> from stratgm import NetworkDiscovery, StratifiedGranger
    >>> control, patient = np.random.default_rng(0).normal(size=(2, 300, 4))
    >>> control[1:, 1] += 0.5 * control[:-1, 0]
    >>> patient[1:, 1:3] += 0.5 * patient[:-1, :1]
    >>> found = NetworkDiscovery(StratifiedGranger()).fit({"control": control, "patient": patient})
    >>> found.compare("control", "patient")
    LinkComparison(equal=[(0, 1)], changed=[], only_first=[], only_second=[(0, 2)])
    """

    _stored: ClassVar[tuple[str, ...]] = (
        *("best_estimator_", "lags_", "inflation_", "notes_", "_rate", "_arrays"),
    )

    def __init__(self, estimator: Any, fdr: float = 0.05, *, lags: Any = None) -> None:
        self.estimator, self.fdr, self.lags = estimator, fdr, lags

    @recording
    def fit(
        self, X: Any, y: Any = None, *, strata: Any = None, subject: Any = None, **per_row: Any
    ) -> Self:
        """Find the links.

        Parameters
        ----------
        X, y, strata, **per_row
            As in the estimator's ``fit``, with X in memory.
        subject : array of N labels, or a column's name, optional
            Makes subjects the unit of replication: their levels are removed, and the variation
            between them counts as noise. One label at several vertices is one subject. For trials,
            one label per trial will do. Without ``series``, each subject is one recording.
        """
        with one_blas_pool():
            data = self._prepare(X, per_row | {"strata": strata}, subject)
            nodes = Internals(data.model).nodes(data.schema)
            inference = infer(data.family, data.units, data.schema, nodes, data.lags, data.factors)
        found = inference.findings
        topology = found.links.square(found.found(self.fdr))
        self.best_estimator_ = refit(data.model, data.rows, data.schema, data.units, topology)
        self.lags_, self.inflation_ = data.lags, inference.inflation
        self.notes_ = inference.notes
        if data.factors is not None:
            self.notes_ += working_notes(data.rows, data.schema)
        self._rate, self._arrays = float(self.fdr), dict(vars(found))
        for note in self.notes_:
            warn(note, AssumptionWarning)
        return self

    def permutation_test(
        self,
        X: Any,
        first: Any,
        second: Any,
        *,
        strata: Any = None,
        subject: Any = None,
        n_permutations: int = 999,
        random_state: Any = 0,
        **per_row: Any,
    ) -> PermutationTest:
        """Test whether two vertices have the same network, by exchanging their data.

        It needs no `fit`, and runs on the estimator's ``backend`` and ``n_jobs``. Subjects are
        exchanged whole, and one who is at both vertices only with themselves. Without subjects,
        rows are exchanged; in a time series, recordings, or stretches if a vertex has fewer than 5.

        Parameters
        ----------
        X, strata, subject, **per_row
            As in `fit`.
        first, second : vertex labels
        n_permutations : int, default 999
        random_state : int, generator or None, default 0
        """
        count = whole_number("n_permutations", n_permutations)
        seeds = generator(random_state).integers(2**63, size=count)
        with one_blas_pool():
            data = self._prepare(X, per_row | {"strata": strata}, subject, pooled=True)
            graph = data.schema.graph
            pair = graph.index(first), graph.index(second)
            if pair[0] == pair[1]:
                raise ValueError(f"first and second are both {first!r}; name two vertices")
            for k in pair:
                if data.rows.counts(len(graph))[k] <= 3 * (data.lags + 1):
                    raise ValueError(f"vertex {graph.labels[k]!r} has too few rows to be compared")
            return permutation_test(data.family, data.units, data.lags, pair, seeds, data.model)

    # Networks

    @property
    def probability_(self) -> Array:
        return self._findings.links.square(self._findings.each)

    def topology(self, *, threshold: float = 0.0) -> Array:
        """The links that pass: Booleans of shape (K, n, n), [k, i, j] from j to i.

        ``threshold`` also leaves out those whose weight in `network` is no larger.
        """
        return self._findings.links.square(self._found(threshold))

    def network(self, label: Any = None, *, threshold: float = 0.0) -> networkx.Graph:
        """One vertex's links, with the attributes ``weight`` and ``probability``.

        The weight is the partial correlation or log odds ratio, and for a link of several lags or
        a directed one the norm of its terms in standardised units.
        """
        import networkx

        found, k = self._findings, self._index(label)
        network = networkx.DiGraph() if found.directed else networkx.Graph()
        network.add_nodes_from(nodes := self.nodes_)
        weights = found.weights()[k]
        for link in np.flatnonzero(self._found(threshold)[k]):
            ends = nodes[found.source[link]], nodes[found.target[link]]
            values = {"weight": float(weights[link]), "probability": float(found.each[k, link])}
            network.add_edge(*ends, **values)
        return network

    def compare(self, first: Any, second: Any, *, threshold: float = 0.0) -> LinkComparison:
        """The differences of two vertices that pass, and the links of both that show none.

        A link that was found at one vertex and merely missed at the other is in no list.
        ``equal`` means that no difference was shown, not that there is none.
        """
        found, nodes = self._findings, self.nodes_
        threshold = non_negative("threshold", threshold)
        pair = found.difference(self._index(first), self._index(second), self._rate, threshold)
        ends = np.column_stack([found.source, found.target])
        masks = pair.equal, pair.changed, pair.only_first, pair.only_second
        return LinkComparison(*([(nodes[j], nodes[i]) for j, i in ends[mask]] for mask in masks))

    # Tables

    def link_table(
        self,
        *,
        threshold: float = 0.0,
        level: float = 0.95,
        by_lag: bool = False,
        all_links: bool = False,
    ) -> pandas.DataFrame:
        """One row per vertex and link that passes.

        The columns are the vertex's label, ``source``, ``target``, ``weight``, the ``lag`` with
        the clearest effect, its ``estimate`` from that vertex's data alone with the interval from
        ``lower`` to ``upper``, and the link's ``probability`` and ``q_value``.

        Parameters
        ----------
        threshold : float, default 0
        level : float, default 0.95
            Of the intervals.
        by_lag : bool, default False
            Give a row for each lag, and for each pair of variables in a link between blocks.
        all_links : bool, default False
            Give every possible link, with a column ``found``.
        """
        found, passing = self._findings, self._found(threshold)
        tables, chosen = self._tables(level, by_lag), passing | bool(all_links)
        vertex, columns = tables.by_vertex(chosen, found.each, q_values(found.each))
        if all_links:
            rows = np.tile(found.n_terms, len(passing)) if by_lag else 1
            columns["found"] = np.repeat(passing.ravel(), rows)
        return labelled_frame(self.graph_, vertex, columns)

    def common_table(self, *, level: float = 0.95, by_lag: bool = False) -> pandas.DataFrame:
        """The links that all vertices have, once each, with the mean of their estimates.

        The columns are those of `link_table`, and ``probability`` is that of being in all. Where
        ``same_sign`` is False the vertices' estimates have both signs, and their mean says little.
        """
        import pandas

        found = self._findings
        chosen = passes(found.everywhere, self._rate) & self._found().all(axis=0)
        columns = self._tables(level, by_lag).pooled(chosen, q_values(found.everywhere))
        return pandas.DataFrame(columns).infer_objects()

    def particular_table(self, *, level: float = 0.95, by_lag: bool = False) -> pandas.DataFrame:
        """The links that one vertex has and all others lack.

        The columns are those of `link_table`, and ``probability`` is that of being there alone.
        """
        found, passing = self._findings, self._found()
        chosen = passes(found.alone, self._rate) & passing & (passing.sum(axis=0) == 1)
        rows = self._tables(level, by_lag).by_vertex(chosen, found.alone, q_values(found.alone))
        return labelled_frame(self.graph_, *rows)

    def difference_table(
        self,
        first: Any,
        second: Any,
        *,
        level: float = 0.95,
        by_lag: bool = False,
        all_links: bool = False,
    ) -> pandas.DataFrame:
        """One row per difference in `compare`, or with ``all_links`` per possible link.

        ``kind`` names its list there, or is "undecided". ``first``, ``second`` and their
        ``difference``, from ``lower`` to ``upper``, are at the ``lag`` that differs most clearly.
        ``p_value`` and ``q_value`` test equal values at all lags, and ``probability`` is that just
        one of the two has the link.
        """
        import pandas

        a, b = self._index(first), self._index(second)
        pair = self._findings.difference(a, b, self._rate)
        chosen = pair.only_first | pair.only_second | pair.changed | bool(all_links)
        columns = self._tables(level, by_lag).differences(a, b, pair, chosen)
        return pandas.DataFrame(columns).infer_objects()

    # Steps

    def _prepare(
        self, X: Any, per_row: dict[str, Any], subject: Any, pooled: bool = False
    ) -> _Prepared:
        kind, model = kind_of(self.estimator), clone(self.estimator)
        internals, orders = Internals(model), self._orders(model)
        internals.check_options()
        fraction("fdr", self.fdr)
        if getattr(model, "latent", None):
            raise ValueError(
                "NetworkDiscovery does not go with latent: hidden factors and links can stand in "
                "for each other, so fdr would not hold. Leave latent out and add a measure of each "
                "factor to X, or fit the estimator alone, whose network has no error rate"
            )
        if is_source(X):
            raise ValueError("X must be in memory: an array, a data frame or a dict of them")
        if orders is not None and hasattr(model, "lags"):
            model.set_params(lags=min(orders, default=1))
        per_row = checked_arguments(model, None, per_row)
        rows, schema, codes = read(internals, X, per_row, subject)
        if np.iscomplexobj(rows.X):
            raise ValueError(
                "NetworkDiscovery needs real data; give the real and imaginary parts as columns, "
                "and join each pair in the estimator's blocks"
            )
        if codes is not None:
            check_subjects(rows, codes)
        family = Family.of(model, schema)
        tested, factors = rows, None
        if needs_working_rows(model, rows):
            tested, factors = working_rows(model, rows, schema, codes, pooled)
        units = Units.of(tested, schema, codes, is_binary=kind == "ising")
        lags = int(getattr(model, "lags", 0))
        if orders is not None:
            lags = choose_lags(family, units, orders or default_orders(family, units))
            if hasattr(model, "lags"):
                model.set_params(lags=lags)
        return _Prepared(model, rows, schema, units, family, lags, factors)

    def _orders(self, model: Any) -> list[int] | None:
        """Those to choose from, which is none if the data sets them, or None for no choice."""
        is_series, lags = Internals(model).is_series, self.lags
        if lags is None:
            return [] if is_series and not hasattr(model, "lags") else None
        if not is_series:
            raise ValueError(f"lags is for time series, and {type(model).__name__} has none")
        if isinstance(lags, str) and lags == "auto":
            return []
        orders: Any = [lags] if isinstance(lags, Integral) else lags
        if isinstance(orders, str) or not hasattr(orders, "__len__") or not len(orders):
            raise ValueError(f"lags must be 'auto' or a list of orders, not {lags!r}")
        return sorted({whole_number("each of lags", order) for order in orders})

    @property
    def _findings(self) -> Findings:
        check_is_fitted(self)
        return Findings(**self._arrays)

    def _found(self, threshold: float = 0.0) -> Array:
        return self._findings.found(self._rate, non_negative("threshold", threshold))

    def _index(self, label: Any) -> int:
        check_is_fitted(self)
        return Internals(self.best_estimator_).vertex_index(label)

    def _tables(self, level: float, by_lag: bool) -> Tables:
        variables = Internals(self.best_estimator_).schema.variables
        return Tables(self._findings, self.nodes_, variables, level, by_lag)

    def __getattr__(self, name: str) -> Any:
        if name in OF_THE_REFIT:
            check_is_fitted(self)
            return getattr(self.best_estimator_, name)
        if name == "probability_":
            check_is_fitted(self)
        hint = ""
        if not name.startswith("_") and hasattr(self.__dict__.get("best_estimator_"), name):
            hint = f"; the refitted model's is best_estimator_.{name}"
        raise AttributeError(f"'NetworkDiscovery' object has no attribute {name!r}{hint}")

    def __sklearn_is_fitted__(self) -> bool:
        return "_arrays" in self.__dict__

    def __sklearn_tags__(self) -> Any:
        return copy.deepcopy(get_tags(self.estimator))
