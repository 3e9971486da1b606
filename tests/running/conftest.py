import numpy as np
import pytest
import scipy.sparse

import fastdvh
from tests.running.support import TOY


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
