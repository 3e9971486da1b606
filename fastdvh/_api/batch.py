"""A cohort study: many sweeps or audits in one resumable run."""

import json
import sys
import time
import warnings
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, suppress
from dataclasses import replace
from pathlib import Path
from threading import Event
from typing import Any

from fastdvh._api.audit import audit
from fastdvh._api.cases import CaseFile
from fastdvh._api.inputs import PathLike
from fastdvh._api.running import ProgressLike
from fastdvh._api.sources import as_source
from fastdvh._api.study import StudyCase, read_study
from fastdvh._api.study_keys import DVH_KEYS, is_audit
from fastdvh._api.sweep import sweep
from fastdvh._core.errors import FastDVHError, FastDVHWarning, InputError
from fastdvh._core.files import locked, remove_partial_files, write_text
from fastdvh._core.points import reference_from_points
from fastdvh._core.run_options import RunOptions
from fastdvh._core.text import printable
from fastdvh._io.matrix_file import MATRIX_KEYS
from fastdvh._io.protocol.tables import as_keys
from fastdvh._io.references import read_reference
from fastdvh._report.audits.result import AuditResult
from fastdvh._report.batches.case import BatchCase, findings_of
from fastdvh._report.batches.result import (
    FORMAT_VERSION,
    SWEEPS_VERSION,
    BatchInterrupted,
    BatchResult,
)
from fastdvh._report.sweeps.result import SweepResult
from fastdvh._report.sweeps.run import SweepInterrupted
from fastdvh._store.saved import RESULTS
from fastdvh._sweep.cluster import Cluster, connected

_FINISHED = "case.json"
_SAVE_EVERY = 60.0
_POLL = 0.1
_TABLES_KEPT = (
    "the tables in {} were left as they are, since they hold results of cases that have changed "
    "and were not run again. Give another `out` for the changed study"
)


def batch(
    study: PathLike,
    *,
    out: PathLike | None = None,
    time_limit: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    progress: bool = False,
) -> BatchResult:
    """Sweep every patient × structure × limit set of a TOML study file.

    A study with a `protocol` and no structure audits each patient instead, into one table of
    patients by criteria.

    A case that finished earlier with the same keys and files is not run again. A bad case is in the
    result with its `error`, and the rest go on. Ctrl-C raises `BatchInterrupted`, whose `result`
    holds the cases so far.

    Args:
        study: The study's file.
        out: The folder for the table, the cohort's plot and each case's own result. By default,
            ``NAME-out`` beside ``NAME.toml``.
        time_limit: Seconds for each case, in place of the study's.
        workers: Workers for each case, in place of the study's.
        scheduler: The address of a Dask scheduler. Cases then run side by side, on one worker each
            by default.
        progress: Whether to report each case as it ends.
    """
    path = Path(study)
    RunOptions(RunOptions.time_limit if time_limit is None else time_limit, workers=workers)
    given = {"time_limit": time_limit, "workers": workers}
    given = {key: value for key, value in given.items() if value is not None}
    cases = [replace(case, keys=case.keys | given) for case in read_study(path)]
    folder = path.with_name(f"{path.stem}-out") if out is None else Path(out)
    with ExitStack() as stack:
        cluster = None if scheduler is None else stack.enter_context(connected(scheduler))
        stack.enter_context(locked(folder))
        _refuse_another_study(folder, cases)
        remove_partial_files(folder)
        run = _Run(cases, folder, scheduler, aloud=progress)
        try:
            if cluster is None:
                run.one_by_one()
            else:
                run.side_by_side(cluster)
        except KeyboardInterrupt:
            run.stopping.set()
        if run.would_lose_results:
            warnings.warn(_TABLES_KEPT.format(folder), FastDVHWarning, stacklevel=2)
        else:
            run.result.save(folder)
    if run.stopping.is_set():
        raise BatchInterrupted(run.result)
    return run.result


