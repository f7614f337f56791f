"""Hooks of MkDocs. They add the READMEs, and a reference page for each public namespace.

The pages' links are written for the repository, where docs/ is a folder and not the root.
"""

import importlib
import inspect
import posixpath
import re
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]
ADDED = {"index.md": "README.md"} | {
    name: name for name in ("graphs/README.md", "distributed/README.md", "examples/custom_loss.py")
}


def on_files(files: Files, config: Any) -> Files:
    for name, source in ADDED.items():
        files.append(File.generated(config, name, abs_src_path=str(ROOT / source)))
    for name in re.findall(r"reference/([\w.]+)\.md", str(config.nav)):
        files.append(File.generated(config, f"reference/{name}.md", content=_reference(name)))
    return files


def _reference(namespace: str) -> str:
    module, lines = importlib.import_module(namespace), [f"# {namespace}"]
    for name in sorted(module.__all__, key=str.lower):
        value = getattr(module, name)
        is_at_top = namespace != "stratgm" and name in importlib.import_module("stratgm").__all__
        if not inspect.ismodule(value) and not (is_at_top and inspect.isclass(value)):
            lines.append(f"::: {value.__module__}.{name}")
    return "\n\n".join(lines)


def on_page_markdown(markdown: str, page: Any, **others: Any) -> str:
    name, in_site = page.file.src_uri, {source: name for name, source in ADDED.items()}
    folder = posixpath.dirname(ADDED.get(name, f"docs/{name}"))

    def moved(link: re.Match[str]) -> str:
        source = posixpath.normpath(posixpath.join(folder, link[1]))
        target = in_site.get(source, source.removeprefix("docs/"))
        return f"]({posixpath.relpath(target, posixpath.dirname(name) or '.')}"

    return re.sub(r"\]\((?!http)([\w./-]+\.(?:md|py|png))", moved, markdown)
