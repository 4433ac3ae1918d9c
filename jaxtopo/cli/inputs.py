"""The arguments of the commands that read a grid and a meter export."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.io.output import (
    Recognizer,
    is_figure,
    paths_of,
    require_apart,
    require_figure_name,
    require_replaceable,
)


@dataclass(frozen=True, kw_only=True)
class InputFlags:
    """A grid, its readings, and what goes with them."""

    grid: Annotated[Positional[str], arg(metavar="GRID")]
    """ieee37, ieee123, a folder with buses.csv and lines.csv, or a model from OpenDSS, pandapower,
    power-grid-model, MATPOWER or CGMES; or a folder of such models."""
    readings: Annotated[Positional[Path], arg(metavar="READINGS")]
    """Voltages as CSV, Parquet or xlsx: a column for each meter or bus, or rows of time, name and voltage.
    verify also takes a folder of such files, or a pattern in quotes."""
    meter_table: OptionalFile = None
    """Where the meters hang: columns meter, bus and phase. Without it, readings are named by bus or load."""
    loads: OptionalFile = None
    """Loads from an earlier period. Without them, the grid's nominal loads are assumed."""

    @property
    def inputs(self) -> tuple[Path, ...]:
        """The files and folders that are read."""
        return paths_of(self.grid, self.readings, self.loads, self.meter_table)


@dataclass(frozen=True, kw_only=True)
class WorkerFlags:
    """Where many networks are worked on."""

    workers: Annotated[int | None, arg(metavar="N")] = None
    """How many networks are worked on at once; by default one for each core."""
    scheduler: Annotated[str | None, arg(metavar="ADDRESS")] = None
    """Work on the networks on the Dask cluster that has this scheduler."""
    timeout: Annotated[float, arg(metavar="SECONDS")] = 1800.0
    """Give up one of several networks after so long."""


def check_outputs(inputs: Iterable[Path], *outputs: tuple[Path | None, Recognizer]) -> None:
    """Refuse, before any work is done, a file that cannot be written, is an input, or is not ours."""
    asked = [(path, ours) for path, ours in outputs if path]
    require_apart((path for path, _ in asked), inputs)
    for path, ours in asked:
        if ours is is_figure:
            require_figure_name(path)
        require_replaceable(path, ours)
