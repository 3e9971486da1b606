"""What every benchmark shares: its data, its output folder and the record of its figures."""

import json
import os
from pathlib import Path

import pytest

HERE = Path(__file__).parent


@pytest.fixture(scope="session")
def quick():
    """FASTDVH_BENCH_QUICK=1 checks that the benchmarks run. Its figures mean nothing."""
    return os.environ.get("FASTDVH_BENCH_QUICK") == "1"


@pytest.fixture(scope="session")
def tg119():
    folder = Path(os.environ.get("FASTDVH_DATA", HERE.parent.parent / "shared" / "data")) / "tg119"
    if not folder.is_dir():
        pytest.skip("set FASTDVH_DATA to the folder that holds tg119/")
    return folder


@pytest.fixture(scope="session")
def out(quick):
    folder = HERE / "out" / ("quick" if quick else "")
    folder.mkdir(parents=True, exist_ok=True)
    return folder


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
