"""The README runs, and the manual matches the package."""

import re

import pytest

import fastdvh
from tests.examples import PAGES, ROOT, blocks_of, help_examples, run_blocks


def test_the_readme_runs_as_written(tmp_path):
    printed = run_blocks(blocks_of(ROOT / "README.md"), tmp_path)
    assert "Verified: every plan obeys the limits" in printed
    assert printed.count("The limits leave the most room at") == 2
    assert printed.count("worst case between") == 20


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
