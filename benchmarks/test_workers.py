"""A sweep of equal, independent solves: two workers against one."""

import subprocess
import sys
import time

import numpy as np
import pytest

import fastdvh
from fastdvh._core.bundled import PAPER_REFERENCE, PAPER_TOY
from fastdvh._core.cpus import usable_cores


def machine_speed_up(steps):
    """What two cores give here to a loop that shares nothing: the most that a sweep can get."""

    def seconds(processes):
        began = time.perf_counter()
        command = [sys.executable, "-c", f"for _ in range({steps}): pass"]
        for process in [subprocess.Popen(command) for _ in range(processes)]:
            process.wait()
        return time.perf_counter() - began

    return 2 * seconds(1) / seconds(2)


@pytest.mark.skipif(usable_cores() < 2, reason="needs two cores")
def test_two_workers_against_one(figure, quick):
    # Thresholds in one bin are one and the same MIP, and a binned model shares no bounds.
    taus = 0.6 + 0.001 * np.arange(2 if quick else 12)

    def seconds(workers, taus=taus, bins=5 if quick else 20):
        options = {"formulation": "frequency", "bins": bins, "gap": 0, "time_limit": 600}
        result = fastdvh.sweep(PAPER_TOY, PAPER_REFERENCE, tau=taus, workers=workers, **options)
        assert {point.status for point in result.points} == {"optimal"}
        return result.seconds

    seconds(2, taus[:2], bins=2)  # Fills the kernel cache.
    one, two = seconds(1), seconds(2)
    figure(f"{taus.size} equal solves, one worker (s)", one["total"])
    figure(f"{taus.size} equal solves, two workers (s)", two["total"])
    figure("solver time, two workers / one", two["solve"] / one["solve"])
    figure("two workers against one", one["total"] / two["total"], at_least=1.7)
    figure("two bare loops against one", machine_speed_up(10**6 if quick else 10**8))
