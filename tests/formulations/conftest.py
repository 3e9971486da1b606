import pytest

from tests.oracle import Case


@pytest.fixture(scope="session")
def toy_case(toy, paper_reference):
    return Case(toy.csr, (paper_reference.dose, paper_reference.volume))
