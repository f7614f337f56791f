"""Bring the document of an older model file to the current format, one version at a time.

An upgrade edits the JSON document before any object is built. So it needs none of the classes of
its time, and the rest of the package knows only the current format. One is needed when an
attribute is renamed, changes its meaning or is added without a default, and when an option's
default is not what older releases did.

Appending a function to `UPGRADES` raises the version. Values are in the encoded form of `_values`:
a new array is appended to ``arrays``, and named by ``{"array": position}``. An unfitted estimator,
such as that of a `Tuned`, has an empty ``"state"``.
"""

from collections.abc import Callable, Iterator
from typing import Any

from stratgm._typing import Array

Document = dict[str, Any]


def _name_the_first_stage(document: Document, arrays: list[Array]) -> None:
    """Version 1 knew only the iterated EWMA, and always had a model of the regimes' shapes."""
    for forecaster in objects(document, "CovarianceForecaster"):
        forecaster["options"]["base"] = "ewma"
        if "model_" in (state := forecaster.get("state", {})):
            state["_shape_"] = state.pop("model_")


UPGRADES: list[Callable[[Document, list[Array]], None]] = [_name_the_first_stage]
"""The first turns version 1 into 2, and so on. One that has been released is never changed."""


def format_version() -> int:
    return 1 + len(UPGRADES)


def upgrade(document: Document, arrays: list[Array]) -> None:
    for step in UPGRADES[document["version"] - 1 :]:
        step(document, arrays)


def objects(encoded: Any, name: str) -> Iterator[dict[str, Any]]:
    """Every object of the class with this name, also those inside other objects."""
    if isinstance(encoded, dict):
        if encoded.get("class") == name and "options" in encoded:
            yield encoded
        encoded = list(encoded.values())
    if isinstance(encoded, list):
        for item in encoded:
            yield from objects(item, name)
