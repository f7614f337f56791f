"""One vertex of a fitted model."""

from typing import Any


class Vertex:
    """The results at one vertex, from ``model.at(label)``.

    Each fitted array of the model with one entry per vertex, such as ``covariance_``, appears
    without its underscore. A network model's vertex also has ``network``.

    Attributes
    ----------
    label : hashable
    index : int
        The position of the vertex on axis 0 of the fitted arrays.
    count : float
        Its number of samples.
    """

    def __init__(self, model: Any, place: int, index: int) -> None:
        """``place`` is its position in ``model``, which may have only some of the vertices."""
        self._model, self._place, self.index = model, place, index
        self.label = model.vertices_[place]
        self.count = float(model.counts_[place])

    def _names(self) -> list[str]:
        own = getattr(self._model, "_at_vertex", self._model._per_vertex)  # some depend on options
        return [*own, *(["network"] if hasattr(self._model, "network") else [])]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        if name not in self._names():
            raise AttributeError(f"a vertex has no {name!r}; it has {', '.join(self._names())}")
        if name == "network":
            return self._model.network(self.label)
        return self._model._vertex_value(name, self._place)

    def __dir__(self) -> list[str]:
        return ["count", "index", "label", *self._names()]

    def __repr__(self) -> str:
        return f"<vertex {self.label!r} of {type(self._model).__name__}, {self.count:g} samples>"
