from fastdvh import _checker as checker
from fastdvh._core.statement import plans_of, statement_of
from fastdvh._proofs.restating import Restater


def checked(protocol, problem, top, tau, certificate, bad, through=lambda restated: restated):
    """Whether the checker derives a bad volume from the search's certificate."""
    plans, side = plans_of(protocol, statement_of(protocol, top)), problem.side
    restated = Restater(plans, protocol, problem).certificate(certificate, (0, side), float(tau))
    point = plans.read(0, f"V{float(tau * top)!r}Gy{'<' if side > 0 else '>'}=0%")
    denial = checker.worse_than(point, float(bad if side > 0 else 1 - bad))
    return plans.rules_out(denial, through(restated))
