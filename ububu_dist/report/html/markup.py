"""HTML from plain text. Every function here escapes the text that it is given."""

from collections.abc import Iterable, Sequence
from html import escape

from ububu_dist.base.text import printable

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 60rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.5rem }
h2 { font-size: 1.15rem; margin-top: 2rem; border-bottom: 1px solid #d5dae1 }
img { width: 100% }
.note { color: #556070; font-size: 0.9rem }
.verdict { background: #e6f4ea; border-left: 4px solid #2e7d44; padding: 0.5rem 0.8rem; font-weight: 600 }
.verdict.caution { background: #fff4dc; border-color: #d98a00 }
summary { cursor: pointer; font-weight: 600; margin-top: 2rem }
.warning { background: #fff4dc; border-left: 4px solid #d98a00; padding: 0.5rem 0.8rem;
           white-space: pre-wrap }
.table { max-height: 26rem; overflow: auto }
table { border-collapse: collapse; font-size: 0.9rem; font-variant-numeric: tabular-nums }
th, td { padding: 0.15rem 0.8rem; text-align: right; white-space: nowrap }
th:first-child, td:first-child { text-align: left; white-space: pre-wrap; min-width: 9rem }
.explained td:last-child, .explained th:last-child { text-align: left; white-space: normal }
th { position: sticky; top: 0; background: #e8ecf1 }
tr:nth-child(even) { background: #f6f8fa }
@media print { .table { max-height: none } }
"""


def element(tag: str, text: str, kind: str = "") -> str:
    attributes = f' class="{kind}"' if kind else ""
    return f"<{tag}{attributes}>{escape(printable(text))}</{tag}>"


def table(header: Sequence[str], rows: Iterable[Sequence[str]], kind: str = "") -> str:
    cells = [
        [element("th", text) for text in header],
        *([element("td", text) for text in row] for row in rows),
    ]
    lines = "\n".join(f"<tr>{''.join(row)}</tr>" for row in cells)
    return f'<div class="table {kind}"><table>\n{lines}\n</table></div>'


def image(source: str, description: str) -> str:
    return f'<img src="{escape(source)}" alt="{escape(description)}">'


def folded(summary: str, parts: Iterable[str]) -> str:
    """A section that is closed until the reader clicks on `summary`. `parts` are HTML."""
    return "\n".join(["<details>", element("summary", summary), *parts, "</details>"])


def document(title: str, parts: Iterable[str]) -> str:
    """`parts` are HTML, from the functions above."""
    return "\n".join(
        [
            '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            element("title", title),
            f"<style>{_STYLE}</style>\n</head>\n<body>",
            element("h1", title),
            *parts,
            "</body>\n</html>\n",
        ]
    )
