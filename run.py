"""Set up .venv and run a task in it, on any system.

    python run.py demo      sweep the bundled case, and write demo-out/
    python run.py install   only set up, with the tools for development
    python run.py kernels   compile the kernels now, and not on first use
    python run.py test      the tests; further arguments go to pytest
    python run.py lint      ruff, mypy and the layers
    python run.py oldest    a smoke test on the oldest versions that pyproject.toml allows
    python run.py manual    every example in the README, the docs and --help
    python run.py bench     the benchmarks; further arguments go to pytest

FASTDVH_VENV names another folder for the environment.
"""

# An old system Python must be able to run this file, so it uses no newer syntax or library.
import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parent
OLDEST = 11
# Numba's last build for Intel Macs came before Python 3.14.
NEWEST = 13 if (sys.platform, platform.machine()) == ("darwin", "x86_64") else 99
# Each task's extra, and its programs with their arguments.
TASKS = {
    "demo": ("run", ["fastdvh demo --out demo-out"]),
    "install": ("dev", []),
    "kernels": ("dev", ["python -m fastdvh._sweep.compiling"]),
    "test": ("dev", ["pytest -q -n 2 --dist worksteal"]),
    "lint": ("dev", ["ruff check .", "ruff format --check .", "mypy", "lint-imports"]),
    "manual": ("dev", ["pytest -q tests/manual.py"]),
    "bench": ("bench", ["pytest benchmarks -s"]),
}


def suits(python, *modules):
    """Whether this command starts a Python that fastdvh supports, and that has these modules."""
    imports = ", ".join(["sys", *modules])
    test = f"import {imports}; sys.exit(not (3, {OLDEST}) <= sys.version_info[:2] <= (3, {NEWEST}))"
    try:
        quiet = subprocess.DEVNULL
        return subprocess.call([*python, "-c", test], stdout=quiet, stderr=quiet) == 0
    except OSError:
        return False


def find_python():
    """This Python, or else another that is installed. macOS's own is too old."""
    candidates = [[sys.executable]]
    for minor in range(OLDEST, min(NEWEST, 20) + 1):
        candidates += [[f"python3.{minor}"], ["py", f"-3.{minor}"]]
    for python in [*candidates, ["python3"], ["python"]]:
        if shutil.which(python[0]) and suits(python):
            return python
    last = "or later" if NEWEST == 99 else f"to 3.{NEWEST}"
    sys.exit(
        f"fastdvh needs Python 3.{OLDEST} {last}, and this is {platform.python_version()}. "
        "Install one from python.org, then run this again."
    )


def call(command):
    """Run a command in the clone, and stop if it fails."""
    status = subprocess.call([str(word) for word in command], cwd=str(ROOT))
    if status:
        sys.exit(status)


def prepare(venv, extra):
    """The environment's folder of programs, with the package and this extra installed."""
    programs = venv / ("Scripts" if os.name == "nt" else "bin")
    python, stamp = programs / "python", venv / f".{extra}"
    current = stamp.exists() and stamp.stat().st_mtime >= (ROOT / "pyproject.toml").stat().st_mtime
    if not suits([str(python)], *([] if current else ["pip"])):
        # What an old Python or a failed attempt left is replaced, but no other folder is.
        if venv.exists() and any(venv.iterdir()) and not (venv / "pyvenv.cfg").exists():
            sys.exit(f"{venv} is not a virtual environment; move it, or set FASTDVH_VENV.")
        call([*find_python(), "-m", "venv", "--clear", venv])
        current = False
    if not current:
        print(f"Installing fastdvh in {venv.name} ...", flush=True)
        call([python, "-m", "pip", "install", "-q", "-e", "." if extra == "run" else f".[{extra}]"])
        stamp.touch()
    return programs


def main(arguments):
    if arguments == ["oldest"]:  # It makes an environment of its own.
        return call([*find_python(), ROOT / "tests" / "oldest.py"])
    if not arguments or arguments[0] not in TASKS:
        sys.exit(__doc__)
    extra, commands = TASKS[arguments[0]]
    programs = prepare(ROOT / (os.environ.get("FASTDVH_VENV") or ".venv"), extra)
    for command in commands:
        program, *words = command.split()
        call([programs / program, *words, *(arguments[1:] if len(commands) == 1 else [])])
    return None


if __name__ == "__main__":
    try:
        main(sys.argv[1:])
    except KeyboardInterrupt:
        sys.exit(130)
