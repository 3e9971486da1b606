"""What workers map."""

import sys

import numpy as np
import pytest

import fastdvh
from fastdvh._io.arrow import write_arrow
from fastdvh._sweep.shared import SharedObject


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere it is always copied")
@pytest.mark.parametrize("is_replaced", [False, True])
def test_a_store_is_not_copied_unless_its_file_has_changed(tmp_path, is_replaced):
    doses, path = np.random.default_rng(0).random((1000, 400)), tmp_path / "case.arrow"
    write_arrow(path, [fastdvh.DoseMatrix(doses)])
    whole = fastdvh.read_matrix(path)._view.whole
    if is_replaced:
        write_arrow(path, [fastdvh.DoseMatrix(doses / 2)])
    shared = SharedObject(whole)
    assert (shared.handle.size > doses.nbytes) == is_replaced
    assert np.array_equal(shared.handle.load().toarray(), doses)
    shared.close()
