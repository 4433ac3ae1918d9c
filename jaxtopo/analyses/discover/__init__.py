"""`discover`: the transformers, phases and trees that meters show, with no grid given."""

from jaxtopo.analyses.discover.assembly import Channel, Found, assembled
from jaxtopo.analyses.discover.report import TABLES, Discovery, Transformer
from jaxtopo.analyses.discover.streets import Street, find_streets
from jaxtopo.analyses.discover.trees import find_tree

__all__ = [
    "TABLES",
    "Channel",
    "Discovery",
    "Found",
    "Street",
    "Transformer",
    "assembled",
    "find_streets",
    "find_tree",
]
