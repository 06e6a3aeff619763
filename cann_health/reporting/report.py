"""The run's report: one HTML file that needs nothing else, and runs no script."""

import base64
from collections import defaultdict
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from html import escape
from typing import Any

import pandas as pd
from pandas.api.types import is_numeric_dtype

from cann_health.reporting.tables import formatted

SECTIONS = {
    "answer": "The answer",
    "data": "Data audit",
    "fit": "Fits and residuals",
    "coefficients": "Coefficients",
    "importance": "Importance",
    "curves": "Curves",
    "warnings": "Warnings",
    "repeat": "Repeating this run",
}
_MOST_ROWS = 200
_FOLDED_ABOVE = 24
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff; max-width: 62rem; margin: 2rem auto;
       padding: 0 1rem }
h1 { font-size: 1.6rem; margin: 0 } h2 { margin-top: 2.5rem; border-bottom: 2px solid #0072B2; font-size: 1.25rem }
h3, figcaption, summary { font-size: .95rem; font-weight: 600; margin: 1.4rem 0 .4rem } summary { cursor: pointer }
nav a { margin-right: 1rem; color: #0072B2; white-space: nowrap } .quiet { color: #555; margin: .2rem 0 .8rem }
#answer > p:first-of-type { font-size: 1.15rem; background: #eef5fa; padding: .8rem 1rem; border-radius: 4px }
.scroll { overflow-x: auto } table { border-collapse: collapse; font-size: .85rem; font-variant-numeric: tabular-nums }
th, td { padding: .2rem .6rem; text-align: left; border-bottom: 1px solid #e3e3e3 } td { white-space: nowrap }
th { border-bottom-color: #555; vertical-align: bottom } .number { text-align: right }
figure { margin: 0 } img { max-width: 100% } dt { font-weight: 600 } dd { margin: 0 0 .5rem; overflow-wrap: anywhere }
pre { background: #f5f5f5; padding: .8rem; overflow-x: auto }
"""


class Report:
    """Collects a run's results under fixed sections. Everything that it is given is escaped."""

    def __init__(self) -> None:
        self.source: str | None = None
        self.warnings: list[str] = []
        self._parts: dict[str, list[str]] = defaultdict(list)

    def add_text(self, section: str, text: str) -> None:
        self._add(section, f"<p>{escape(text)}</p>")

    def add_table(self, section: str, title: str, table: pd.DataFrame, file: str | None = None) -> None:
        kinds = [' class="number"' if is_numeric_dtype(kind) else "" for kind in table.dtypes]

        def row(tag: str, cells: Any) -> str:
            pairs = zip(kinds, cells, strict=True)
            return "<tr>" + "".join(f"<{tag}{kind}>{escape(str(cell))}</{tag}>" for kind, cell in pairs) + "</tr>"

        rows = "".join(row("td", cells) for cells in formatted(table.head(_MOST_ROWS)).to_numpy())
        body = f'<div class="scroll"><table>{row("th", table.columns)}{rows}</table></div>'
        if len(table) > _MOST_ROWS:
            where = f"; all are in {escape(file)}" if file else ""
            body += f'<p class="quiet">The first {_MOST_ROWS} of {len(table):,} rows{where}.</p>'
        if len(table) > _FOLDED_ABOVE and section in ("data", "fit"):
            self._add(section, f"<details><summary>{escape(title)}</summary>{body}</details>")
        else:
            self._add(section, f"<h3>{escape(title)}</h3>{body}")

    def add_figure(self, section: str, title: str, svg: bytes) -> None:
        image = f'<img alt="{escape(title)}" src="data:image/svg+xml;base64,{base64.b64encode(svg).decode()}">'
        self._add(section, f"<figure><figcaption>{escape(title)}</figcaption>{image}</figure>")

    @contextmanager
    def following_the_first(self) -> Iterator[None]:
        """What the block adds to the answer goes straight after its first paragraph, however late it was found."""
        answer = self._parts["answer"]
        later, answer[1:] = answer[1:], []
        yield
        answer += later

    def html(self, facts: Mapping[str, Any], config: str) -> str:
        warnings = "".join(f"<li>{escape(message)}</li>" for message in self.warnings)
        terms = "".join(f"<dt>{escape(key)}</dt><dd>{escape(str(value))}</dd>" for key, value in facts.items())
        parts = {
            **self._parts,
            "warnings": [f"<ul>{warnings}</ul>" if warnings else "<p>None.</p>"],
            "repeat": [f"<dl>{terms}</dl><details><summary>Config</summary><pre>{escape(config)}</pre></details>"],
        }
        present = {key: title for key, title in SECTIONS.items() if parts.get(key)}
        counts = {"warnings": f" ({len(self.warnings)})"}
        links = " ".join(f'<a href="#{key}">{title}{counts.get(key, "")}</a>' for key, title in present.items())
        body = "\n".join(
            f'<section id="{key}"><h2>{title}</h2>{"".join(parts[key])}</section>' for key, title in present.items()
        )
        source = escape(self.source or "")
        return (
            '<!doctype html><html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f"<title>cann_health report: {source}</title><style>{_STYLE}</style></head><body>"
            f'<h1>Multi-state health model report</h1><p class="quiet">{source}</p><nav>{links}</nav>\n{body}'
            "</body></html>"
        )

    def _add(self, section: str, html: str) -> None:
        if section not in SECTIONS:
            raise ValueError(f"The report has no section {section!r}; it has {list(SECTIONS)}.")
        self._parts[section].append(html)
