import pytest
import scipy.sparse

from fastdvh._core import bundled
from tests.oracle import Case


@pytest.fixture(scope="session")
def toy_case(toy, paper_reference):
    return Case(toy.csr, (paper_reference.dose, paper_reference.volume))


@pytest.fixture(scope="session")
def core_case(toy_case):
    return toy_case.but(matrix=scipy.sparse.load_npz(bundled.DEMO_MATRIX))
