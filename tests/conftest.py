import json
import os
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pytest
import scipy.sparse
from hypothesis import settings

from fastdvh import DVH, DoseMatrix
from fastdvh._cli.app import main
from fastdvh._core import bundled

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


@pytest.fixture(scope="session")
def large_data():
    """The folder of files too large to ship, or not ours to ship. Tests skip without it."""
    folder = Path(os.environ.get("FASTDVH_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        pytest.skip("set FASTDVH_DATA to the folder that holds tg119/ and public/")
    return folder
