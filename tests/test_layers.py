"""The rules of docs/architecture.md about who may import and touch what."""

import ast
import graphlib
from pathlib import Path

import pytest
import zoo

import stratgm

PACKAGE = Path(stratgm.__file__).parent


def nodes(folder):
    for path in (PACKAGE / folder).rglob("*.py"):
        module = ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts)
        for node in ast.walk(ast.parse(path.read_text())):
            yield module.removesuffix(".__init__"), node


def imports(folder):
    """Pairs of a module and one that it imports, also inside functions and for types."""
    for module, node in nodes(folder):
        for alias in node.names if isinstance(node, ast.ImportFrom) else ():
            inner = f"{node.module}.{alias.name}"
            is_module = (PACKAGE.parent / f"{inner.replace('.', '/')}.py").exists()
            yield module, inner if is_module else node.module


@pytest.mark.parametrize("folder", ["data", "solver", "losses", "penalties", "kernels"])
def test_the_lower_layers_import_no_estimator(folder):
    found = list(imports(folder))
    assert found
    assert [pair for pair in found if pair[1].startswith("stratgm.estimators")] == []


def test_the_estimators_have_no_import_circle():
    sorter = graphlib.TopologicalSorter()
    for module, imported in imports("estimators"):
        sorter.add(module, imported)
    assert "stratgm.estimators._base" in list(sorter.static_order())


@pytest.mark.parametrize("folder", ["selection", "discovery", "forecasting", "cli", "plot"])
def test_callers_reach_private_state_only_through_the_contract(folder):
    private = {name for cls, _, _ in zoo.MODELS.values() for name in dir(cls) if name[0] == "_"}
    private = {name for name in private if not name.endswith("__")} | {"_schema", "_solution"}
    touched = [
        (module, node.attr)
        for module, node in nodes(folder)
        if isinstance(node, ast.Attribute)
        and node.attr in private
        and ast.unparse(node.value) not in ("self", "super()")
        and not module.endswith("._contract")
    ]
    assert touched == []
