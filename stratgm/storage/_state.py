"""What a file holds of an estimator: its options, and the attributes that its class declares.

A class names the fitted attributes that it adds in ``_stored``, and those that a fit may leave
out in ``_stored_if_set``; its bases name theirs. The format is thus a decision, where
``vars(estimator)`` would make it of every cache and warm start, and `load` can tell that a file is
whole. A declared attribute with a default on the class may be missing from older files.
"""

import inspect
import re
from functools import cached_property
from typing import Any

from sklearn import config_context

# Release 1 wrote these, always as None, for the solver's warm start.
_RETIRED = ("_solution", "_axes")


def declared(cls: type, *kinds: str) -> list[str]:
    """Those of the bases come first, so that a graph is written before its labels."""
    lists = (vars(base).get(kind, ()) for base in reversed(cls.__mro__) for kind in kinds)
    return list(dict.fromkeys(name for names in lists for name in names))


def stored_names(cls: type) -> list[str]:
    return declared(cls, "_stored", "_stored_if_set")


def option_names(cls: type) -> list[str]:
    return list(inspect.signature(cls).parameters)


def options_of(instance: Any) -> dict[str, Any]:
    held = getattr(instance, "cvargs", {})  # as scikit-learn's repeated splitters have them
    names = option_names(type(instance))
    return {name: held[name] if name in held else getattr(instance, name) for name in names}


def state_of(estimator: Any) -> dict[str, Any]:
    if not any(name.endswith("_") for name in vars(estimator)):
        return {}  # the defaults on its class would make it load as a fitted one
    derived = {*getattr(estimator, "_derived", ()), *vars(estimator).get("_stored_elsewhere", ())}
    names = [name for name in stored_names(type(estimator)) if name not in derived]
    return {name: getattr(estimator, name) for name in names if hasattr(estimator, name)}


def missing_from(estimator: Any) -> list[str]:
    """It computes no property."""
    cls = type(estimator)
    names = declared(cls, "_stored")
    defaults = [name for name in names if hasattr(cls, name)]
    defaults = [name for name in defaults if not isinstance(getattr(cls, name), cached_property)]
    present = {*vars(estimator), *defaults, *getattr(estimator, "_derived", ())}
    present |= getattr(vars(estimator).get("_shards"), "attributes", set())
    return [name for name in names if name not in present]


def is_known(cls: type, name: str) -> bool:
    """Whether some release up to this one may have stored the attribute."""
    is_lazy = isinstance(getattr(cls, name, None), property | cached_property)
    return is_lazy or name in _RETIRED or name in stored_names(cls)


def restore(estimator: Any, name: str, value: Any) -> None:
    """An attribute that has become a property without a setter is computed instead.

    One that no class declares is kept, since release 1 saved whatever a user had attached.
    """
    cls = type(estimator)
    on_class = getattr(cls, name, None)
    if name in _RETIRED or (isinstance(on_class, property) and on_class.fset is None):
        return
    if not is_known(cls, name) and (hasattr(cls, name) or name in vars(estimator)):
        raise ValueError(f"its state overrides {cls.__name__}.{name}")
    setattr(estimator, name, value)


def requests_of(estimator: Any) -> dict[str, dict[str, Any]]:
    """What scikit-learn's ``set_fit_request`` and its like were told, by method."""
    if "_metadata_request" not in vars(estimator):
        return {}
    routing = estimator.get_metadata_routing()
    setters = (re.fullmatch(r"set_(\w+)_request", name) for name in dir(type(estimator)))
    return {setter[1]: dict(getattr(routing, setter[1]).requests) for setter in setters if setter}


def restore_requests(estimator: Any, requests: dict[str, dict[str, Any]]) -> None:
    with config_context(enable_metadata_routing=True):
        for method, aliases in requests.items():
            getattr(estimator, f"set_{method}_request")(**aliases)
