"""PortPy's expressions for derived structures, as ``(PTV + 5) - PTV``.

``|`` and ``+`` unite, ``&`` intersects and ``-`` subtracts, from left to right. Before a whole
number of mm, or ``inf``, ``+`` grows and ``-`` shrinks.
"""

import re
from collections.abc import Callable
from typing import TypeAlias

from fastdvh._core.arrays import Bools
from fastdvh._core.errors import InputError
from fastdvh._core.text import quoted

_Tree: TypeAlias = "str | float | tuple[str, _Tree, _Tree]"
_TOKEN = re.compile(r"[^\W_][\w.$^-]*|\S")  # A hyphen with no space before it is part of a name.
_MOST_TOKENS = 200
_INFINITE_MM = 500.0


def checked_definition(text: str, place: str) -> str:
    """The text, if it is an expression."""
    try:
        _parsed(text)
    except ValueError:
        raise InputError(
            f"{place}: the structure_def {quoted(text)} is no expression such as (PTV + 5) - PTV"
        ) from None
    return text


def operands_of(text: str) -> tuple[str, ...]:
    """The structures that an expression names, each once."""
    return tuple(dict.fromkeys(leaf for leaf in _leaves(_parsed(text)) if isinstance(leaf, str)))


def has_margin(text: str) -> bool:
    """Whether an expression grows or shrinks anything."""
    return any(isinstance(leaf, float) for leaf in _leaves(_parsed(text)))


def evaluated(
    text: str, mask_of: Callable[[str], Bools], grown: Callable[[Bools, float], Bools]
) -> Bools:
    """An expression's mask. `grown` shrinks by a margin below 0."""

    def value(tree: _Tree) -> Bools:
        if not isinstance(tree, tuple):
            return mask_of(str(tree))
        sign, left, right = tree
        if isinstance(right, float):
            return grown(value(left), right if sign == "+" else -right) if right else value(left)
        one, other = value(left), value(right)
        return one & other if sign == "&" else one & ~other if sign == "-" else one | other

    return value(_parsed(text))


def _leaves(tree: _Tree) -> list[str | float]:
    return [*_leaves(tree[1]), *_leaves(tree[2])] if isinstance(tree, tuple) else [tree]


def _parsed(text: str) -> _Tree:
    tokens = ["", *_TOKEN.findall(text)[::-1]]

    def operand() -> _Tree:
        if (token := tokens.pop()) == "(":
            return expression(")")
        if not token[:1].isalnum():
            raise ValueError
        return _INFINITE_MM if token == "inf" else float(token) if token.isdecimal() else token

    def expression(end: str) -> _Tree:
        if isinstance(tree := operand(), float):
            raise ValueError
        while (sign := tokens.pop()) != end:
            if sign not in ("+", "-", "|", "&"):
                raise ValueError
            if isinstance(right := operand(), float) and (sign in "|&" or right > 1e4):
                raise ValueError
            tree = (sign, tree, right)
        return tree

    if len(tokens) > _MOST_TOKENS:
        raise ValueError
    return expression("")
