"""An HTML page that needs no other file. Every text that goes in is escaped here."""

import base64
import io
import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from numbers import Real
from typing import Any

import numpy as np

from stratgm.cli._console import shown
from stratgm.plot._canvas import pyplot

DOTS_PER_INCH, PIXELS_PER_INCH = 130, 80  # the picture's, and the page's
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
.number { text-align: right; white-space: nowrap; }
footer { margin-top: 3rem; font-size: 13px; }
"""


class Page:
    def __init__(self, title: str) -> None:
        self._title, self._parts = title, [f"<h1>{escape(title)}</h1>"]

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def paragraph(self, text: str) -> None:
        self._parts.append(f"<p>{escape(text)}</p>")

    def warning(self, text: str) -> None:
        self._parts.append(f'<p class="warning">{escape(text)}</p>')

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

    def html(self, footer: str) -> str:
        head = [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            f"<title>{escape(self._title)}</title>\n<style>{_STYLE}</style>\n</head>\n<body>",
        ]
        end = f"<footer>{escape(footer)}</footer>\n</body>\n</html>\n"
        return "\n".join([*head, *self._parts, end])


def _is_number(value: Any) -> bool:
    return value is None or (isinstance(value, Real) and not isinstance(value, bool))


def _cell(value: Any, digits: int) -> str:
    is_missing = value is None or (isinstance(value, float) and math.isnan(value))
    return "" if is_missing else escape(shown(value, digits))
