"""MkDocs hooks: the pages that live elsewhere in the project, and the reference."""

import inspect
import re
from pathlib import Path

import griffe
from mkdocs.structure.files import File

import torch_dradmm as dr

ROOT = Path(__file__).parents[1]
PAGES = {"index.md": "README.md", "model-card.md": "weights/README.md", "LICENSE.txt": "LICENSE"}
PAGES["changelog.md"] = "CHANGELOG.md"
# Links as they are in a checkout ↦ as they are on the site
LINKS = {
    "../weights/README.md": "model-card.md",
    "weights/README.md": "model-card.md",
    "CHANGELOG.md": "changelog.md",
    "../docs/": "",
    "docs/": "",
    "../demos/": "demos/",
    "LICENSE": "LICENSE.txt",
}


class FencedExamples(griffe.Extension):
    """The docstrings end with a doctest, which Markdown would take for a quotation."""

    def on_instance(self, *, obj, **_):
        if obj.docstring and ">>>" in obj.docstring.value:
            text, example = obj.docstring.value.split(">>>", 1)
            obj.docstring.value = f"{text}```pycon\n>>>{example}\n```"


def reference(module):
    """An entry for each public name."""
    values = {name: getattr(module, name) for name in module.__all__}
    entries = [
        f"::: {value.__module__}.{name}\n    options:\n      toc_label: {name}"
        for name, value in values.items()
        if not inspect.ismodule(value)
    ]
    return "\n\n".join([f"# {module.__name__}", *entries])


def on_files(files, config):
    made = {name: (ROOT / source).read_text("utf-8") for name, source in PAGES.items()}
    made |= {f"demos/{path.name}": path.read_text("utf-8") for path in ROOT.glob("demos/*.py")}
    for module in (dr, dr.io, dr.kernels, dr.ops, dr.prox, dr.hpe):
        made[f"reference/{module.__name__.split('.')[-1]}.md"] = reference(module)
    for name, content in made.items():
        files.append(File.generated(config, name, content=content))
    return files


def on_page_markdown(markdown, **_):
    pattern = "|".join(map(re.escape, LINKS))
    return re.sub(rf"(?<=\]\()({pattern})", lambda match: LINKS[match[1]], markdown)