class _Run:
    """The state of every case, in the study's order."""

    def __init__(
        self, cases: list[StudyCase], folder: Path, scheduler: str | None, *, aloud: bool
    ) -> None:
        self._cases, self._folder, self._scheduler, self._aloud = cases, folder, scheduler, aloud
        self.stopping = Event()
        self._states = [self._earlier_state(case) for case in cases]
        self._waiting = [at for at, state in enumerate(self._states) if state.status != "done"]
        self._ended = len(cases) - len(self._waiting)
        if self._ended:
            self._say(f"Resuming {folder}: {self._ended} of {len(cases)} cases are done.")
        self._save_tables()  # A full disk shows now.

    @property
    def result(self) -> BatchResult:
        return BatchResult(tuple(self._states), self._folder)

    @property
    def would_lose_results(self) -> bool:
        """Whether some case that once finished here has no result now."""
        pairs = zip(self._cases, self._states, strict=True)
        empty = (case for case, state in pairs if not (state.criteria or state.points))
        return any((self._folder / case.folder / _FINISHED).exists() for case in empty)

    def one_by_one(self) -> None:
        for at in self._waiting:
            if self.stopping.is_set():
                return
            self._record(at, self._run(self._cases[at], self._aloud))

    def side_by_side(self, cluster: Cluster) -> None:
        """Start a case whenever its workers are free, so that none waits on its own time."""

        def watch(_: object) -> None:
            if self.stopping.is_set():
                raise KeyboardInterrupt

        running: dict[Future[BatchCase], tuple[int, int]] = {}  # its place, and its workers
        waiting = self._waiting[::-1]
        if waiting and not cluster.size:
            self._say("The cluster has no worker yet; waiting for one.")
        with ThreadPoolExecutor(max(len(waiting), 1), "fastdvh-case") as threads:
            while running or (waiting and not self.stopping.is_set()):
                try:
                    free = cluster.size - sum(taken for _, taken in running.values())
                    if waiting and (free > 0 or cluster.lost) and not self.stopping.is_set():
                        case = self._cases[waiting[-1]]
                        keys = {"workers": 1} | case.keys
                        wanted = keys["workers"] if isinstance(keys["workers"], int) else 1
                        if wanted <= free or not running:
                            future = threads.submit(self._run, replace(case, keys=keys), watch)
                            running[future] = waiting.pop(), wanted
                            continue
                    if not running:
                        time.sleep(_POLL)
                    for future in wait(running, _POLL, "FIRST_COMPLETED").done:
                        self._record(running.pop(future)[0], future.result())
                except KeyboardInterrupt:
                    self.stopping.set()

    def _run(self, case: StudyCase, progress: ProgressLike) -> BatchCase:
        folder, state = self._folder / case.folder, _pending(case)
        try:
            fingerprint = case.fingerprint()
            result = _run_case(case, scheduler=self._scheduler, out=folder, progress=progress)
            state = replace(state, status="done", **findings_of(result))
            if any(point.status == "failed" for point in result.points):
                return replace(state, status="error", error="some thresholds kept failing")
            version = FORMAT_VERSION if is_audit(case.keys) else SWEEPS_VERSION
            finished = {"format_version": version, "fingerprint": fingerprint}
            write_text(folder / _FINISHED, json.dumps(finished | findings_of(result)))
        except SweepInterrupted as cut:
            self.stopping.set()
            return replace(state, status="interrupted", **findings_of(cut.result))
        except KeyboardInterrupt:
            self.stopping.set()
        except FastDVHError as error:
            return replace(state, status="error", error=as_keys(error))
        except Exception as error:  # Whatever one case does, the rest go on.
            return replace(state, status="error", error=f"{type(error).__name__}: {error}")
        return state

    def _earlier_state(self, case: StudyCase) -> BatchCase:
        state, folder = _pending(case), self._folder / case.folder
        with suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads((folder / _FINISHED).read_text(encoding="utf-8"))
            readable = saved["format_version"] in (SWEEPS_VERSION, FORMAT_VERSION) and any(
                (folder / name).exists() for name in RESULTS
            )
            if readable and saved["fingerprint"] == case.fingerprint():
                done = replace(state, status="done", unit=saved["unit"])
                if is_audit(case.keys):
                    return replace(done, criteria=tuple(saved["criteria"]))
                return replace(done, points=tuple(saved["points"]))
        return state

    def _record(self, at: int, state: BatchCase) -> None:
        self._states[at] = state
        self._ended += 1
        self._say(f"[{self._ended}/{len(self._cases)}] {state.summary()}")
        if time.monotonic() > self._save_due:
            with suppress(InputError):  # Each case has its own folder, and the last save reports.
                self._save_tables()

    def _save_tables(self) -> None:
        self._save_due = time.monotonic() + _SAVE_EVERY
        if not self.would_lose_results:
            self.result.save_tables(self._folder)

    def _say(self, text: str) -> None:
        if self._aloud:
            print(printable(text), file=sys.stderr, flush=True)


