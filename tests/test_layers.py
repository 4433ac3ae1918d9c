"""Imports go one way."""

import ast
import graphlib
from pathlib import Path

import jaxtopo

ROOT = Path(jaxtopo.__file__).parent


def imports():
    """By module, those of the package that it imports when it is loaded."""
    for path in ROOT.rglob("*.py"):
        top = (
            node
            for node in ast.parse(path.read_text(encoding="utf-8")).body
            if isinstance(node, ast.ImportFrom)
        )
        yield (
            path.relative_to(ROOT).with_suffix("").parts,
            [tuple(node.module.split(".")[1:]) for node in top if node.module.startswith("jaxtopo.")],
        )


def layer(module):
    return module[:2] if module[0] == "analyses" else module[:1]


def test_the_layers_form_no_cycle():
    below = {}
    for module, imported in imports():
        below.setdefault(layer(module), set()).update({*map(layer, imported)} - {layer(module)})
    order = list(graphlib.TopologicalSorter(below).static_order())
    assert order.index(("physics",)) < order.index(("inference",)) < order.index(("reports",))


def test_no_analysis_imports_the_insides_of_another():
    for module, imported in imports():
        others = [
            one
            for one in imported
            if module[0] == one[0] == "analyses" and one[1] not in (module[1], "common")
        ]
        assert all(len(one) == 2 for one in others), module
