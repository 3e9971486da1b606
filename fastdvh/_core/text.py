"""Names come from files, so each output must show them as text and never act on them."""

import unicodedata

_FORMULA_STARTS = ("=", "+", "-", "@", "\uff1d", "\uff0b", "\uff0d", "\uff20")
# Controls, direction marks, lone surrogates, and line and paragraph breaks.
_UNSEEN = frozenset({"Cc", "Cf", "Cs", "Zl", "Zp"})


def printable(text: str) -> str:
    """`text` on one line with no control characters, for messages and plain `print`."""
    return "".join(
        "\N{REPLACEMENT CHARACTER}" if unicodedata.category(letter) in _UNSEEN else letter
        for letter in text
    )


def quoted(text: str, longest: int = 64) -> str:
    """`text` in quotes and cut to length, for messages."""
    return f"'{printable(text[:longest])}{'...' if len(text) > longest else ''}'"


def for_csv(text: str) -> str:
    """`text` as a cell that no spreadsheet takes for a formula. Quoting is the CSV writer's job."""
    cell = printable(text)
    return f"'{cell}" if cell.lstrip().startswith(_FORMULA_STARTS) else cell


def for_plot(text: str) -> str:
    """`text` as a Matplotlib label that is not read as mathtext."""
    return printable(text).replace("$", r"\$")
