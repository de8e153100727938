"""A report as HTML. The page is built as a tree, so no text can be taken for markup."""

from __future__ import annotations

import base64
from xml.etree.ElementTree import Element, SubElement, tostring

from qmcforce import __version__
from qmcforce.report.content import Plot, Report, Table

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 }
h2 { border-bottom: 1px solid #d5dae1; margin-top: 2rem }
.quiet, figcaption { color: #55606f; font-size: .9rem }
.warnings { list-style: none; padding: 0 }
.warnings li { background: #fff6e0; border-left: 4px solid #d98e04; margin: .4rem 0; padding: .4rem .8rem }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(28rem, 100%), 1fr));
        gap: 1.5rem; align-items: start }
.scroll, pre { overflow: auto; max-height: 48rem; margin: 0 0 1rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
caption { text-align: left; font-weight: 600; padding: .3rem 0 }
th, td { text-align: left; padding: .15rem 1.5rem .15rem 0; border-top: 1px solid #e6e9ee }
figure { margin: 0 }
img { width: 100% }
"""


def as_html(report: Report, source: str) -> str:
    page = Element("html", lang="en")
    head, body = SubElement(page, "head"), SubElement(page, "body")
    SubElement(head, "meta", charset="utf-8")
    SubElement(head, "meta", {"http-equiv": "Content-Security-Policy", "content": _POLICY})
    SubElement(head, "meta", name="viewport", content="width=device-width, initial-scale=1")
    _add(head, "title", f"{source}: {report.title}")
    _add(head, "style", _STYLE)
    _add(body, "h1", report.title)
    _add(body, "p", f"{source}. {report.status}", "quiet")

    _add(body, "h2", "Warnings")
    if not report.warnings:
        _add(body, "p", "None. The error bars are statistical, and leave out the error of the method.")
    listing = _add(body, "ul", style="warnings")
    for warning in report.warnings:
        _add(listing, "li", warning)

    for title, style, parts in (
        ("Results", None, report.results),
        ("Plots", "grid", report.plots),
        ("Input", "grid", report.inputs),
    ):
        if parts:
            _add(body, "h2", title)
            section = _add(body, "div", style=style)
            for part in parts:
                _add_part(section, part)
    _add(body, "p", f"Made by qmcforce {__version__}. Errors are one standard error.", "quiet")
    return f"<!DOCTYPE html>\n{tostring(page, encoding='unicode', method='html')}\n"


def _add(parent: Element, tag: str, text: str = "", style: str | None = None) -> Element:
    child = SubElement(parent, tag, {"class": style} if style else {})
    child.text = text
    return child


def _add_part(parent: Element, part: Table | Plot | str) -> None:
    if isinstance(part, Table):
        table = _add(_add(parent, "div", style="scroll"), "table")
        _add(table, "caption", part.title)
        for tag, cells in [("th", part.heading), *(("td", row) for row in part.rows)]:
            row = _add(table, "tr")
            for cell in cells:
                _add(row, tag, cell)
    elif isinstance(part, Plot):
        figure = _add(parent, "figure")
        picture = "data:image/svg+xml;base64," + base64.b64encode(part.svg).decode()
        SubElement(figure, "img", src=picture, alt=part.title)
        caption = _add(figure, "figcaption")
        _add(caption, "strong", f"{part.title}. ").tail = part.caption
    else:
        _add(parent, "pre", part)
