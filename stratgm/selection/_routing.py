"""scikit-learn's metadata routing for a search.

As with scikit-learn's own searches, it is enough that the estimator and the splitter request what
they need. A search also takes requests itself, which then prevail. A router would insist on both
kinds, so the search presents itself as one consumer with their union.
"""

from typing import Any

from sklearn import get_config
from sklearn.utils.metadata_routing import get_routing_for_object

METHODS = ("fit", "score", "predict", "predict_proba", "predict_log_proba", "decision_function")


def with_inner_requests(own: Any, estimator: Any, cv: Any) -> Any:
    """The search's `MetadataRequest`, where what it leaves open is as its parts ask."""
    inner = get_routing_for_object(estimator)
    asked = [(method, getattr(inner, method).requests) for method in METHODS]
    if hasattr(cv, "get_metadata_routing"):
        asked.append(("fit", get_routing_for_object(cv).split.requests))
    for method, requests in asked:
        request = getattr(own, method)
        for name, alias in requests.items():
            if request.requests.get(name) is None:
                request.add_request(param=name, alias=alias)
    return own


def without_aliases(search: Any, method: str, arguments: dict[str, Any]) -> dict[str, Any]:
    """The arguments of a direct call, with those given under an alias renamed."""
    if not get_config()["enable_metadata_routing"]:
        return arguments
    requests = getattr(search.get_metadata_routing(), method).requests
    aliases = {n: a for n, a in requests.items() if isinstance(a, str) and a in arguments}
    renamed = {name: arguments[a] for name, a in aliases.items() if arguments[a] is not None}
    return {n: value for n, value in arguments.items() if n not in aliases.values()} | renamed
