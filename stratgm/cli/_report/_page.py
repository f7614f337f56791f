"""An HTML page that needs no other file. Every text that goes in is escaped here.

Its policy lets it load nothing, and run only the one script whose hash it names.
"""

import base64
import hashlib
import io
import json
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from html import escape
from importlib import resources
from numbers import Real
from typing import Any

import numpy as np

from stratgm.cli._console import shown
from stratgm.plot._canvas import pyplot

DOTS_PER_INCH, PIXELS_PER_INCH = 130, 84  # the picture's, and the page's
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c1c1c; background: #fff;
  max-width: 66rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere; }
h1 { margin-bottom: 0; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd; }
p, figcaption, footer { color: #555; }
.warning { color: #7a2e00; background: #fff1e5; padding: .5rem .8rem; }
figure { display: inline-block; vertical-align: top; margin: .5rem .8rem .8rem 0; max-width: 100%; }
figcaption { font-size: 13px; width: 0; min-width: 100%; }
img { display: block; max-width: 100%; height: auto; }
.table { overflow: auto; max-height: 34rem; margin: .8rem 0; }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal; }
th, td { padding: .2rem .8rem; text-align: left; vertical-align: top;
  border-bottom: 1px solid #eee; }
thead th { position: sticky; top: 0; background: #f3f3f3; }
tbody th { font-weight: normal; color: #555; white-space: nowrap; }
.number { text-align: right; }
td.number, #link-table td { white-space: nowrap; }
footer { margin-top: 3rem; font-size: 13px; }
.finding { color: #1c1c1c; font-size: 17px; max-width: 52rem; }
#explorer label { display: inline-block; margin: 0 1rem .5rem 0; }
#explorer select, #explorer input { font: inherit; max-width: 16rem; }
#least { width: 5rem; }
#drawings figure { width: 31rem; }
#drawings figcaption { text-align: center; font-size: 15px; color: #1c1c1c; }
svg path { fill: none; stroke-linecap: round; stroke-linejoin: round; }
svg circle { fill: #e6e6e6; stroke: #404040; stroke-width: .3; }
svg text { text-anchor: middle; paint-order: stroke; stroke: #fff; stroke-width: 1; }
.positive { stroke: #0072b2; } .negative { stroke: #d55e00; } .unsigned { stroke: #444; }
th button { font: inherit; border: 0; background: none; padding: 0; cursor: pointer;
  text-align: inherit; }
th button::after { content: " ↕"; color: #999; white-space: pre; }
[aria-sort=ascending] button::after { content: " ↑"; color: inherit; }
[aria-sort=descending] button::after { content: " ↓"; color: inherit; }
"""
_CONTROLS = """<div id="explorer" hidden>
<div id="choice"><label>{axis} <select id="first"></select></label>
<label>compared with <select id="second"></select></label>
<label><input id="differing" type="checkbox"> only links that differ</label></div>
<label>variables <input id="search" type="search" placeholder="part of a name"></label>
<label>least size <input id="least" type="number" min="0" step="0.05" value="0"></label>
<div id="drawings"></div><p id="status" aria-live="polite"></p>
<div class="table"><table id="link-table"></table></div></div>"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._policy = title, _POLICY
        self._findings: list[str] = []
        self._warnings: list[str] = []
        self._parts: list[str] = []

    def finding(self, text: str) -> None:
        """It goes to the top of the page, where the warnings follow."""
        self._findings.append(f'<p class="finding">{escape(text)}</p>')

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._warnings.append(f'<p class="warning">{escape(text)}</p>')

    def facts(self, facts: Mapping[str, str]) -> None:
        rows = (f"<tr><th>{escape(k)}</th><td>{escape(v)}</td></tr>" for k, v in facts.items())
        self._parts.append(f"<table><tbody>{''.join(rows)}</tbody></table>")

    def table(self, header: Sequence[Any], rows: Iterable[Sequence[Any]], digits: int = 4) -> None:
        rows = list(rows)
        styles = [
            ' class="number"' if rows and all(_is_number(row[c]) for row in rows) else ""
            for c in range(len(header))
        ]

        def line(tag: str, values: Iterable[Any]) -> str:
            pairs = zip(styles, values, strict=True)
            return f"<tr>{''.join(f'<{tag}{s}>{_cell(v, digits)}</{tag}>' for s, v in pairs)}</tr>"

        body = "\n".join(line("td", row) for row in rows)
        head = f"<thead>{line('th', header)}</thead>"
        self._parts.append(f'<div class="table"><table>{head}<tbody>{body}</tbody></table></div>')

    def figure(self, axes: Any, caption: str) -> None:
        """Add the figure that these axes are in, and close it."""
        figure, image = np.ravel(axes)[0].figure, io.BytesIO()
        options = {"dpi": DOTS_PER_INCH, "bbox_inches": "tight", "metadata": {"Software": None}}
        figure.savefig(image, format="png", **options)
        pyplot().close(figure)
        png, text = image.getvalue(), escape(caption)
        width = int.from_bytes(png[16:20]) * PIXELS_PER_INCH // DOTS_PER_INCH
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        self._parts.append(
            f'<figure><img alt="{text}" width="{width}" src="{source}">'
            f"<figcaption>{text}</figcaption></figure>"
        )

    def explorer(self, data: Mapping[str, Any], axis: str) -> None:
        """The controls of `_explorer.js`. No label in the data can close its element."""
        script = resources.files(__package__).joinpath("_explorer.js").read_text("utf-8")
        digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
        self._policy += f"; script-src 'sha256-{digest}'"
        text = json.dumps(data, separators=(",", ":"), allow_nan=False).replace("<", r"\u003c")
        self._parts += [
            _CONTROLS.format(axis=escape(axis)),
            f'<script type="application/json" id="links">{text}</script>',
            f"<script>{script}</script>",
        ]

    @contextmanager
    def without_script(self) -> Iterator[None]:
        """What is added in here shows only where the controls cannot run."""
        self._parts.append("<noscript>")
        yield
        self._parts.append("</noscript>")

    def html(self, footer: str) -> str:
        head = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{self._policy}">',
            f"<title>{escape(self._title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        ]
        end = f"<footer>{escape(footer)}</footer>\n</body>\n</html>\n"
        top = [f"<h1>{escape(self._title)}</h1>", *self._findings, *dict.fromkeys(self._warnings)]
        return "\n".join([*head, *top, *self._parts, end])


def _is_number(value: Any) -> bool:
    return value is None or (isinstance(value, Real) and not isinstance(value, bool))


def _cell(value: Any, digits: int) -> str:
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_missing else escape(shown(value, digits))
