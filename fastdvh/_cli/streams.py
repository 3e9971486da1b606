"""Output that cannot fail on a character, whatever its code page."""

import codecs
import io
import sys

_HANDLER = "fastdvh.plain"
_PLAIN = {
    "≤": "<=",
    "≥": ">=",
    "−": "-",
    "–": "-",
    "×": "x",
    "±": "+-",
    "≈": "~",
    "…": "...",
    "→": "->",
    "∞": "inf",
    "²": "^2",
    "³": "^3",
    "\N{REPLACEMENT CHARACTER}": "?",
    "τ": "tau",
    "β": "beta",
    "μ": "mu",
    "α": "alpha",
    "γ": "gamma",
    "σ": "sigma",
}


def spell_out_missing_characters() -> None:
    """Windows gives a pipe or a file its local code page, which has no ≤ or τ."""
    codecs.register_error(_HANDLER, _spelt_out)
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors=_HANDLER)


def _spelt_out(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    # An escape keeps two names apart, which a question mark would not.
    missing = error.object[error.start : error.end]
    return "".join(_PLAIN.get(letter) or ascii(letter)[1:-1] for letter in missing), error.end
