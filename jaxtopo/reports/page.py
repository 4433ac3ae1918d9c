"""One HTML file that needs no other. Whatever text is given to a `Page` stays text."""

import base64
import gzip
import hashlib
import json
from collections.abc import Iterable, Sequence
from html import escape
from importlib.metadata import version
from importlib.resources import files
from pathlib import Path
from typing import Any, NamedTuple

from plotly.graph_objects import Figure
from plotly.offline import get_plotlyjs

from jaxtopo.io.output import PAGE_MARK, is_page, own_file
from jaxtopo.support.text import printable


class Finding(NamedTuple):
    """One thing to tell.

    Attributes:
        kind: `"differs"`, `"doubt"` or `"misfit"`, for its colour.
        headline: What was found.
        details: Further sentences.
        names: The lines or buses that the map should go to.
        figure: Its evidence.
        caption: How to read that.
    """

    kind: str
    headline: str
    details: str = ""
    names: tuple[str, ...] = ()
    figure: Figure | None = None
    caption: str = ""


def text(value: object) -> str:
    """Any value, made safe for HTML and for Plotly's labels, which also have tags."""
    return escape(printable(str(value)), quote=False)


class Page:
    """Sections, in the order in which they are added."""

    def __init__(self, title: str, lead: str) -> None:
        self._title, self._parts = title, [f'<h1>{text(title)}</h1><p class="lead">{text(lead)}</p>']
        self._data: dict[str, Any] = {"figures": [], "targets": [], "places": []}

    def heading(self, words: str) -> None:
        """Start a section."""
        self._parts.append(f"<h2>{text(words)}</h2>")

    def paragraph(self, words: str) -> None:
        """Plain sentences."""
        self._parts.append(f"<p>{text(words)}</p>")

    def items(self, entries: Iterable[str]) -> None:
        """A list."""
        self._parts.append("<ul>" + "".join(f"<li>{text(entry)}</li>" for entry in entries) + "</ul>")

    def table(self, headers: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
        """Without headers, the first column holds them."""
        head = "".join(f"<th>{text(header)}</th>" for header in headers)
        body = "".join("<tr>" + "".join(f"<td>{text(cell)}</td>" for cell in row) + "</tr>" for row in rows)
        kind = "rows" if headers else "facts"
        self._parts.append(f'<div class="{kind}"><table><thead><tr>{head}</tr></thead>{body}</table></div>')

    def figure(self, figure: Figure, caption: str) -> None:
        """A chart across the page."""
        self._parts.append(self._figure(figure, caption))

    def summary(self, findings: Sequence[Finding]) -> None:
        """The findings in words, each with a way to its place and its evidence."""
        entries = []
        for number, finding in enumerate(findings):
            links = [self._locator(finding.names)] if finding.names else []
            links += [f'<a href="#evidence-{number}">Evidence</a>'] if finding.figure is not None else []
            words = f"<strong>{text(finding.headline)}</strong> {text(finding.details)}"
            entries.append(f'<li class="{finding.kind}">{words} {" ".join(links)}</li>')
        self._parts.append(f'<ol class="findings">{"".join(entries)}</ol>')

    def evidence(self, findings: Sequence[Finding]) -> None:
        """A section with the figures of the same findings."""
        shown = [(number, one) for number, one in enumerate(findings) if one.figure is not None]
        if shown:
            self.heading("Evidence")
        for number, finding in shown:
            self._parts.append(f'<h3 id="evidence-{number}">{number + 1}. {text(finding.headline)}</h3>')
            self.figure(finding.figure, finding.caption)

    def map(self, figure: Figure, places: Iterable[tuple[str, str, float, float]], caption: str) -> None:
        """A section with a map, and a search among `places`: a kind, a name, x and y."""
        self.heading("Map")
        self._data["places"] = [
            (kind, printable(name), round(x, 5), round(y, 5)) for kind, name, x, y in places
        ]
        self._parts.append(
            '<form id="search" role="search"><input type="search" aria-label="Name of a line, bus or meter" '
            'placeholder="Find a line, bus or meter"> <button>Find</button> '
            '<button type="reset">Whole grid</button> <output></output></form>'
        )
        self._parts.append(self._figure(figure, caption, ' id="map"'))

    def networks(
        self,
        headers: Sequence[str],
        rows: Iterable[tuple[int, Sequence[object], str]],
        sections: Sequence[str],
        hint: str,
    ) -> None:
        """A table to sort and search. A row has its place in `sections`, its cells, and search words."""
        self._data["sections"] = sections
        head = "".join(f"<th><button>{text(header)}</button></th>" for header in headers)
        body = []
        for number, (name, *cells), words in rows:
            first = f'<a href="#network-{number}">{text(name)}</a>' if sections[number] else text(name)
            rest = "".join(f"<td>{text(cell)}</td>" for cell in cells)
            body.append(f'<tr data-words="{escape(printable(words))}"><td>{first}</td>{rest}</tr>')
        self._parts += [
            '<p><input id="filter" type="search" aria-label="Find a network" '
            f'placeholder="{escape(hint)}"> <output id="shown"></output></p>',
            f'<div class="rows" id="networks"><table><thead><tr>{head}</tr></thead>',
            f"<tbody>{''.join(body)}</tbody></table></div>",
            '<article id="network" hidden></article>',
        ]

    def section(self) -> str:
        """This page as `networks` takes it: compressed, so that a thousand fit in one file."""
        content = json.dumps(self._data | {"html": "".join(self._parts)}, separators=(",", ":"))
        return base64.b64encode(gzip.compress(content.encode(), mtime=0)).decode()

    def basis(self, inputs: Iterable[tuple[str, str]], assumed: Iterable[str]) -> None:
        """The closing section."""
        self.heading("How the files were read")
        self.table((), inputs)
        self.heading("What was assumed")
        self.items(assumed)

    def write(self, path: str | Path) -> None:
        """Whole or not at all. The page may run its own two scripts, and load nothing."""
        style, own = (files(__package__).joinpath(f"page.{end}").read_text("utf-8") for end in ("css", "js"))
        scripts = get_plotlyjs(), own
        digests = (base64.b64encode(hashlib.sha256(one.encode()).digest()).decode() for one in scripts)
        allowed = " ".join(f"'sha256-{digest}'" for digest in digests)
        policy = f"default-src 'none'; script-src {allowed}; style-src 'unsafe-inline'; img-src data: blob:"
        data = json.dumps(self._data, separators=(",", ":")).replace("<", "\\u003c")
        page = [
            '<!DOCTYPE html><html lang="en"><head><meta charset="utf-8">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">',
            f"<title>{text(self._title)}</title><style>{style}</style></head><body><main>",
            *self._parts,
            "<noscript>The charts need JavaScript: save this file, and open it in a browser.</noscript>",
            f"{PAGE_MARK}{version('jaxtopo')}. Charts by Plotly.</footer></main>",
            f'<script type="application/json" id="data">{data}</script>',
            *(f"<script>{script}</script>" for script in scripts),
            "</body></html>",
        ]
        with own_file(path, is_page) as temporary:
            temporary.write_bytes("\n".join(page).encode())

    def _figure(self, figure: Figure, caption: str, attributes: str = "") -> str:
        self._data["figures"].append(json.loads(figure.to_json()))
        size = f'style="height:{figure.layout.height}px"'
        chart = f'<div class="chart" data-figure="{len(self._data["figures"]) - 1}" {size}{attributes}></div>'
        return f"<figure>{chart}<figcaption>{text(caption)}</figcaption></figure>"

    def _locator(self, names: Sequence[str]) -> str:
        self._data["targets"].append([printable(name) for name in names])
        return f'<a href="#search" data-target="{len(self._data["targets"]) - 1}">Show on the map</a>'
