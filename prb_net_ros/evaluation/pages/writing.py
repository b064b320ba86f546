"""Chapters as one HTML file that needs no network. `page.js` draws their data with Plotly."""

import json
from collections.abc import Iterable, Sequence
from html import escape
from pathlib import Path
from string import Template
from typing import Any

import numpy as np

from prb_net_ros.common.files import write_bytes
from prb_net_ros.evaluation.pages.content import Chapter, Table, joined_spans

MAX_CHAPTERS = 12
_MAX_PAGE_BYTES = 7_700_000
# A chapter starts with so many frames and points a curve, and loses some until the page fits.
_MOST_ROWS = 4000
_FEWEST_ROWS = 20
_KEPT_FRACTION = 0.7
_MAX_TABLE_ROWS = 300
_DECIMALS = 4


def _plain(value: Any) -> Any:
    """Return named tuples as objects, and arrays as lists with null for NaN."""
    if isinstance(value, np.ndarray):
        if value.dtype.kind != "f":
            return value.tolist()
        return np.ma.masked_invalid(value.astype(float).round(_DECIMALS)).tolist()
    if hasattr(value, "_asdict"):
        return {name: _plain(field) for name, field in value._asdict().items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value


def _data(chapter: Chapter, rows: int) -> str:
    """Return what the script draws as JSON, with at most so many frames and points a curve."""
    view = chapter.view.thinned(rows)
    plots = []
    for plot in chapter.plots:
        plots.append(plot._replace(curves=[curve.thinned(rows) for curve in plot.curves]))
    content = {
        "times_s": view.times_s,
        "opens_at_s": float(view.opens_at_s),
        "azimuth_rad": view.azimuth_rad,
        "solids": view.solids,
        "lines": view.lines,
        "plots": plots,
        "spans": joined_spans(chapter.spans, 4 * np.ptp(view.times_s) / rows),
    }
    text = json.dumps({name: _plain(part) for name, part in content.items()}, separators=(",", ":"))
    # No name can then end the script element that holds this.
    return text.replace("<", r"\u003c")


def _data_within(chapter: Chapter, max_bytes: int) -> str:
    rows = _MOST_ROWS
    text = _data(chapter, rows)
    while len(text) > max_bytes and rows > _FEWEST_ROWS:
        rows = int(rows * min(_KEPT_FRACTION, 2 * max_bytes / len(text)))
        rows = max(rows, _FEWEST_ROWS)
        text = _data(chapter, rows)
    return text


def _elements(tag: str, texts: Iterable[str], attributes: str = "") -> str:
    return "".join(f"<{tag}{attributes}>{escape(text)}</{tag}>" for text in texts)


def _table(table: Table) -> str:
    heading, *rows = table.rows
    lines = [f"<h2>{escape(table.title)}</h2><table><tr>{_elements('th', heading)}</tr>"]
    lines += [f"<tr>{_elements('td', row)}</tr>" for row in rows[:_MAX_TABLE_ROWS]]
    lines.append("</table>")
    if len(rows) > _MAX_TABLE_ROWS:
        lines.append(f"<p>{len(rows) - _MAX_TABLE_ROWS} further rows are left out.</p>")
    return "\n".join(lines)


def _tab(chapter: Chapter) -> str:
    title = escape(chapter.title)
    return f'<button role="tab"><b>{title}</b><span>{escape(chapter.lead)}</span></button>'


def _summary(chapter: Chapter) -> str:
    warnings = _elements("p", chapter.warnings, ' class="warning"')
    figures = ""
    for figure, meaning in chapter.key_figures:
        figures += f"<li><b>{escape(figure)}</b> {escape(meaning)}</li>"
    return f'<section class="summary">{warnings}<ul>{figures}</ul></section>'


def _details(chapter: Chapter) -> str:
    tables = "".join(map(_table, chapter.tables))
    notes = _elements("li", chapter.notes)
    return f'<section class="details">{tables}<h2>Notes</h2><ul>{notes}</ul></section>'


def _asset(name: str) -> str:
    return Path(__file__).with_name(name).read_text(encoding="utf-8")


def write_page(path: Path, chapters: Sequence[Chapter], title: str = "", lead: str = "") -> None:
    """Write up to `MAX_CHAPTERS` as a page. The title and the lead default to the first one's."""
    from plotly.offline import get_plotlyjs

    parts = {
        "title": escape(title or chapters[0].title),
        "lead": escape(lead or chapters[0].lead),
        "tabs": "".join(map(_tab, chapters)) if len(chapters) > 1 else "",
        "summaries": "\n".join(map(_summary, chapters)),
        "details": "\n".join(map(_details, chapters)),
        "style": _asset("page.css"),
        "script": _asset("page.js"),
        "plotly": get_plotlyjs(),
    }

    def encoded(data: Iterable[str]) -> bytes:
        page = Template(_asset("page.html")).substitute(parts, data=",\n".join(data))
        # A file's name need not be valid Unicode.
        return page.encode(errors="replace")

    bytes_each = (_MAX_PAGE_BYTES - len(encoded([]))) // len(chapters)
    write_bytes(path, encoded(_data_within(chapter, bytes_each) for chapter in chapters))
