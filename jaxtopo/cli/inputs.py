"""The arguments of the commands that read a grid and a meter export."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from tyro.conf import Positional, arg

from jaxtopo.cli.scenario import OptionalFile
from jaxtopo.errors import InputError
from jaxtopo.io.output import require_figure_name, require_writable


@dataclass(frozen=True, kw_only=True)
class InputFlags:
    """A grid, its readings, and what goes with them."""

    grid: Annotated[Positional[str], arg(metavar="GRID")]
    """ieee37, ieee123, a folder with buses.csv and lines.csv, or a model from OpenDSS, pandapower,
    power-grid-model, MATPOWER or CGMES."""
    readings: Annotated[Positional[Path], arg(metavar="READINGS")]
    """Voltages as CSV, Parquet or xlsx: a column for each meter or bus, or rows of time, name and voltage."""
    meter_table: OptionalFile = None
    """Where the meters hang: columns meter, bus and phase. Without it, readings are named by bus or load."""
    loads: OptionalFile = None
    """Loads from an earlier period. Without them, the grid's nominal loads are assumed."""

    def check_outputs(self, *others: Path | None, plot: Path | None = None) -> None:
        """As the function of that name, for these inputs."""
        grid = Path(self.grid)
        inputs = (grid, grid / "buses.csv", grid / "lines.csv", self.readings, self.loads, self.meter_table)
        check_outputs(inputs, *others, plot=plot)


def check_outputs(inputs: Iterable[Path | None], *others: Path | None, plot: Path | None = None) -> None:
    """Refuse, before any work is done, to write over an input, or a file that cannot be written."""
    outputs, read = [output for output in (*others, plot) if output], {one.resolve() for one in inputs if one}
    for output in outputs:
        if [one.resolve() for one in outputs].count(output.resolve()) > 1:
            raise InputError(f"{output}: two results cannot go to one file")
        if output.resolve() in read:
            raise InputError(f"{output}: that is one of the inputs; write the result somewhere else")
    if plot:
        require_figure_name(plot)
    for output in outputs:
        require_writable(output)
