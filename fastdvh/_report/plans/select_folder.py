"""The files of limits that were chosen for a patient: the new protocol, and two sweeps."""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from fastdvh._core.errors import InputError
from fastdvh._core.files import afterwards, locked, together
from fastdvh._io.protocol.writing import write_protocol
from fastdvh._io.protocol.written import Spelt, Written
from fastdvh._report.plans.select_data import SelectData
from fastdvh._report.plans.tighten import PROTOCOL_FILE, set_aside
from fastdvh._report.sweeps.result import SweepResult
from fastdvh._store.folder import claimed

_REMARK = "With limits that fastdvh chose for one patient. On another, they may leave no plan."
_GEOMETRY_FREE = "geometry-free"


def require_free(folder: Path) -> None:
    """Raise InputError unless all that a save would replace is from an earlier `select`."""
    own = set[str]()
    with suppress(OSError, ValueError, AttributeError):
        if json.loads((folder / "select.json").read_bytes()).get("sweep"):
            own |= {"sweep.json", f"{_GEOMETRY_FREE}/sweep.json"}
    with suppress(OSError):
        if _REMARK.encode() in (folder / PROTOCOL_FILE).read_bytes():
            own.add(PROTOCOL_FILE)
    names = "sweep.json", "audit.json", "batch.json", f"{_GEOMETRY_FREE}/sweep.json", PROTOCOL_FILE
    for name in names:
        if name not in own and (folder / name).exists():
            raise InputError(
                f"{folder} holds a {name} that select did not write; give another `out`"
            )


@contextmanager
def held_for_select(folder: Path) -> Iterator[None]:
    """Keep other runs out of a folder, and refuse it now if the save at the end would."""
    with locked(folder):
        require_free(folder)
        yield


@contextmanager
def saving_for_patient(folder: Path, result: SelectData, written: Written) -> Iterator[None]:
    """Write the sweeps and the protocol, together with whatever the block writes."""
    require_free(folder)
    plain = None if result.geometry_free is None else result.geometry_free._sweep
    with together():
        _save_sweep(folder, result.sweep)
        _save_sweep(folder / _GEOMETRY_FREE, plain)
        if result.weights is None:
            afterwards(partial(set_aside, folder / PROTOCOL_FILE, _REMARK))
        else:
            added = [*filter(None, [result.cap]), *result.limits]
            write_protocol(folder / PROTOCOL_FILE, _with_limits(written, added), _REMARK)
        yield


def _save_sweep(folder: Path, sweep: SweepResult | None) -> None:
    if sweep is None:  # An earlier run's would pass for this one's.
        for suffix in ("json", "csv", "png", "html"):
            afterwards(partial((folder / f"sweep.{suffix}").unlink, missing_ok=True))
        return
    # As a command's own file, it replaces an earlier sweep of other limits.
    with claimed(folder, replace(sweep._state.question, command="sweep")):
        sweep.save(folder)


def _with_limits(written: Written, texts: Sequence[str]) -> Written:
    """With these on the studied structure, which must be written after those that it is of."""
    studied, *others = written.entries
    studied = replace(studied, limits=(*studied.limits, *map(Spelt, texts)))
    sources = {studied.parent, *(sum(studied.recipe[:3], ()) if studied.recipe else ())}
    at = max((at for at, entry in enumerate(others, 1) if entry.name in sources), default=0)
    return replace(written, entries=(*others[:at], studied, *others[at:]))
