"""A hook for MkDocs: the pages of the site that are made from other files."""

import ast
import re
from pathlib import Path

from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files

ROOT = Path(__file__).parents[1]


def on_files(files: Files, config: MkDocsConfig) -> Files:
    pages = {
        "index.md": _moved("README.md"),
        "changelog.md": _moved("CHANGELOG.md"),
        "reference.md": _reference(),
    }
    for name, content in pages.items():
        files.append(File.generated(config, name, content=content))
    files.append(File.generated(config, "CITATION.cff", abs_src_path=str(ROOT / "CITATION.cff")))
    return files


def _moved(name: str) -> str:
    """A page from beside `docs/`, with its links as seen from inside."""
    text = (ROOT / name).read_text(encoding="utf-8")
    return re.sub(r"\]\(docs/", "](", text).replace("](CHANGELOG.md)", "](changelog.md)")


def _reference() -> str:
    """Every public name, from where it is defined."""
    stub = ast.parse((ROOT / "jaxtopo/__init__.pyi").read_text(encoding="utf-8"))
    paths = {
        alias.name: f"jaxtopo.{node.module}.{alias.name}"
        for node in stub.body
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }
    entries = (f"::: {paths[name]}" for name in sorted(paths, key=str.lower))
    return "\n\n".join(
        [
            "# Docstrings",
            "Each name is an attribute of `jaxtopo`. [Names by topic](api.md) is shorter.",
            *entries,
        ]
    )
