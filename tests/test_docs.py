"""The snippets in the README and the manual run, and their links lead somewhere."""

import doctest
import importlib
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
import snippets

import stratgm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NAMESPACES = ["", ".datasets", ".distributed", ".graphs", ".losses", ".metrics", ".penalties"]
NAMESPACES += [".plot", ".selection"]

matplotlib.use("Agg")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    snippets.run(page)


@pytest.mark.parametrize(
    "name",
    ["networks", "forecasts", pytest.param("cluster", marks=[pytest.mark.ray, pytest.mark.slow])],
)
def test_a_tutorial_makes_the_pictures_that_it_shows(name, tmp_path):
    page = ROOT / "docs" / "tutorials" / f"{name}.md"
    subprocess.run([sys.executable, snippets.__file__, page], cwd=tmp_path, check=True)
    shown = set(re.findall(r"images/(\w+\.png)", page.read_text()))
    assert shown
    assert shown == {picture.name for picture in tmp_path.glob("*.png")}


@pytest.mark.parametrize(
    "page", [*PAGES, *ROOT.glob("docs/*/*.md"), *ROOT.glob("[a-z]*/README.md")], ids=str
)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(
        r"\]\((?!http)([^)#]*)#?([^)]*)\)", snippets.BLOCK.sub("", page.read_text())
    ):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_docstring_examples_hold(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = [module.name for module in pkgutil.walk_packages(stratgm.__path__, "stratgm.")]
    names = [n for n in names if not n.startswith("stratgm.distributed") and "__main__" not in n]
    results = [doctest.testmod(importlib.import_module(name)) for name in names]
    assert sum(result.attempted for result in results) > 50
    assert not sum(result.failed for result in results)


def test_the_reference_lists_every_public_name():
    listed = set(re.findall(r"`(\w+)`", (ROOT / "docs" / "api.md").read_text()))
    for suffix in NAMESPACES:
        module = importlib.import_module(f"stratgm{suffix}")
        assert set(module.__all__) - {name[1:] for name in NAMESPACES} <= listed


def test_importing_loads_neither_ray_nor_matplotlib():
    code = "from stratgm import *; import sys; assert not {'ray', 'matplotlib'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
