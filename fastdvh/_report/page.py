"""One description of a result, shown in the terminal, in a notebook or as an HTML page."""

import base64
import html
import io
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from fastdvh._core.files import atomic_path, write_text
from fastdvh._core.text import printable
from fastdvh._core.version import __version__
from fastdvh._report.repeat import Call

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from rich.console import Console

_TERMINAL_ROWS = 50
_PAGE_ROWS = 200
_UNBROKEN = 16  # letters of a cell
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem; margin-bottom: .4rem }
h2 { font-size: 1.1rem; margin: 1.6rem 0 .4rem; break-after: avoid }
h3 { font-size: 1rem; margin: 1.4rem 0 .2rem; break-after: avoid }
h3 + p { margin: 0; break-after: avoid }
.finding { font-size: 1.12rem; border-left: 4px solid #0072b2; padding-left: .8rem }
table { border-collapse: collapse; margin: .6rem 0 1rem; font-variant-numeric: tabular-nums }
th, td { padding: .12rem .55rem; border-bottom: 1px solid #ddd }
th { border-bottom: 2px solid #555 }
pre { white-space: pre-wrap; background: #f4f4f4; padding: .7rem; font-size: .85rem }
tr, img, pre, li { break-inside: avoid }
footer { margin-top: 1.6rem; color: #555; font-size: .85rem }
@page { margin: 16mm }
@media print { body { font-size: 10pt; margin: 0; max-width: none } img { max-height: 22cm } }
"""
# The cells that carry a verdict: their colour in a terminal, and their ink and ground on a page.
_GOOD, _BAD = ("green", "#00573f", "#d9f2e8"), ("red", "#8f2d00", "#fde1d3")
_FAIR = "yellow", "#5f4500", "#fdf0c4"
_VERDICTS = {
    "guaranteed": _GOOD,
    "met": _GOOD,
    "can be violated": _BAD,
    "missed": _BAD,
    "undecided": _FAIR,
    "acceptable": _FAIR,
}


class Table(NamedTuple):
    """Cells as text. The columns in `words` are aligned left, and the rest right.

    The column `verdicts` is coloured. A narrow terminal leaves out the `spare` columns, in turn.
    Only a table that `can_thin` has rows left out. `links` has a section's anchor by row.
    """

    titles: Sequence[str]
    rows: Sequence[Sequence[str]]
    words: Sequence[int] = ()
    verdicts: int | None = None
    spare: Sequence[int] = ()
    can_thin: bool = False
    links: Mapping[int, str] = {}

    def thinned(self, most: int) -> tuple[Sequence[Sequence[str]], list[str]]:
        """At most so many rows, and a note if that leaves some out."""
        stride = max(-(-len(self.rows) // most), 1) if self.can_thin else 1
        note = f"One threshold in {stride} is shown; --json and --out have all."
        return self.rows[::stride], [note] * (stride > 1)

    def print(self, console: "Console") -> None:
        """For the terminal."""
        from rich import box, cells, table, text

        rows, notes = self.thinned(_TERMINAL_ROWS)
        columns = zip(self.titles, *rows, strict=True)
        widths = {at: max(map(cells.cell_len, column)) + 2 for at, column in enumerate(columns)}
        for at in self.spare:
            if sum(widths.values()) - 2 > console.width:
                del widths[at]
        grid = table.Table(
            box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True, show_edge=False
        )
        for at in widths:
            side = "left" if at in self.words else "right"
            grid.add_column(text.Text(printable(self.titles[at])), justify=side, overflow="fold")  # type: ignore[arg-type]
        for row in rows:
            grid.add_row(
                *(text.Text(printable(row[at]), self._colours(row, at)[0]) for at in widths)
            )
        console.print(grid, "", *map(text.Text, notes), sep="\n")

    def html(self) -> str:
        """As HTML."""

        def cell(tag: str, row: Sequence[str], at: int, link: str | None = None) -> str:
            style, inner = f"text-align:{'left' if at in self.words else 'right'}", _text(row[at])
            style += ";white-space:nowrap" * (len(row[at]) <= _UNBROKEN)
            _, ink, ground = self._colours(row, at)
            if ink:
                style += f";color:{ink};background:{ground};font-weight:600"
                inner = f'<a href="#{link}" style="color:inherit">{inner}</a>' if link else inner
            return f'<{tag} style="{style}">{inner}</{tag}>'

        def line(tag: str, row: Sequence[str], link: str | None = None) -> str:
            return f"<tr>{''.join(cell(tag, row, at, link) for at in range(len(row)))}</tr>"

        rows, notes = self.thinned(_PAGE_ROWS)
        body = "\n".join(line("td", row, self.links.get(at)) for at, row in enumerate(rows))
        table = f"<table><thead>{line('th', self.titles)}</thead><tbody>\n{body}</tbody></table>"
        return table + "".join(_tag("p", note) for note in notes)

    def _colours(self, row: Sequence[str], at: int) -> tuple[str, str, str]:
        return _VERDICTS.get(row[at] if at == self.verdicts else "", ("", "", ""))


class Section(NamedTuple):
    """A heading, its text and its picture. One with an `anchor` belongs under the one before."""

    title: str
    text: str
    png: bytes | None = None
    anchor: str | None = None

    def html(self) -> Iterator[str]:
        """As HTML."""
        if self.anchor:
            yield _tag("h3", self.title, f' id="{self.anchor}"')
        elif self.title:
            yield _tag("h2", self.title)
        if self.text:
            yield _tag("p", self.text)
        if self.png is not None:
            yield _image(self.png, self.title or "Fluence maps")


@dataclass(frozen=True)
class Page:
    """What a result says. All of it is plain text, which each output escapes.

    A `protocol` has limits by structure. With `sections`, the tables come first, and the sections
    show the result's figure. A terminal shows no sections.
    """

    title: str
    finding: str
    limits: Sequence[str]
    tables: Sequence[Table]
    proofs: Sequence[str]
    checks: Sequence[tuple[str, str]] = ()
    notes: Sequence[str] = ()
    subject: str | None = None
    protocol: Mapping[str, Sequence[str]] = field(default_factory=dict)
    sections: Sequence[Section] = ()

    def print(self, console: "Console") -> None:
        """All but the proofs, for the terminal."""
        from rich import text

        def say(line: str) -> None:
            console.print(text.Text(printable(line)), soft_wrap=True)

        if self.limits:
            say(f"Limits{f' on {self.subject}' if self.subject else ''}: {', '.join(self.limits)}")
            say("")
        for table in (*self._limit_tables(), *self.tables):
            table.print(console)
        for line in (self.finding, *map(" ".join, self.checks), *self.notes):
            say(line)

    def fragment(self, png: bytes) -> str:
        """The finding, the plot, the tables and the limits, as HTML."""
        parts = [_tag("p", self.finding, ' class="finding"')]
        parts += [f"<p>{_tag('strong', answer)} {_text(why)}</p>" for answer, why in self.checks]
        tables, notes = [x.html() for x in self.tables], [_tag("p", x) for x in self.notes]
        limits = [_tag("p", ", ".join(self.limits))] * bool(self.limits)
        limits += [table.html() for table in self._limit_tables()]
        limits = [_tag("h2", "Limits"), *limits] if limits else []
        if self.sections:
            sections = (part for section in self.sections for part in section.html())
            return "\n".join([*parts, *tables, *notes, *sections, *limits])
        return "\n".join([*parts, _image(png, self.title), *tables, *limits, *notes])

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

    def _limit_tables(self) -> list[Table]:
        rows = [[name, ", ".join(limits)] for name, limits in self.protocol.items()]
        return [Table(["Structure", "Limits"], rows, (0, 1))] * bool(rows)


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

    def summary(self) -> str:
        """The finding, in words."""
        return self._page().finding

    def _illustrated(self, png: bytes) -> Page:
        """The page with any sections, which take time to draw. `png` is its figure."""
        return self._page()

    def _repr_html_(self) -> str:
        png = png_of(self.plot(), dpi=96)
        return f"<div>{self._illustrated(png).fragment(png)}</div>"

    def _write_page(self, stem: Path, call: Call | None) -> None:
        """Write the figure, and the page that shows it."""
        png = png_of(self.plot(), dpi=150)
        with atomic_path(stem.with_suffix(".png")) as scratch:
            scratch.write_bytes(png)
        command = None if call is None else call.text(stem.parent)
        write_text(stem.with_suffix(".html"), self._illustrated(png).document(png, command))


def png_of(figure: "Figure", dpi: int) -> bytes:
    """A figure as a picture for a page."""
    png = io.BytesIO()
    figure.savefig(png, format="png", dpi=dpi)
    return png.getvalue()


def _image(png: bytes, title: str) -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img src="{source}" alt="{_text(title)}" style="max-width:100%">'


def _text(text: str) -> str:
    return html.escape(printable(text))


def _tag(name: str, text: str, attributes: str = "") -> str:
    return f"<{name}{attributes}>{_text(text)}</{name}>"
