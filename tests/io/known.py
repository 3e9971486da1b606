"""The text fixtures, and their values worked out from the trapezium rule."""

import warnings
from contextlib import contextmanager
from pathlib import Path

import fastdvh

FIXTURES = Path(__file__).parent / "fixtures"
RECTUM = (12.5 * (0.9 + 0.5875 + 0.2375 + 0.05), 50)  # mean and maximum, in Gy
FEMUR = (12.5 * (0.75 + 0.25), 25)
BOTH = [("Rectum", *RECTUM), ("Fémur gauche", *FEMUR)]
TEXT = {
    "plain.csv": ("table", [(None, *RECTUM)]),
    "headerless.csv": ("table", [(None, *RECTUM)]),
    "wide.tsv": ("table", BOTH),
    "long.csv": ("table", BOTH),
    "slicerrt.csv": ("SlicerRT", BOTH),
    "tomotherapy.csv": (
        "TomoTherapy",
        [("Rectum", 2.5 + 9 + 12.5 * 0.875, 50), ("Fémur gauche", 0.5 + 12, 24.5)],
    ),
    "raystation.dvh": ("RayStation", [("Rectum", *RECTUM), ("Fémur gauche", 9 + 3.5, 20)]),
    "monaco.txt": ("Monaco", BOTH),
    "eclipse.txt": ("Eclipse", [*BOTH, ("Rectum", 30, 60)]),
    "eclipse_differential.txt": ("Eclipse", [("Rectum", *RECTUM)]),
}


def text_of(name):
    return (FIXTURES / name).read_text(encoding="utf-8")


def curves(path, **keywords):
    found = fastdvh.info(path, **keywords).structures
    return [(each.name, round(each.mean_dose, 9), round(each.max_dose, 9)) for each in found]


def rounded(expected):
    return [(name, round(mean, 9), round(highest, 9)) for name, mean, highest in expected]


@contextmanager
def repairs_allowed():
    with warnings.catch_warnings(action="ignore", category=fastdvh.FastDVHWarning):
        yield
