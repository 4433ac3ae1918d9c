"""The flags that say how runs are simulated."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal, TypeAlias

from tyro.conf import arg

from jaxtopo.cli.terminal import tell

if TYPE_CHECKING:
    from jaxtopo.simulation import Scenario

OptionalFile: TypeAlias = Annotated[Path | None, arg(metavar="FILE")]
Preset: TypeAlias = Literal["paper", "noisy", "field", "installed"]


@dataclass(frozen=True, kw_only=True)
class ScenarioFlags:
    """The base of the commands that simulate."""

    feeder: Annotated[str, arg(metavar="GRID")] = "ieee37"
    """ieee37, ieee123, ieee13-3ph, ieee37-3ph, ieee123-3ph, a folder with buses.csv and lines.csv, or a model
    from OpenDSS, pandapower, power-grid-model, MATPOWER or CGMES."""
    meters: Preset = "paper"
    """The errors: a share of each step; white noise; gain errors, rounding and a moving source; or those with
    service lines, skewed clocks and wrong line lengths."""
    extra_lines: int = 0
    """How many more lines are closed than in a tree."""
    switches_only: bool = False
    """Open only lines that have a switch, not any line on a loop."""
    households: OptionalFile = None
    """Measured homes: a time or step column, then a column of kW for each. Without it, built-in homes."""
    period: Annotated[float, arg(metavar="MINUTES")] = 5.0
    """The time between readings."""
    pv_share: Annotated[float, arg(metavar="SHARE")] = 0.25
    """The share of homes with 5 kW of PV."""
    pv_shape: OptionalFile = None
    """Measured PV: a time or step column, then output as a share of capacity. Without it, built-in days."""
    metered: Annotated[float, arg(metavar="SHARE")] = 1.0
    """The share of buses, or in three phases of loads, that have a meter."""
    own_loads: bool = False
    """Put homes only where the grid has load, in proportion to it, and not on every bus."""
    phases: Literal[1, 3] | None = None
    """1 is the single-phase equivalent. 3 solves and meters the grid's own loads phase by phase, with
    regulators at work. Without it, 3 on the feeders named -3ph, and for installed meters on an unbalanced
    grid."""
    faults: Annotated[tuple[str, ...], arg(metavar="NAME [NAME ...]")] = ()
    """What else is wrong: any of wrong-lengths, wrong-phases, misfiled, missing-line, switching, gaps, late
    and coarse."""
    powers: tuple[Literal["kw", "kvar"], ...] = ()
    """What the meters report besides the voltage."""
    seed: int = 0
    """The source of all randomness."""

    def scenario(self) -> "Scenario":
        """Read the files, and tell what was assumed about them."""
        from jaxtopo.cli.homes import read_homes
        from jaxtopo.grid.feeders import FEEDERS, THREE_PHASE_FEEDERS, feeder
        from jaxtopo.io import grids
        from jaxtopo.simulation import Meters, Scenario

        # A bundled feeder needs none of the readers, which take a good part of a second to load.
        bundled = self.feeder in FEEDERS
        imported = grids.ImportedGrid(feeder(self.feeder)) if bundled else grids.import_grid(self.feeder)
        homes, notes = read_homes(self.households, self.pv_shape, self.period)
        for note in (*imported.notes, *notes):
            tell("note", note)
        scenario = Scenario(
            imported.grid,
            meters=replace(Meters.preset(self.meters), kw="kw" in self.powers, kvar="kvar" in self.powers),
            households=homes,
            period_minutes=self.period,
            extra_lines=self.extra_lines,
            pv_share=self.pv_share,
            metered_share=self.metered,
            switches_only=self.switches_only,
            own_loads=self.own_loads,
            phases=self.phases or (3 if self.feeder in THREE_PHASE_FEEDERS else None),
            faults=self.faults,
        )
        for note in imported.phase_notes if scenario.phases > 1 else ():
            tell("note", note)
        if imported.grid.has_phases and scenario.phases == 1 and not self.phases:
            tell(
                "note",
                "Runs are simulated on the grid's single-phase equivalent; --phases 3 uses its phases.",
            )
        return scenario
