"""What experiments and benchmarks both start from: a full or a quick size, and the public data."""

import os
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")

AUSNET = "households/ausnet/p_kw.csv"


@dataclass(frozen=True)
class Settings:
    """Whether this is a quick run."""

    quick: bool

    def size(self, full: T, *, quick: T) -> T:
        """One of two settings."""
        return quick if self.quick else full


def public_data(name: str) -> Path | None:
    """A file of the public data in the folder that JAXTOPO_DATA names, if it is there."""
    folder = os.environ.get("JAXTOPO_DATA")
    return path if folder and (path := Path(folder, "data", name)).exists() else None
