"""Writing a protocol as TOML."""

import json
import re
from collections.abc import Iterator
from pathlib import Path

from fastdvh._core.files import write_text
from fastdvh._io.protocol.tables import FORMAT_VERSION
from fastdvh._io.protocol.written import Entry, Written


def write_protocol(path: Path, protocol: Written, remark: str) -> None:
    """Write it under a remark. The rows of each part go in a file beside it."""
    lines = [
        *(f"# {line}" for line in remark.splitlines()),
        "",
        f"format_version = {FORMAT_VERSION}",
    ]
    lines += _numbers(protocol, "max_weight", "prescription")
    for number, entry in enumerate(protocol.entries):
        bare = re.fullmatch(r"[A-Za-z0-9_-]+", entry.name)
        lines += ["", f"[{entry.name if bare else _text(entry.name)}]"]
        lines += _numbers(entry, "prescription", "volume")
        if entry.parent is not None and entry.voxels is not None:
            file = f"{path.stem}-part{number}.txt"
            write_text(path.with_name(file), "".join(f"{row}\n" for row in entry.voxels.tolist()))
            lines += [f"of = {_text(entry.parent)}", f"voxels = {_text(file)}"]
        for key, spelt in (("limits", entry.limits), ("criteria", entry.criteria)):
            lines.append(f"{key} = [{', '.join(_text(one.text) for one in spelt)}]")
    write_text(path, "\n".join(lines) + "\n")


def _numbers(owner: Written | Entry, *keys: str) -> Iterator[str]:
    return (f"{key} = {value!r}" for key in keys if (value := getattr(owner, key)) is not None)


def _text(text: str) -> str:
    return json.dumps(text, ensure_ascii=False).replace("\x7f", "\\u007f")
