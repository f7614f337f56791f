"""Between Python values and JSON with numbered arrays.

None, Booleans, strings, finite numbers and lists stand for themselves. Any other value is an
object with one key, its tag.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import networkx as nx
import numpy as np
import pandas as pd
from scipy import sparse

from stratgm._typing import Array
from stratgm.graphs import Graph, product
from stratgm.graphs._labels import Labels
from stratgm.storage import _state
from stratgm.storage._classes import ESTIMATORS, class_named, name_of
from stratgm.storage._scalars import SCALARS

_COLLECTIONS = {"tuple": tuple, "set": set, "frozenset": frozenset}
_NETWORKS = {c.__name__: c for c in (nx.Graph, nx.DiGraph, nx.MultiGraph, nx.MultiDiGraph)}
_BIT_GENERATORS = ("MT19937", "PCG64", "PCG64DXSM", "Philox", "SFC64")


class UnknownContent(ValueError):
    """The file and this release disagree on a name, which is damage unless the file is newer."""


class Encoder:
    """Collects the arrays and the graphs, which several attributes share, as it encodes."""

    def __init__(self, elsewhere: Sequence[Graph] = ()) -> None:
        """The decoder must be given the graphs that are stored ``elsewhere``."""
        self.arrays: list[Array] = []
        self.graphs: list[Any] = []
        self._seen_graphs = list(elsewhere)

    def encode(self, value: Any, where: str) -> Any:
        """``where`` names the value in an error."""
        if value is None or type(value) in (bool, int, str):
            return value
        if type(value) is float and math.isfinite(value):
            return value
        if isinstance(value, list):
            return [self.encode(item, where) for item in value]
        tag, content = self._tagged(value, where)
        return {tag: content}

    def _tagged(self, value: Any, where: str) -> tuple[str, Any]:
        def parts(*items: Any) -> Any:
            return self.encode(list(items), where)

        if isinstance(value, np.generic):
            return "scalar", self._number(np.asarray(value))
        if isinstance(value, np.ndarray):
            if value.dtype.kind in "OT":
                return "objects", parts(list(value.shape), value.ravel().tolist())
            return "array", self._number(value)
        if isinstance(value, Graph):
            return "graph", self._graph_number(value, where)
        if isinstance(value, Labels):
            owners = (n for n, graph in enumerate(self._seen_graphs) if graph.labels is value)
            number = next(owners, None)
            return ("sequence", parts(*value)) if number is None else ("labels", number)
        if name := name_of(type(value)):
            return "object", self._object(name, value, where)
        if isinstance(value, Mapping):
            return "dict", [parts(key, item) for key, item in value.items()]
        for tag, collection in _COLLECTIONS.items():
            if isinstance(value, collection):
                return tag, parts(*value)
        for tag, kind, write, _ in SCALARS:
            if isinstance(value, kind):
                return tag, self.encode(write(value), where)
        if isinstance(value, nx.Graph):
            kind_name = "Multi" * value.is_multigraph() + "Di" * value.is_directed() + "Graph"
            edges = [list(edge) for edge in value.edges(data="weight")]
            return "networkx", parts(kind_name, list(value), edges)
        if sparse.issparse(value):
            matrix = value.tocoo()
            return "sparse", parts(matrix.data, matrix.row, matrix.col, list(matrix.shape))
        if isinstance(value, pd.DataFrame):
            columns = [column.to_numpy() for _, column in value.items()]
            return "frame", parts(list(value.columns), value.index.to_numpy(), columns)
        if isinstance(value, pd.Series | pd.Index):
            return self._tagged(value.to_numpy(), where)
        if isinstance(value, np.random.Generator):
            return "generator", self.encode(value.bit_generator.state, where)
        if isinstance(value, np.random.RandomState):
            return "random_state", self.encode(value.get_state(legacy=False), where)
        raise ValueError(
            f"cannot save {where}: it holds a {type(value).__name__}, which the format has no "
            "form for without pickling. Replace it with plain values, or use pickle instead."
        )

    def _number(self, array: Array) -> int:
        self.arrays.append(array)
        return len(self.arrays) - 1

    def _graph_number(self, graph: Graph, where: str) -> int:
        for number, seen in enumerate(self._seen_graphs):
            if seen is graph:
                return number
        if graph.factors:
            content: dict[str, Any] = {"factors": graph.factors}
        else:
            labels = graph._vertices if isinstance(graph._vertices, range) else list(graph.labels)
            content = {"labels": labels, "edges": graph.edges, "weights": graph.weights}
            content |= {"ranges": list(graph._ranges)} if graph._ranges else {}
        encoded = {key: self.encode(item, f"{where}'s {key}") for key, item in content.items()}
        self.graphs.append(encoded)
        self._seen_graphs.append(graph)
        return len(self._seen_graphs) - 1

    def _object(self, name: str, value: Any, where: str) -> dict[str, Any]:
        def named(items: dict[str, Any]) -> dict[str, Any]:
            return {key: self.encode(item, f"{where}.{key}") for key, item in items.items()}

        options = _state.options_of(value)
        if name == "RayBackend":
            del options["store"]  # a file never decides where its reader writes
        content = {"class": name, "options": named(options)}
        if name in ESTIMATORS:
            content["state"] = named(_state.state_of(value))
            if requests := _state.requests_of(value):
                content["requests"] = named(requests)
        return content


class Decoder:
    """With ``from_newer``, an attribute that no class declares may matter, and is refused."""

    def __init__(
        self,
        arrays: list[Array],
        graphs: list[Any],
        from_newer: bool = False,
        elsewhere: Sequence[Graph] = (),
    ) -> None:
        self.arrays, self.from_newer = arrays, from_newer
        self.addresses: list[str] = []  # of the clusters that the file names
        self.graphs = list(elsewhere)
        for encoded in graphs:  # factors precede their product
            content = self._named(encoded)
            if "factors" in content:
                self.graphs.append(product(**content["factors"]))
            else:
                ranges = content.pop("ranges", ())
                self.graphs.append(Graph(**content)._with_ranges(ranges))

    def decode(self, encoded: Any) -> Any:
        if isinstance(encoded, list):
            return [self.decode(item) for item in encoded]
        if not isinstance(encoded, dict):
            return encoded
        ((tag, content),) = encoded.items()
        if tag == "object":
            return self._object(content)
        content = self.decode(content)
        for known, _, _, read in SCALARS:
            if tag == known:
                return read(content)
        if tag in _COLLECTIONS:
            return _COLLECTIONS[tag](content)
        return self._container(tag, content)

    def _container(self, tag: str, content: Any) -> Any:
        match tag, content:
            case "array", number:
                return self.arrays[number]
            case "scalar", number:
                return self.arrays[number][()]
            case "objects", [shape, items]:
                return np.fromiter(items, dtype=object, count=len(items)).reshape(shape)
            case "graph", number:
                return self.graphs[number]
            case "labels", number:
                return self.graphs[number].labels
            case "sequence", items:
                return Labels(items)
            case "dict", pairs:
                return dict(pairs)
            case "networkx", [kind, nodes, edges]:
                network = _NETWORKS[kind]()
                network.add_nodes_from(nodes)
                network.add_edges_from(
                    (a, b, {} if w is None else {"weight": w}) for a, b, w in edges
                )
                return network
            case "sparse", [data, rows, columns, shape]:
                return sparse.coo_array((data, (rows, columns)), shape=tuple(shape))
            case "frame", [names, index, columns]:
                return pd.DataFrame(dict(enumerate(columns)), index=index).set_axis(names, axis=1)
            case "generator" | "random_state", state if state["bit_generator"] in _BIT_GENERATORS:
                bits = getattr(np.random, state["bit_generator"])()
                if tag == "generator":
                    bits.state = state
                    return np.random.Generator(bits)
                legacy = np.random.RandomState(bits)
                legacy.set_state(state)
                return legacy
        raise UnknownContent(f"it has an unknown or malformed entry {tag!r}")

    def _named(self, items: dict[str, Any]) -> dict[str, Any]:
        return {name: self.decode(item) for name, item in items.items()}

    def _object(self, content: dict[str, Any]) -> Any:
        """Options that the file lacks take their defaults."""
        name, state = content["class"], content.get("state", {})
        if (cls := class_named(name)) is None:
            raise UnknownContent(f"it names the unknown class {name!r}")
        # Some files list a private attribute among the options, as well as in the state.
        public = {key: item for key, item in content["options"].items() if key[:1] != "_"}
        if unknown := sorted(set(public) - set(_state.option_names(cls))):
            raise UnknownContent(f"its {name} has the unknown option {unknown[0]!r}")
        options = self._named(public)
        if name == "RayBackend" and (address := options.pop("address", None)) is not None:
            self.addresses.append(address)  # a file never decides where its reader connects
        if name == "RayBackend":
            options.pop("store", None)
        instance = cls(**options)
        for attribute, value in self._named(state).items():
            if self.from_newer and not _state.is_known(cls, attribute):
                raise UnknownContent(f"its {name} has the unknown attribute {attribute!r}")
            _state.restore(instance, attribute, value)
        _state.restore_requests(instance, self._named(content.get("requests", {})))
        return instance
