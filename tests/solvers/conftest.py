import pytest


@pytest.fixture(params=["highs", "gurobi"])
def name(request):
    if request.param == "gurobi":
        pytest.importorskip("gurobipy")
    return request.param
