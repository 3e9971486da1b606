"""The data that ships in the package. ``_data/README.md`` has its credits."""

from pathlib import Path

_DATA = Path(__file__).parent.parent / "_data"

PAPER_REFERENCE = _DATA / "paper_reference.csv"
PAPER_TOY = _DATA / "paper_toy.npz"
DEMO_MATRIX = _DATA / "photon_5mm_core.npz"
DEMO_REFERENCE = _DATA / "photon_5mm_core_dvh.csv"
