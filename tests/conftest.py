import json
import signal
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
from hypothesis import settings

import fastdvh
from benchmarks.make_data import data_folder
from fastdvh import DVH, DoseMatrix
from fastdvh._cli.app import main
from fastdvh._core import bundled
from tests.sweep.support import TOY

ROOT = Path(__file__).parent.parent

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        assert self.status == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def cli(capfd):
    """Run the command line in this process."""

    def run(*arguments):
        capfd.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        return Run(ended.value.code or 0, *capfd.readouterr())

    return run


@pytest.fixture(scope="session")
def expected():
    return json.loads((ROOT / "data" / "paper" / "expected.json").read_text())


@pytest.fixture(scope="session")
def paper_reference():
    return DVH(*np.loadtxt(bundled.PAPER_REFERENCE, delimiter=",", skiprows=1).T)


@pytest.fixture(scope="session")
def toy():
    return DoseMatrix(scipy.sparse.load_npz(bundled.PAPER_TOY))


# Where each file that we do not ship comes from, by the start of its path.
SOURCES = {
    "tg119/": "Make it with `pipx run benchmarks/make_data.py`",
    "public/matrad/": "Copy it from matRad's test data",
    "public/dvh/Jane_Doe": "Copy it from the R package RadOnc",
    "public/dvh/EclipseProstate": "Copy it from SlicerRT's test data",
}


@pytest.fixture(scope="session")
def large_data():
    """The path of a file that is too large to ship, or not ours. Without it, the test skips."""

    def find(name):
        path = data_folder() / name
        if not path.exists():
            (how,) = (how for start, how in SOURCES.items() if name.startswith(start))
            pytest.skip(f"{path} is missing. {how}, or set FASTDVH_DATA")
        return path

    return find


@pytest.fixture(scope="session", autouse=True)
def ctrl_c_is_heard():
    """A shell's background job ignores SIGINT, and so would every process that a test starts."""
    if signal.getsignal(signal.SIGINT) == signal.SIG_IGN:
        signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def organ(tmp_path_factory):
    """The file of an organ that needs worker processes, and whose gaps stay open for long."""
    path = tmp_path_factory.mktemp("organ") / "organ.npz"
    scipy.sparse.save_npz(path, scipy.sparse.csr_array(np.random.default_rng(0).random((2500, 12))))
    return path


@pytest.fixture(scope="session")
def toy_optima():
    result = fastdvh.sweep(*TOY, gap=0)
    assert {point.status for point in result.points} == {"optimal"}
    return [point.proven for point in result.points]


@pytest.fixture
def stop_after():
    """Make a `progress` function that presses Ctrl-C once a condition holds."""

    def make(condition):
        def watch(now):
            if condition(now):
                raise KeyboardInterrupt

        return watch

    return make
