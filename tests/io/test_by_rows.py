import numpy as np
import pytest
import scipy.sparse

from fastdvh import InputError
from fastdvh._io.matrix.by_rows import by_rows


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("shape", [(20_001, 50), (3, 1000), (1, 1)])
def test_it_equals_scipys_conversion(shape, shuffled):
    random = np.random.default_rng(0)
    dense = random.random(shape) * (random.random(shape) < 0.4)
    csc = scipy.sparse.csc_array(dense)
    columns = np.repeat(np.arange(shape[1]), np.diff(csc.indptr))
    order = np.argsort(columns + shuffled * random.random(csc.nnz), kind="stable")
    csr = by_rows(csc.indptr[:-1], csc.indptr[1:], csc.indices[order], csc.data[order], shape[0])
    assert np.array_equal(csr.toarray(), dense)
    assert shuffled or csr.has_canonical_format


def test_it_keeps_some_rows_and_columns_and_narrows_only_if_those_are_exact():
    random = np.random.default_rng(0)
    dense = random.integers(0, 3, (20_001, 50)) / 4
    dense[7, 3] = 0.1
    csc, rows = scipy.sparse.csc_array(dense), np.arange(1, 19_000, 3)
    for columns, dtype in ((np.arange(0, 50, 2), np.float32), (np.arange(49), np.float64)):
        spans = csc.indptr[columns], csc.indptr[columns + 1]
        csr = by_rows(*spans, csc.indices, csc.data, 20_001, rows)
        assert (csr.dtype, csr.indices.dtype) == (dtype, np.int32)
        assert np.array_equal(csr.toarray(), dense[rows][:, columns])


@pytest.mark.parametrize("row", [-1, 3])
def test_a_row_out_of_range_is_refused(row):
    with pytest.raises(InputError, match="not in 0 to 2"):
        by_rows(np.array([0]), np.array([2]), np.int32([0, row]), np.ones(2), 3)
