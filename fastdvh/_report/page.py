"""One description of a result, shown in the terminal, in a notebook or as an HTML page."""

import base64
import html
import io
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fastdvh._core.files import write_text
from fastdvh._core.text import printable
from fastdvh._core.version import __version__
from fastdvh._report.repeat import Call

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import Console

_TERMINAL_ROWS = 50
_PAGE_ROWS = 200
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 48rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .4rem }
h2 { font-size: 1.1rem; margin: 1.6rem 0 .4rem; break-after: avoid }
.finding { font-size: 1.12rem; border-left: 4px solid #0072b2; padding-left: .8rem }
table { border-collapse: collapse; margin: .6rem 0 1rem; font-variant-numeric: tabular-nums }
th, td { padding: .12rem .7rem; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #555 }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .7rem; font-size: .85rem }
tr, img, pre, li { break-inside: avoid }
footer { margin-top: 1.6rem; color: #555; font-size: .85rem }
@page { margin: 16mm }
@media print { body { font-size: 10pt; margin: 0; max-width: none } img { max-height: 11cm } }
"""


class Table(NamedTuple):
    """Cells as text. The columns in `words` are aligned left, and the rest right."""

    titles: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = ()

    def thinned(self, most: int) -> tuple[Sequence[Sequence[str]], list[str]]:
        """At most so many rows, and a note if that leaves some out."""
        stride = max(-(-len(self.rows) // most), 1)
        note = f"One threshold in {stride} is shown; --json and --out have all."
        return self.rows[::stride], [note] * (stride > 1)

    def html(self) -> str:
        """As HTML."""

        def line(cells: Sequence[str], tag: str) -> str:
            sides = ("left" if at in self.words else "right" for at in range(len(cells)))
            tagged = (
                _tag(tag, cell, f' style="text-align:{side}"')
                for cell, side in zip(cells, sides, strict=True)
            )
            return f"<tr>{''.join(tagged)}</tr>"

        rows, notes = self.thinned(_PAGE_ROWS)
        body = "\n".join(line(row, "td") for row in rows)
        table = f"<table><thead>{line(self.titles, 'th')}</thead><tbody>\n{body}</tbody></table>"
        return table + "".join(_tag("p", note) for note in notes)


@dataclass(frozen=True)
class Page:
    """What a result says. All of it is plain text, which each output escapes."""

    title: str
    finding: str
    limits: Sequence[str]
    tables: Sequence[Table]
    proofs: Sequence[str]
    checks: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    subject: str | None = None

    def print(self, console: "Console") -> None:
        """All but the proofs, for the terminal."""
        from rich import box, table, text

        def say(line: str) -> None:
            console.print(text.Text(printable(line)), soft_wrap=True)

        if self.limits:
            say(f"Limits{f' on {self.subject}' if self.subject else ''}: {', '.join(self.limits)}")
        for shown in self.tables:
            grid = table.Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
            for at, title in enumerate(shown.titles):
                side = "left" if at in shown.words else "right"
                grid.add_column(text.Text(printable(title)), justify=side, overflow="fold")  # type: ignore[arg-type]
            rows, notes = shown.thinned(_TERMINAL_ROWS)
            for row in rows:
                grid.add_row(*(text.Text(printable(cell)) for cell in row))
            console.print(grid)
            for note in notes:
                say(note)
        for line in (self.finding, *map(" ".join, self.checks), *self.notes):
            say(line)

    def fragment(self, png: bytes) -> str:
        """The finding, the plot, the tables and the limits, as HTML."""
        source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
        parts = [_tag("p", self.finding, ' class="finding"')]
        parts += [f"<p>{_tag('strong', answer)} {_text(why)}</p>" for answer, why in self.checks]
        parts.append(f'<img src="{source}" alt="{_text(self.title)}" style="max-width:100%">')
        parts += [table.html() for table in self.tables]
        if self.limits:
            parts += [_tag("h2", "Limits"), _tag("p", ", ".join(self.limits))]
        return "\n".join([*parts, *(_tag("p", note) for note in self.notes)])

    def document(self, png: bytes, command: str | None) -> str:
        """The whole page. It loads nothing and runs nothing."""
        parts = [
            '<!DOCTYPE html>\n<html lang="en"><head><meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"{_tag('title', self.title)}<style>{_STYLE}</style></head><body>",
            _tag("h1", self.title),
            self.fragment(png),
            _tag("h2", "How it was proven"),
            f"<ul>{''.join(_tag('li', proof) for proof in self.proofs)}</ul>",
        ]
        if command is not None:
            lines = "\n".join(map(_text, command.split("\n")))
            parts += [
                _tag("h2", "To repeat it"),
                _tag("p", "Run this in the folder that holds this page."),
                f'<pre id="command">{lines}</pre>',
            ]
        footer = f"fastdvh {__version__}. Research software, not a medical device."
        return "\n".join([*parts, _tag("footer", footer), "</body></html>\n"])


class Reported(ABC):
    """A result with a page."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """Its JSON document."""

    @abstractmethod
    def plot(self) -> "Figure":
        """Its figure."""

    @abstractmethod
    def _page(self) -> Page: ...

    def _repr_html_(self) -> str:
        png = io.BytesIO()
        self.plot().savefig(png, format="png", dpi=96)
        return f"<div>{self._page().fragment(png.getvalue())}</div>"

    def _write_page(self, stem: Path, call: Call | None) -> None:
        """Write the page, with the figure that has been saved beside it."""
        png = stem.with_suffix(".png").read_bytes()
        page = self._page().document(png, None if call is None else call.text(stem.parent))
        write_text(stem.with_suffix(".html"), page)


def _text(text: str) -> str:
    return html.escape(printable(text))


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{_text(text)}</{name}>"
