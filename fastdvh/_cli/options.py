"""The flags for limits, models and runs that several commands share."""

from functools import partial

from fastdvh._cli.flags import Flags, flag
from fastdvh._cli.parsing import numbers, thresholds
from fastdvh._core.run_options import RunOptions

limit_flag, model_flag = partial(flag, panel="Limits"), partial(flag, panel="Model")
run_flag = partial(flag, panel="Running")
FORMULATION = "threshold, frequency, voxel or geometry, or your own as FILE.py or FILE.py:NAME."
ASSIGNMENT = "How a binned model puts voxels in bins: big-m, aggregated or incremental."
time_limit_flag = partial(run_flag, "S", "Wall time for the whole run.")


class Cap(Flags):
    max_dose: float | None = limit_flag(
        "DOSE", "The cap on any voxel. Default: where the reference reaches zero volume."
    )


class ReferenceLimits(Cap):
    moments: str | None = limit_flag(
        "LIST", "Raw moment (gEUD) orders, as 1,2. The mean is always included.", None, numbers
    )
    shifts: str | None = limit_flag(
        "LIST",
        "Shifted moments, as doses. With neither this nor --moments: orders 1 and 2, and shifts at "
        "0.35 and 0.5 of the maximum dose.",
        parse=numbers,
    )
    mean_tails: list[float] | None = limit_flag(
        "DOSE", "Limit the mean dose in excess of DOSE. Repeatable."
    )
    cvars: list[float] | None = limit_flag(
        "BETA", "Limit the mean of the hottest 1 − BETA of the volume. Repeatable."
    )
    reading: str | None = limit_flag(
        "NAME",
        "equal, relaxed, dominated or upper. Only upper is a guarantee about a planning system "
        "that enforces 'at most' limits.",
    )


class TypedLimits(ReferenceLimits):
    limits: list[str] | None = limit_flag(
        "TEXT",
        'A limit as the clinic spells it: "Dmean<=26Gy", "gEUD(8)<=40Gy", "Dmax<=50Gy", '
        '"tail(20Gy)<=3Gy" or "CVaR(0.9)<=42Gy". Repeatable. It replaces the default limits.',
    )


class Thresholds(Flags):
    checks: list[str] | None = limit_flag(
        "TEXT", 'Do the limits guarantee "V20Gy<=35%" or "D2%<=45Gy"? Repeatable.'
    )
    tau: str | None = flag(
        "LIST",
        "Thresholds: 10,20 or 5:50:5. Default: 20 even steps up to the maximum dose.",
        None,
        thresholds,
    )


class SideFlag(Flags):
    side: str = flag("NAME", "over: how high the DVH can rise. under: how low it can fall.", "over")


class Bins(Flags):
    bins: int = model_flag("N", "Even dose bins in a binned model.", 20)
    relative_edges: str | None = model_flag(
        "LIST",
        "Uneven bins in place of --bins: their edges as fractions of the maximum dose.",
        parse=lambda text, name: tuple(numbers(text, name)),
    )
    tail_form: str = model_flag(
        "NAME", "A binned model's form of --mean-tail: voxel or frequency.", "voxel"
    )


class OneModel(Bins):
    formulation: str = model_flag("NAME", FORMULATION, "threshold")
    assignment: str = model_flag("NAME", ASSIGNMENT, "big-m")


class SolverName(Flags):
    solver: str = model_flag("NAME", "highs or gurobi.", "highs")


class Cores(Flags):
    time_limit: float = time_limit_flag(RunOptions.time_limit)
    workers: int | None = run_flag("K", "Workers. Default: the usable cores, or the whole cluster.")


class Seeded(Cores):
    seed: int = run_flag("N", "The search's seed.", RunOptions.seed)


class OnCluster(Flags):
    scheduler: str | None = run_flag(
        "ADDRESS", "Run on the Dask cluster with this scheduler, as tcp://HOST:8786."
    )


class GapFlag(Flags):
    gap: float = run_flag(
        "G",
        "Stop at a threshold once proven − attained ≤ G, as a volume fraction. 0 asks for the "
        "optimum.",
        RunOptions.gap,
    )


class Repeatable(OnCluster, Seeded):
    work_limit: float | None = run_flag(
        "N",
        "In place of --time-limit: units of work, each about a second on one core. The result then "
        "repeats exactly, with any number of workers.",
    )
