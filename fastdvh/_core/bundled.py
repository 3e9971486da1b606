"""The data that ships in the package. ``_data/README.md`` has its credits."""

from pathlib import Path

_PACKAGE = Path(__file__).parent.parent
_DATA = _PACKAGE / "_data"
# The examples use these files too, so a clone has them in data/, which a wheel takes in.
_EXAMPLES = _DATA / "examples" if (_DATA / "examples").is_dir() else _PACKAGE.parent / "data"

PAPER_REFERENCE = _DATA / "paper_reference.csv"
PAPER_TOY = _DATA / "paper_toy.npz"
DEMO_MATRIX = _EXAMPLES / "core.npz"
DEMO_REFERENCE = _EXAMPLES / "core_dvh.csv"
DEMO_CASE = _EXAMPLES / "tg119_matrad.mat"
DEMO_PROTOCOL = _EXAMPLES / "tg119.toml"
DEMO_GOALS = _EXAMPLES / "tg119_goals.toml"
