"""The manual's Python examples run, and its commands and links are valid."""

import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import run_examples
from torch_dradmm.cli.arguments import _EXAMPLES, parser

ROOT = Path(__file__).parents[2]
PAGES = sorted(page for place in ("", "weights", "docs") for page in (ROOT / place).glob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = page.read_text(encoding="utf-8")
    run_examples(text)
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_examples_of_the_help_parse():
    for command, examples in _EXAMPLES.items():
        for example in examples:
            assert parser().parse_args([command, *shlex.split(example)]).command == command
