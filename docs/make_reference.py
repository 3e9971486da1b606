"""Write docs/reference.md from the docstrings: ``python docs/make_reference.py``.

A function describes its arguments under ``Args:``. The sentence "The other arguments are `sweep`'s"
takes the rest from the functions that it names. An argument with no description is an error.
"""

import dataclasses
import inspect
import re
from functools import cached_property
from pathlib import Path

import fastdvh
import fastdvh.blocks

PAGE = Path(__file__).with_name("reference.md")
MODULES = (fastdvh, fastdvh.blocks)
PUBLIC = {
    name: getattr(module, name)
    for module in MODULES
    for name in module.__all__
    if not name.startswith("_")
}
# Only fastdvh builds these, and formulations.md lists the parts that a formulation may use.
WITHOUT_MEMBERS = ("Problem",)
HEAD = """# Reference

Every public function and class, made from the docstrings by `python docs/make_reference.py`.
Edit those, and not this page. The [API page](api.md) is the overview."""
_ARGS = re.compile(r"^Args:\n((?: {4}.*\n?)+)", re.M)
_OTHERS = re.compile(r"The\s+other\s+arguments\s+are\s([^.]*)\.")


def own_descriptions(function):
    """What a function's own ``Args:`` says, by argument."""
    section = _ARGS.search(inspect.getdoc(function))
    entries = re.findall(r"^ {4}(\w+): (.*(?:\n {8}.*)*)", section[1] if section else "", re.M)
    return {name: " ".join(text.split()) for name, text in entries}


def descriptions(function):
    """A description of each of its arguments, in their order."""
    known, names = own_descriptions(function), inspect.signature(function).parameters
    if strays := known.keys() - names.keys():
        raise ValueError(f"{function.__name__} has no argument {', '.join(sorted(strays))}")
    for sentence in _OTHERS.findall(inspect.getdoc(function)):
        for other in re.findall(r"`(\w+)`", sentence):
            known = descriptions(PUBLIC[other]) | known
    if missing := [name for name in names if name not in known]:
        raise ValueError(f"{function.__name__} does not describe {', '.join(missing)}")
    return known


def _markdown(text):
    return text.replace("``", "`")


def _table(header, rows):
    cells = [header, ["---"] * len(header), *rows]
    lines = (" | ".join(_markdown(cell).replace("|", r"\|") for cell in row) for row in cells)
    return "\n".join(f"| {line} |" for line in lines)


def _text_of(thing):
    """Its prose, and its examples."""
    prose, mark, examples = inspect.getdoc(thing).partition(">>>")
    prose = _markdown(_ARGS.sub("", prose)).strip()
    return prose, f"```pycon\n{mark}{examples}\n```" if mark else ""


def _call(name, function):
    """How it is called, with no types."""
    parameters = inspect.signature(function).parameters.values()
    bare = [p.replace(annotation=p.empty) for p in parameters if p.name not in ("self", "cls")]
    return f"`{name}{inspect.Signature(bare)}`"


def _function(function):
    prose, examples = _text_of(function)
    known, rows = descriptions(function), []
    for one in inspect.signature(function).parameters.values():
        rest = one.kind is one.VAR_KEYWORD
        default = "required" if one.default is one.empty else f"`{one.default!r}`"
        rows.append([f"`{'**' * rest}{one.name}`", "" if rest else default, known[one.name]])
    return [prose, _table(["Argument", "Default", "Meaning"], rows), examples]


def _members(kind):
    for name in dir(kind):
        member = inspect.getattr_static(kind, name)
        is_value = isinstance(member, property | cached_property)
        if not name.startswith("_") and (is_value or inspect.isfunction(member)):
            text = " ".join((inspect.getdoc(member) or "").split("\n\n")[0].split())
            yield [f"`{name}`" if is_value else _call(name, member), text]


def _class(kind):
    prose, examples = _text_of(kind)
    if kind.__name__ in WITHOUT_MEMBERS or issubclass(kind, BaseException):
        return [prose, examples]
    fields = list(getattr(kind, "_fields", ()))
    if dataclasses.is_dataclass(kind):
        fields = [one.name for one in dataclasses.fields(kind) if not one.name.startswith("_")]
    head = ""
    if fields:
        head = f"Fields: {', '.join(f'`{name}`' for name in fields)}."
    elif inspect.isfunction(kind.__init__):
        head = _call(kind.__name__, kind.__init__)
    members = list(_members(kind))
    return [prose, head, _table(["Member", "Meaning"], members) if members else "", examples]


def page():
    """The whole reference."""
    parts = [HEAD]
    for module in MODULES:
        parts.append(f"## `{module.__name__}`")
        names = PUBLIC.keys() & module.__all__
        for name in sorted(names, key=lambda name: (inspect.isclass(PUBLIC[name]), name)):
            describe = _class if inspect.isclass(PUBLIC[name]) else _function
            parts += [f"### `{name}`", *describe(PUBLIC[name])]
    return "\n\n".join(filter(None, parts)) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8", newline="\n")
