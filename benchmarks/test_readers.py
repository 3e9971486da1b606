"""Reading is linear in the rows, and converting needs memory only for what is kept."""

import subprocess
import sys
import timeit
import tracemalloc

import h5py
import numpy as np
import pytest
import scipy.sparse

import fastdvh
from tests.io.builders import cell, write_v73

# The peak of this process alone: getrusage would start from the parent's.
CONVERT = """
import re, sys, fastdvh
fastdvh.convert(sys.argv[1], sys.argv[2], structures=sys.argv[3:])
print(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1])
"""


def write_eclipse(path, rows):
    """Ten structures that share `rows` rows."""
    dose = np.linspace(0, 7000, rows // 10)
    with path.open("w", encoding="utf-8") as file:
        file.write("Type : Cumulative Dose Volume Histogram\n\nPlan: A\n")
        for number in range(10):
            file.write(f"\nStructure: S{number}\nPlan: A\n\n")
            file.write("Dose [cGy] Relative dose [%] Ratio of Total Structure Volume [%]\n")
            np.savetxt(file, np.c_[dose, dose / 70, 100 - dose / 70], fmt="%18.4f")
    return path


def write_matrad(path, rows, beamlets):
    """A v7.3 case in which each beamlet reaches one voxel in ten. It is written by columns."""
    lists = {"Body": np.arange(rows * 9 // 10), "Organ": np.arange(rows // 2, rows * 11 // 20)}
    cst = [item for name, own in lists.items() for item in (0.0, name, "OAR", cell(own + 1.0))]
    dij = {"physicalDose": scipy.sparse.csc_array((rows, beamlets))}
    write_v73(path, {"dij": dij, "cst": cell(*cst, shape=(2, 4))})
    random, each = np.random.default_rng(0), rows // 10
    with h5py.File(path, "r+") as file:
        matrix = file["dij/physicalDose"]
        matrix["jc"][...] = each * np.arange(beamlets + 1)
        voxels = matrix.create_dataset("ir", (each * beamlets,), "u8")
        doses = matrix.create_dataset("data", (each * beamlets,), "f8")
        for column in range(beamlets):
            span = slice(column * each, (column + 1) * each)
            voxels[span] = 10 * np.arange(each) + random.integers(0, 10, each)
            doses[span] = random.random(each) + 0.01
    return path


def cost(path):
    """The best time to read every structure, and the peak of the memory allocated."""
    seconds = min(timeit.repeat(lambda: fastdvh.info(path), "gc.enable()", repeat=5, number=1))
    tracemalloc.start()
    fastdvh.info(path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak


@pytest.mark.parametrize("kind", ["Eclipse export", "v7.3 case"])
def test_ten_times_the_rows(tmp_path, quick, figure, kind):
    def write(rows):
        path = tmp_path / str(rows)
        return (
            write_eclipse(path, rows) if kind == "Eclipse export" else write_matrad(path, rows, 200)
        )

    rows = 2_000 if quick else 200_000
    small, large = cost(write(rows)), cost(write(10 * rows))
    figure(f"{kind}, {10 * rows:,} rows, seconds", large[0])
    figure(f"{kind}, time for ten times the rows", large[0] / small[0], at_most=12)
    figure(f"{kind}, memory for ten times the rows", large[1] / small[1], at_most=12)


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak from /proc")
def test_memory_of_converting_a_gigabyte(tmp_path, quick, figure):
    source, store = tmp_path / "case.mat", tmp_path / "case.arrow"
    write_matrad(source, 5_000 if quick else 1_000_000, 640)
    figure("v7.3 case, GB", source.stat().st_size / 1e9, at_least=1)
    for names in (["Organ"], ["Body"], ["Body", "Organ"]):
        command = [sys.executable, "-c", CONVERT, source, store, *names]
        peak = 1024 * int(subprocess.run(command, capture_output=True, check=True).stdout)
        matrices = [fastdvh.read_matrix(store, structure=name).csr for name in names]
        kept = sum(m.data.nbytes + m.indices.nbytes + m.indptr.nbytes for m in matrices)
        label = f"converting {' and '.join(names)} ({kept / 1e6:.0f} MB), peak MB"
        figure(label, peak / 1e6, at_most=round(2 * kept / 1e6 + 500))
    source.unlink()
    store.unlink()
