import os
import subprocess
import sys

import pytest

from fastdvh._core import cpus
from tests.sweep.support import TOY


@pytest.mark.parametrize(
    ("membership", "files"),
    [
        (
            "0::/job/step",
            {
                "job/cpu.max": "150000 100000",
                "job/step/cpu.max": "max 100000",
                "job/memory.max": "5000",
                "job/memory.current": "3000",
                "job/memory.stat": "anon 2500\nactive_file 200\ninactive_file 300",
                "job/step/memory.max": "max",
            },
        ),
        (
            "4:cpu,cpuacct:/docker/1\n3:memory:/docker/1",
            {
                "cpu/cpu.cfs_quota_us": "200000",
                "cpu/cpu.cfs_period_us": "100000",
                "memory/memory.limit_in_bytes": "5000",
                "memory/memory.usage_in_bytes": "2500",
            },
        ),
    ],
)
def test_container_limits_and_affinity_are_respected(tmp_path, monkeypatch, membership, files):
    for name, text in (files | {"own": membership}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cpus, "_CGROUPS", tmp_path)
    monkeypatch.setattr(cpus, "_MEMBERSHIP", tmp_path / "own")
    monkeypatch.setattr(cpus, "_quota", cpus._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    assert (cpus.usable_cores(), cpus.usable_memory()) == (2, 2500)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {5})
    assert cpus.usable_cores() == 1


def test_a_script_needs_no_main_guard_under_spawn(tmp_path):
    script = tmp_path / "script.py"
    script.write_text(
        "import multiprocessing, fastdvh\n"
        "multiprocessing.set_start_method('spawn')\n"
        f"result = fastdvh.sweep(*{TOY}, formulation='frequency', bins=4, tau=[0.5], workers=2)\n"
        "print(result.points[0].status)\n"
    )
    ran = subprocess.run([sys.executable, script], capture_output=True, text=True, check=True)
    assert (ran.stdout, ran.stderr) == ("optimal\n", "")


@pytest.mark.skipif(sys.platform == "win32", reason="blocks the POSIX cache folders")
@pytest.mark.parametrize("temporary", ["private", "shared"])
def test_kernels_run_with_no_writable_cache(tmp_path, temporary):
    # A file where each folder should be blocks it, also for root.
    (tmp_path / "__pycache__").touch()
    (tmp_path / "home").touch()
    fallback = tmp_path / f"fastdvh-kernels-{os.getuid()}"
    if temporary == "shared":
        fallback.mkdir()
        fallback.chmod(0o777)
    script = tmp_path / "script.py"
    script.write_text(
        "from fastdvh._core.jit import kernel\n@kernel\ndef twice(x):\n    return 2 * x\n"
        "print(twice.compiled(21))\n"
    )
    places = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    environment = os.environ | places | {"TMPDIR": str(tmp_path)}
    assert subprocess.check_output([sys.executable, script], env=environment) == b"42\n"
    assert bool(list(fallback.rglob("*.nbc"))) == (temporary == "private")


def test_a_kernel_runs_though_its_cache_is_full(monkeypatch):
    from numba.core.caching import Cache

    from fastdvh._core.jit import kernel

    attempts = []

    def full(*_):
        attempts.append(1)
        raise OSError(28, "No space left on device")

    monkeypatch.setattr(Cache, "save_overload", full)
    assert kernel(lambda x: x + 1)(1) == 2
    assert attempts
