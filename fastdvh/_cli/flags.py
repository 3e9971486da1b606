"""Flags are the fields of a dataclass, each named as the Python argument that it sets.

Nothing heavy is imported by any command until it runs, so that --help stays quick.
"""

import inspect
import re
from collections.abc import Callable
from dataclasses import MISSING, Field, dataclass, field, fields
from functools import partial
from typing import Annotated, Any, TypeVar

from typer import Argument, Option

Result = TypeVar("Result")
REQUIRED = MISSING
_IRREGULAR = {
    **{f"{name}s": name for name in ("assignment", "budget", "check", "cvar", "formulation")},
    **{f"{name}s": name for name in ("limit", "mean_tail", "organ", "solver", "weight")},
    "as_json": "json",
    "plan": "reference_plan",
    "target_limits": "target_limit",
    "weights_file": "weights",
}


def flag_name(argument: str) -> str:
    """--max-dose for `max_dose`."""
    return "--" + _IRREGULAR.get(argument, argument).replace("_", "-")


def with_flags(message: object) -> str:
    """Messages name Python arguments, in backticks. This shows each as its flag."""
    return re.sub(r"`([a-z_]+)`", lambda found: flag_name(found[1]), str(message))


def flag(
    metavar: str | None,
    text: str,
    default: object = None,
    parse: Callable[[Any, str], object] | None = None,
    panel: str | None = None,
) -> Any:
    """An option. `parse` makes the Python argument from its text and its flag's name."""
    option = partial(Option, metavar=metavar, help=text, rich_help_panel=panel)
    return field(default=default, metadata={"option": option, "parse": parse})


def argument(metavar: str, text: str, default: object = REQUIRED) -> Any:
    """A positional argument."""
    return field(default=default, metadata={"argument": Argument(metavar=metavar, help=text)})


@dataclass
class Flags:
    """Some flags. A command inherits the groups that it takes."""

    def __init_subclass__(cls) -> None:
        dataclass(kw_only=True)(cls)

    def values(self, group: "type[Flags]") -> dict[str, Any]:
        """A group's flags that have a value, as Python arguments."""
        given = ((one, getattr(self, one.name)) for one in fields(group))
        return {
            one.name: (one.metadata.get("parse") or (lambda x, _: x))(value, flag_name(one.name))
            for one, value in given
            if value is not None
        }

    def call(self, function: Callable[..., Result], **instead: Any) -> Result:
        """Call a public function with each flag that it has an argument for."""
        taken = inspect.signature(function).parameters
        return function(
            **{k: v for k, v in self.values(type(self)).items() if k in taken} | instead
        )


def parameter(one: "Field[Any]") -> inspect.Parameter:
    """A flag as Typer wants it."""
    how = one.metadata.get("argument") or one.metadata["option"](flag_name(one.name))
    default = inspect.Parameter.empty if one.default is REQUIRED else one.default
    kind = inspect.Parameter.KEYWORD_ONLY
    return inspect.Parameter(one.name, kind, default=default, annotation=Annotated[one.type, how])
