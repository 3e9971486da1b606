"""What every command does: print its result, also after Ctrl-C, and record how to repeat it."""

import json
import re
import shlex
from dataclasses import fields
from pathlib import Path
from typing import Any

from typer import Exit

from fastdvh._cli.flags import Flags, flag, flag_name
from fastdvh._core.cpus import require_address_space
from fastdvh._core.errors import InputError

INTERRUPTED = 130


class Command(Flags):
    """Its docstring is its help."""

    as_json: bool = flag(None, "Write one JSON document to standard output.", False)

    def run(self) -> Any:
        """Do the work, and return the result."""
        raise NotImplementedError

    def text(self, result: Any) -> None:
        """Print a result for a reader."""
        from rich.console import Console

        result._page().print(Console()) if hasattr(result, "_page") else print(result.summary())

    def finish(self, result: Any) -> bool | None:
        """Do what is left once the result is printed, and say whether the command failed."""

    def show(self, result: Any) -> None:
        """Print a result."""
        print(json.dumps(result.to_dict(), allow_nan=False)) if self.as_json else self.text(result)

    def main(self, name: str) -> None:
        """An error that carries a result, as Ctrl-C or a failed save does, still shows it."""
        if hasattr(self, "workers"):
            require_address_space()
        from fastdvh._report.repeat import COMMAND_LINE

        token = COMMAND_LINE.set(self.line(name))
        try:
            result = self.run()
        except (KeyboardInterrupt, InputError) as error:
            if hasattr(error, "result"):
                self.show(error.result)
            raise error if isinstance(error, InputError) else Exit(INTERRUPTED) from None
        finally:
            COMMAND_LINE.reset(token)
        self.show(result)
        raise Exit(bool(self.finish(result)))

    def line(self, name: str) -> str | None:
        """The command line for a report to quote, as it would be typed in the report's folder."""
        out, arguments, options = getattr(self, "out", None), [], []
        for one in fields(self):
            given = getattr(self, one.name)
            for value in [] if given == one.default else given if type(given) is list else [given]:
                text = str(value)
                if out and (isinstance(value, Path) or one.name == "organs"):
                    text = _seen_from(out, text, whole=one.name != "organs")
                if "argument" in one.metadata:
                    arguments.append(f"./{text}" if text.startswith("-") else text)
                else:
                    options += [flag_name(one.name), text][: 1 if value is True else 2]
        return shlex.join(["fastdvh", name, *arguments, *options])


class Saving(Command):
    """A command with a result to save."""

    out: Path | None = flag("DIR", "Save the result, its table, plot and report.")

    def finish(self, result: Any) -> bool | None:
        if self.out is not None:
            result.save(self.out)
        return False


class Sweeping(Saving):
    """A command that saves as it goes."""

    def finish(self, result: Any) -> bool:
        return any(point.status == "failed" for point in result.points)


def _seen_from(folder: Path, text: str, *, whole: bool) -> str:
    """A path, or the files in a value such as "heart.npz: @dvh.csv", relative to the result."""
    from fastdvh._core.files import relative

    if whole:
        return relative(text, folder)
    parts = re.split(r"(\s*:\s*@\s*|\s*:[^:\\/]*$)", text.strip())
    parts[::2] = [relative(part, folder) if Path(part).is_file() else part for part in parts[::2]]
    return "".join(parts)
