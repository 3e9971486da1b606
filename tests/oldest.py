"""A smoke test on the oldest versions that pyproject.toml allows: ``python run.py oldest``.

It installs a copy of the package in an environment of its own, so its kernels are cached there.
"""

import contextlib
import io
import json
import os
import pkgutil
import re
import subprocess
import sys
import tempfile
import tomllib
import venv
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
EXTRAS = ("gurobi", "dask", "dicom")
_FLOOR = re.compile(r"([\w-]+)(\[\w+\])?>=([\d.]+)")


def floors():
    """Each dependency's name, with the requirement that pins it to its least version."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    extras = (need for extra in EXTRAS for need in project["optional-dependencies"][extra])
    needs = [need for need in (*project["dependencies"], *extras) if ";" not in need]
    if loose := [need for need in needs if not _FLOOR.fullmatch(need)]:
        sys.exit(f"pyproject.toml gives no least version for {', '.join(loose)}")
    return {_FLOOR.fullmatch(need)[1]: need.replace(">=", "==") for need in needs}


def install_and_try():
    with tempfile.TemporaryDirectory() as folder:
        venv.create(Path(folder, "venv"), with_pip=True)
        python = Path(folder, "venv", "Scripts" if os.name == "nt" else "bin", "python")
        own = {k: v for k, v in os.environ.items() if k not in ("PYTHONPATH", "NUMBA_CACHE_DIR")}
        install = ["-m", "pip", "install", "-q", "--no-compile", "--only-binary", ":all:"]
        subprocess.run([python, *install, ROOT, *floors().values()], check=True, env=own)
        return subprocess.call([python, "-P", __file__, "--installed"], cwd=folder, env=own)


def command(*arguments):
    """A command's JSON."""
    from fastdvh._cli.app import main

    with contextlib.redirect_stdout(io.StringIO()) as printed:
        try:
            main([*map(str, arguments), "--json"])
        except SystemExit as ended:
            if ended.code:
                raise
    return json.loads(printed.getvalue())


def try_installed():
    """Each dependency does some work whose result is known."""
    import h5py
    import numpy as np
    import pydicom
    import scipy.io

    import fastdvh

    for name, pin in floors().items():
        found, least = (re.sub(r"(\.0)+$", "", x) for x in (version(name), pin.split("==")[1]))
        assert found == least, f"{name} is {found}, not {least}"
    assert not Path(fastdvh.__file__).is_relative_to(ROOT / "fastdvh")
    for module in pkgutil.walk_packages(fastdvh.__path__, "fastdvh."):
        if not module.name.endswith("__main__"):
            import_module(module.name)
    data, case = ROOT / "data", ROOT / "data" / "tg119_matrad.mat"

    with h5py.File("plain.mat", "w", userblock_size=512) as file:
        file["A"] = np.ones((2, 3))
    with Path("plain.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    assert command("info", "plain.mat")["structures"][0]["voxels"] == 3

    workbook = ROOT / "tests/io/protocol/files/merged_goal.xlsx"
    assert [len(x["rows"]) for x in command("info", workbook)["structures"]] == [2, 2]

    reference = "--reference", data / "core_dvh.csv"
    (point,) = command("bound", *reference, "--tau", 20, "--method", "sdp")["points"]
    assert point["lower"] - 1e-6 <= point["reference"] <= point["upper"] < 1

    command("convert", case, "case.arrow")
    protocol, weights = data / "tg119_goals.toml", data / "tg119_weights.txt"
    command("evaluate", "case.arrow", "--protocol", protocol, "--weights", weights, "--out", "plan")
    assert pydicom.dcmread("plan/dose.dcm").pixel_array.any()
    assert np.allclose(scipy.io.loadmat("plan/weights.mat")["w"].ravel(), np.loadtxt(weights))

    fastdvh.convert({"PTV": [[1, 0], [0, 1]], "Cord": [[0.5, 0], [0, 0.1]]}, "toy.arrow")
    Path("toy.csv").write_text(
        "Structure,Limit,Criterion\nPTV,Dmin>=50Gy\n,Dmax<=60Gy\nCord,,V10Gy<=50%\n,,Dmax<=28Gy\n"
    )
    for solver in ("highs", "gurobi"):
        options = "--protocol", "toy.csv", "--solver", solver, "--workers", 1, "--out", solver
        answers = [x["answer"] for x in command("audit", "toy.arrow", *options)["criteria"]]
        assert answers == ["guaranteed", "can_be_violated"]
        assert command("verify", solver)["passed"]

    # Only a real case compiles the engine's kernels, which lean on Numba's and LLVM's insides.
    options = "--protocol", data / "tg119.toml", "--workers", 1, "--time-limit", 600
    answers = [x["answer"] for x in command("audit", "case.arrow", *options)["criteria"]]
    assert answers == ["guaranteed", "can_be_violated"] * 2
    print("The oldest versions work:", ", ".join(floors().values()))


if __name__ == "__main__":
    sys.exit(try_installed() if sys.argv[1:] == ["--installed"] else install_and_try())
