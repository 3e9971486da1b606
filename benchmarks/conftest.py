"""What every benchmark shares: its data, its output folder and the record of its figures."""

import json
import os
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import psutil
import pytest

from benchmarks.make_data import TG119, data_folder
from benchmarks.memory import tree_memory
from fastdvh._core.jit import always_compile
from fastdvh._sweep.compiling import compile_kernels

HERE = Path(__file__).parent
MAKE = "pipx run benchmarks/make_data.py"


class DataFolder:
    """`folder / name` is a file's path. If it is missing, the benchmark skips and says why."""

    def __init__(self, name):
        self._path = data_folder() / name

    def __truediv__(self, name):
        path = self._path / name
        if not path.exists() and path.suffix == ".arrow":
            pytest.skip(f"{path} is missing. docs/performance.md says how to make it")
        if not path.exists():
            cases = [case for case in TG119 if name.startswith(case)]
            flags = f"--tg119 {cases[0]}" if cases else f"--tg119 --openkbp FOLDER/{path.stem}"
            pytest.skip(f"{path} is missing. Run `{MAKE} {flags}`, or set FASTDVH_DATA")
        return path


def pytest_terminal_summary(terminalreporter):
    skipped = {}
    for report in terminalreporter.stats.get("skipped", []):
        reason = report.longrepr[2].removeprefix("Skipped: ")
        if reason.startswith("could not import"):
            reason += ". Run `pip install -e '.[bench]'`"
        skipped.setdefault(reason, []).append(report.nodeid)
    if skipped:
        terminalreporter.section("not measured")
    for reason, names in skipped.items():
        terminalreporter.line("\n    ".join([reason, *names]))


@pytest.fixture(scope="session", autouse=True)
def compiled_kernels():
    """Otherwise a small warm-up would leave the loading of Numba to the run that is timed."""
    always_compile()


@pytest.fixture(scope="session")
def quick():
    """FASTDVH_BENCH_QUICK=1 checks that the benchmarks run. Its figures mean nothing."""
    return os.environ.get("FASTDVH_BENCH_QUICK") == "1"


@pytest.fixture(scope="session")
def tg119():
    return DataFolder("tg119")


@pytest.fixture(scope="session")
def patients():
    return DataFolder("patients")


@pytest.fixture(scope="session")
def out(quick):
    folder = HERE / "out" / ("quick" if quick else "")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


@pytest.fixture(name="run")
def run_on_patient(patients, tmp_path):
    """Run a command on a patient. Return its document, its wall time and its peak memory in GB."""
    compile_kernels()

    def run(command, patient, *flags, protocol=None):
        name, _, variant = patient.partition(" ")  # A variant is read from its Arrow store.
        case = patients / (f"{name}_{variant}.arrow" if variant else f"{name}.mat")
        inputs = case, "--protocol", protocol or patients / f"{name}.toml"
        words = [sys.executable, "-m", "fastdvh", command, *inputs, *flags, "--json"]
        began, peak = time.monotonic(), 0
        with (
            (tmp_path / "printed").open("w") as printed,
            subprocess.Popen(list(map(str, words)), stdout=printed) as process,
        ):
            while process.poll() is None:
                with suppress(psutil.Error):
                    if sys.platform == "linux":
                        peak = max(peak, tree_memory(psutil.Process(process.pid)))
                with suppress(subprocess.TimeoutExpired):
                    process.wait(1.0)
        assert process.returncode == 0
        seconds = time.monotonic() - began
        return json.loads((tmp_path / "printed").read_text()), seconds, peak / 1e9

    return run


@pytest.fixture
def figure(out, quick):
    """Print and record a measured figure. A missed target fails once the benchmark has ended."""
    missed = []

    def record(name, value, *, at_most=None, at_least=None):
        line = f"{name}: {value:.4g}"
        if at_most is not None:
            line += f" (target: at most {at_most:g})"
        if at_least is not None:
            line += f" (target: at least {at_least:g})"
        too_high = at_most is not None and not value <= at_most
        if too_high or (at_least is not None and not value >= at_least):
            missed.append(line)
            line += " MISSED"
        print(f"\n{line}", end="")
        entry = {"name": name, "value": float(value), "at_most": at_most, "at_least": at_least}
        with (out / "figures.jsonl").open("a") as figures:
            figures.write(json.dumps(entry) + "\n")

    yield record
    if missed and not quick:
        pytest.fail("\n".join(missed), pytrace=False)
