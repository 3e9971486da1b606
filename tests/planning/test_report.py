import html
import json
import os
import re
import shlex
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

import fastdvh
from fastdvh._core.bundled import PAPER_REFERENCE

ROOT = Path(__file__).parents[2]
NAME = "<script>document.title='ran'</script>"
ORGAN = fastdvh.DoseMatrix([[1, 0], [1, 0], [1, 1], [0, 1]], name=NAME)
REFERENCE = fastdvh.DVH(np.linspace(0, 50, 30), np.linspace(1, 0, 30), name=NAME)
RUNS = {
    "bound": lambda: fastdvh.bound(REFERENCE, checks=["V30Gy<=40%"], tau=np.array([10, 20])),
    "sweep": lambda: fastdvh.sweep(ORGAN, REFERENCE, checks="V30Gy<=40%", tau=[30], gap=0),
    "select": lambda: fastdvh.select(REFERENCE, 2, weights=[(30, 50, 2)]),
    "plan": lambda: fastdvh.plan(
        ORGAN,
        REFERENCE,
        target=[[2, 3]],
        target_dose=(50, 55),
        organs=[fastdvh.Organ([[0, 1]], limits="Dmax<=9Gy")],
    ),
}


def command_in(page):
    return html.unescape(re.search(r'"command">(.*?)</pre>', page.read_text("utf-8"), re.S)[1])


def untimed(document):
    return {key: value for key, value in document.items() if key not in ("seconds", "history")}


@pytest.mark.parametrize("name", RUNS)
def test_the_pages_call_repeats_the_run(name, tmp_path, monkeypatch):
    result = RUNS[name]()
    result.save(tmp_path)
    monkeypatch.chdir(tmp_path)
    page, scope = tmp_path / f"{name}.html", {}
    exec(command_in(page), scope)
    assert untimed(scope["result"].to_dict()) == untimed(result.to_dict())
    for shown in (page.read_text("utf-8"), result._repr_html_()):
        assert "<script" not in shown
        assert "<table>" in shown
        assert re.findall(r'(?:src|href)="(\w+):', shown) == ["data"]


def test_the_pages_command_repeats_the_run(cli, tmp_path, monkeypatch):
    out = tmp_path / "it's here"
    options = ["--cvar", 0.5, "--cvar", 0.9, "--check", "V0.5<=50%", "--json", "--out", out]
    first = cli("bound", "--reference", PAPER_REFERENCE, *options).json
    monkeypatch.chdir(out)
    assert cli(*shlex.split(command_in(out / "bound.html"))[1:]).json == first


def test_a_page_holds_no_absolute_path(cli, tmp_path, monkeypatch):
    home, dvh = tmp_path / "Quillfeather", "dose_gy,volume_percent\n0,100\n50,0"
    case, curve = home / "case.arrow", home / "dvh.csv"
    fastdvh.convert({"Organ": [[1.0, 0], [0, 1]]}, case)
    curve.write_text(dvh)
    others = ["--organ", f"{case}: @{curve}", "--organ", f"{case}: Dmax<=50Gy"]
    target = ["--target", case, "--target-dose", "5:9"]
    cli("plan", case, "--reference", curve, *target, *others, "--out", home / "a")
    organs = [fastdvh.Organ(str(case), str(curve))]
    fastdvh.plan(case, str(curve), target=case, target_dose=(5, 9), organs=organs).save(home / "b")
    fastdvh.bound(str(curve)).save(home / "b")
    fastdvh.select(curve, 2, matrix=str(case)).save(home / "b")
    for file in home.glob("[ab]/**/*.*"):
        assert b"Quillfeather" not in file.read_bytes(), file.name
    monkeypatch.chdir(home / "a")
    assert cli(*shlex.split(command_in(Path("plan.html")))[1:]).status == 0
    exec(command_in(home / "b" / "plan.html"), {})


@pytest.mark.skipif(shutil.which("chromium") is None, reason="needs Chromium on PATH")
def test_chromium_shows_a_hostile_name_as_text(tmp_path):
    RUNS["plan"]().save(tmp_path)
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync dump-dom"
    if hasattr(os, "geteuid") and os.geteuid() == 0:
        flags += " no-sandbox"
    command = ["chromium", *(f"--{flag}" for flag in flags.split())]
    command += [f"--user-data-dir={tmp_path / 'profile'}", (tmp_path / "plan.html").as_uri()]
    shown = subprocess.run(command, capture_output=True, text=True, timeout=180, check=True).stdout
    title = html.escape(f"Plan: {NAME}", quote=False)
    assert f"<title>{title}</title>" in shown
    assert f"<h1>{title}</h1>" in shown
    assert "</script>" not in re.sub(r'alt="[^"]*"', "", shown)
    assert "</footer>" in shown


@pytest.mark.parametrize("name", ["select", "plan"])
def test_version_1_files_keep_their_fields(name, tmp_path):
    def kept(old, new):
        if isinstance(old, dict):
            return all(key in new and kept(value, new[key]) for key, value in old.items())
        return not (old and isinstance(old, list) and isinstance(old[0], dict)) or kept(
            old[0], new[0]
        )

    def both(suffix):
        paths = Path(__file__).parent / "data" / f"{name}_v1{suffix}", tmp_path / f"{name}{suffix}"
        return [path.read_text("utf-8") for path in paths]

    RUNS[name]().save(tmp_path)
    assert kept(*map(json.loads, both(".json")))
    assert len({text.splitlines()[0] for text in both(".csv")}) == 1


@pytest.mark.parametrize("name", RUNS)
def test_a_summary_is_the_finding_on_the_page(name):
    result = RUNS[name]()
    finding = re.search(r'"finding">(.*?)</p>', result._repr_html_())[1]
    assert result.summary() == html.unescape(finding)


def test_the_summary_of_two_beams_has_the_worst_plan():
    result = fastdvh.beam_bound(ORGAN, REFERENCE, tau=[30])
    assert f"At 30 Gy the worst plan has {result.points[0].attained:.1%}" in result.summary()
