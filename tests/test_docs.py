"""The manual's Python examples run, and its commands and links are valid."""

import re
import shlex
from pathlib import Path

import pytest

from torch_dradmm.cli.arguments import _EXAMPLES, parser

ROOT = Path(__file__).parents[1]
PAGES = sorted(page for place in ("", "weights", "docs") for page in (ROOT / place).glob("*.md"))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_page(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(encoding="utf-8"), {}
    for example in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(example, names)
    for arguments in re.findall(
        r"^(?:dradmm|torchrun .* torch_dradmm) (.*)", text.replace("\\\n", ""), re.MULTILINE
    ):
        assert parser().parse_args(shlex.split(arguments, comments=True)).command
    for link in re.findall(r"\]\((?!https?:)([^)#]+)", text):
        assert (page.parent / link).exists(), link


def test_the_examples_of_the_help_parse():
    for command, examples in _EXAMPLES.items():
        for example in examples:
            assert parser().parse_args([command, *shlex.split(example)]).command == command
