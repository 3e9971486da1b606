"""Every example in the docs and in --help. It takes minutes, so ``run.py manual`` runs it."""

import pytest

from tests.examples import PAGES, blocks_of, help_examples, run_blocks


@pytest.mark.parametrize("page", [*filter(blocks_of, PAGES)], ids=lambda page: page.stem)
def test_a_page(page, tmp_path):
    assert "Traceback" not in run_blocks(blocks_of(page), tmp_path)


def test_the_readmes_picture(tmp_path):
    run_blocks([("sh", "python examples/geometry_gain.py gain.png 5")], tmp_path)
    assert (tmp_path / "gain.png").read_bytes().startswith(b"\x89PNG")


def test_the_examples_in_help(tmp_path):
    blocks = [("sh", example) for example in help_examples().values()]
    assert "Traceback" not in run_blocks(blocks, tmp_path)
