"""The quick examples run, and the manual matches the package."""

import doctest
import inspect
import re
from importlib import import_module

import pytest

import fastdvh
from docs import make_reference
from tests.examples import PAGES, ROOT, SLOW, blocks_of, help_examples, run_blocks

# What each page says that its examples print.
PRINTED = {
    "README": [
        "OuterTarget D95%>=40Gy guaranteed",
        "OuterTarget D99%>=39Gy can be violated",
        "Core V28Gy<=90% guaranteed",
        "Core V35Gy<=35% can be violated",
        "Verified: every plan obeys the limits",
    ],
    "tutorial": [
        "OuterTarget all MOC1%>=39Gy",
        "Core 20 Dmax<=34.99Gy",
        "The limits guarantee 4 of 4 criteria",
        "It meets 4 of 4 criteria",
        "Core V35Gy<=35% can_be_violated",
        "The plan meets 5 of 6 goals. 1 more is acceptable",
        "5 of 6 goals are guaranteed, and 1 more at the acceptable value",
    ],
    "api": ["V10Gy<=50% guaranteed None", "Dmax<=28Gy can_be_violated"],
}
QUICK = [page for page in PAGES if blocks_of(page) and page.stem not in SLOW]
WITH_EXAMPLES = [
    ".".join(path.relative_to(ROOT).with_suffix("").parts)
    for path in sorted((ROOT / "fastdvh").rglob("*.py"))
    if ">>> " in path.read_text("utf-8")
]


@pytest.mark.parametrize("page", QUICK, ids=lambda page: page.stem)
def test_a_quick_page_runs_as_written(page, tmp_path):
    printed = " ".join(run_blocks(blocks_of(page), tmp_path).split())
    assert "Traceback" not in printed
    assert [text for text in PRINTED.get(page.stem, ()) if text not in printed] == []


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_in_docstrings_hold(module):
    failed, attempted = doctest.testmod(import_module(module), verbose=False)
    assert attempted > 0
    assert failed == 0


def test_the_reference_is_current():
    stored = make_reference.PAGE.read_text("utf-8")
    assert stored == make_reference.page(), "run `python docs/make_reference.py`"


@pytest.mark.parametrize("name", make_reference.PUBLIC)
def test_the_reference_has_every_argument(name):
    thing = make_reference.PUBLIC[name]
    section = make_reference.PAGE.read_text("utf-8").split(f"### `{name}`\n")[1].split("\n##")[0]
    assert inspect.getdoc(thing).split()[0] in section
    if inspect.isfunction(thing):
        described = re.findall(r"^\| `\**(\w+)` \|.*\| \S.* \|$", section, re.M)
        assert described == list(inspect.signature(thing).parameters)


def test_an_argument_with_no_description_is_refused():
    def function(seed, colour):
        """The other arguments are `sweep`'s."""

    with pytest.raises(ValueError, match=r"function does not describe colour$"):
        make_reference.descriptions(function)


def test_the_tutorial_shows_its_protocol():
    shown = re.search(r"```toml\n(.*?)```", (ROOT / "docs/tutorial.md").read_text("utf-8"), re.S)
    assert (ROOT / "data" / "tg119.toml").read_text("utf-8").endswith(shown[1])


def test_the_benchmarkers_tutorial_shows_its_file():
    shown = blocks_of(ROOT / "docs" / "benchmarking.md")[0][1]
    assert (ROOT / "examples" / "mean_only.py").read_text("utf-8").endswith(f"\n\n{shown}")


@pytest.mark.parametrize("name", help_examples())
def test_every_command_has_an_example_and_a_row_in_the_manual(cli, name):
    assert help_examples()[name].startswith(f"fastdvh {name} ")
    assert "Example:" in cli(name, "--help").out
    assert f"`{name}" in (ROOT / "docs" / "commands.md").read_text("utf-8")


def test_the_api_page_lists_every_public_name():
    page = (ROOT / "docs" / "api.md").read_text("utf-8")
    names = [name for name in fastdvh.__all__ if getattr(fastdvh, name) and name[0] != "_"]
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_every_link_leads_somewhere(page):
    def anchors(path):
        titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.M)
        return {re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles}

    for link in re.findall(r"\]\(([^)\s]+)\)", page.read_text("utf-8")):
        file, _, anchor = link.partition("#")
        path = page.parent / file if file else page
        assert path.exists(), link
        assert not anchor or anchor in anchors(path), link
