"""Letting a method that gives a value for each row take a Ray Dataset, and return one.

The order of a Dataset's rows is not fixed, so values alone could not be matched with them. The
result keeps every column and adds the values, under the names that the command line gives them.
"""

import copy
from collections.abc import Callable
from functools import partial, wraps
from inspect import signature
from typing import Any, TypeVar, cast

from sklearn.utils.validation import check_is_fitted

from stratgm.data._loading import is_dataset
from stratgm.data._mapping import with_columns
from stratgm.distributed._choose import as_backend
from stratgm.distributed._sources import is_source

Method = TypeVar("Method", bound=Callable[..., Any])


def maps_datasets(
    name: str, kinds: Callable[[Any], Any] | None = None
) -> Callable[[Method], Method]:
    """The new column is ``name``, or there is one for each label that ``kinds(model)`` lists."""

    def decorate(method: Method) -> Method:
        @wraps(method)
        def mapping(model: Any, X: Any, **per_row: Any) -> Any:
            if not is_source(X):
                return method(model, X, **per_row)
            if not is_dataset(X):
                raise ValueError(
                    f"{method.__name__} takes no files, as its values could not be matched with "
                    "their rows; read them into a data frame, or with ray.data.read_parquet"
                )
            check_is_fitted(model)
            given = signature(method).bind(model, X, **per_row)
            given.apply_defaults()
            names = [name] if kinds is None else [f"{name}_{kind}" for kind in kinds(model)]
            light = copy.copy(model)  # it goes to the workers
            light.graph, light._solution, light.backend = None, None, "local"
            function = partial(_call, light, method.__name__, per_row)
            labels = getattr(model, "classes_", None) if kinds is model_targets else None
            reading = labels, model._reader(), model._schema, given.kwargs
            return with_columns(
                X, function, names, *reading, as_backend(model.backend), model.n_jobs
            )

        return cast(Method, mapping)

    return decorate


def _call(model: Any, method: str, per_row: dict[str, Any], table: Any) -> Any:
    return getattr(model, method)(table, **per_row)


def model_targets(model: Any) -> list[str]:
    """The name of y if the fit had it from a column, and else "y", or "y1", "y2" and so on."""
    if hasattr(model, "classes_") or model.intercept_[0].size == 1:
        return [model._schema.named_columns.get("y", "y")]
    return [f"y{number + 1}" for number in range(model.intercept_[0].size)]


def model_classes(model: Any) -> list[Any]:
    return list(model.classes_)


def scored_classes(model: Any) -> list[Any]:
    """Two classes have one score, which is for the second."""
    return model_classes(model)[1 if len(model.classes_) == 2 else 0 :]


def model_variables(model: Any) -> list[Any]:
    return list(model.variables_)
