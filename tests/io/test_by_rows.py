import numpy as np
import pytest
import scipy.sparse

from fastdvh._io.matrix.by_rows import by_rows


@pytest.mark.parametrize("shuffled", [False, True])
@pytest.mark.parametrize("shape", [(20_001, 50), (3, 1000), (1, 1)])
def test_it_equals_scipys_conversion(shape, shuffled):
    random = np.random.default_rng(0)
    dense = random.random(shape) * (random.random(shape) < 0.4)
    csc = scipy.sparse.csc_array(dense)
    columns = np.repeat(np.arange(shape[1]), np.diff(csc.indptr))
    order = np.argsort(columns + shuffled * random.random(csc.nnz), kind="stable")
    csr = by_rows(csc.indptr, csc.indices[order], csc.data[order], shape[0])
    assert np.array_equal(csr.toarray(), dense)
    assert shuffled or csr.has_canonical_format