def _pending(case: StudyCase) -> BatchCase:
    labels = case.patient, case.structure, case.limit_set, case.folder.as_posix()
    return BatchCase(*labels, criteria=() if is_audit(case.keys) else None)


def _run_case(case: StudyCase, **running: Any) -> SweepResult | AuditResult:
    keys = dict(case.keys)
    if "matrix" not in keys:
        raise InputError("the study gives this case no matrix")
    of_matrix = {key: keys.pop(key) for key in MATRIX_KEYS if key in keys}
    if "protocol" not in keys:
        return _sweep_organ(keys, of_matrix, running)
    whole = CaseFile(keys.pop("matrix"), of_matrix)
    if not is_audit(keys):
        return sweep(whole, **keys, **running)
    keys = {key: value for key, value in keys.items() if key not in ("structure", "reading")}
    return audit(whole, **keys, **running)


def _sweep_organ(
    keys: dict[str, Any], of_matrix: dict[str, Any], running: dict[str, Any]
) -> SweepResult:
    of_dvh = {key.removeprefix("reference_"): keys.pop(key) for key in DVH_KEYS if key in keys}
    keys["prescription"] = of_dvh.get("prescription")  # Typed limits need it too.
    if "reference" in keys and "points" in keys:
        raise InputError("give either reference or points, not both")
    file, structure = keys.pop("matrix"), keys.pop("structure", None) or None
    in_reference = keys.pop("reference_structure", structure) or None
    reference: Any = None
    if "reference" in keys:
        reference = read_reference(keys.pop("reference"), structure=in_reference, **of_dvh)
    elif "points" in keys:
        units = {key: keys.get(key) for key in ("prescription", "volume")}
        reference = reference_from_points(keys.pop("points"), **units)
    organ = as_source(file, structure, **of_matrix)
    if "target" in keys or "target_structure" in keys:
        name = keys.pop("target_structure", None)
        keys["target"] = as_source(keys.get("target", file), name, **of_matrix)
    return sweep(organ, reference, **keys, **running)


def _refuse_another_study(folder: Path, cases: list[StudyCase]) -> None:
    """A study may grow or shrink, but a folder that shares no case with it is another's."""
    other = any((folder / name).exists() for name in RESULTS)
    if (folder / "batch.json").exists():
        other = True
        with suppress(OSError, ValueError, LookupError, TypeError):
            saved = json.loads((folder / "batch.json").read_text(encoding="utf-8"))
            if saved["format_version"] <= FORMAT_VERSION:
                ran = {c["folder"] for c in saved["cases"] if c.get("criteria") or c.get("points")}
                other = bool(ran) and ran.isdisjoint(case.folder.as_posix() for case in cases)
    if other:
        raise InputError(f"{folder} holds another study's or sweep's result; give another `out`")
