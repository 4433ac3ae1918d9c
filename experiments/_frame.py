"""What every experiment shares: its command line, its homes, and where its output goes."""

import argparse
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import jax
import pandas as pd
from matplotlib.figure import Figure

import jaxtopo as jt
from experiments._inputs import AUSNET, Settings, public_data
from jaxtopo.cli.homes import read_homes
from jaxtopo.io.output import write_csv
from jaxtopo.reports.plots import require_writable, save_figure


@dataclass(frozen=True)
class Experiment(Settings):
    """One invocation. `homes` says where the households came from, and goes into every file."""

    name: str
    out: Path
    households: jt.Households
    homes: str

    @property
    def feeders(self) -> list[str]:
        """The bundled feeders, or just the small one."""
        return self.size(["ieee37", "ieee123"], quick=["ieee37"])

    def table(self, data: pd.DataFrame) -> None:
        """Print a table, and write it as NAME.csv."""
        print(data.to_string(index=False, na_rep="", float_format="{:.3g}".format))
        self._write(data, self.name)

    def figure(self, figure: Figure, data: pd.DataFrame, part: str = "") -> None:
        """Write a figure and its data as NAME.png and NAME.csv, with `part` added to the name if given."""
        stem = f"{self.name}_{part}" if part else self.name
        caption = f"{self.homes}, simulated voltages" + (" (quick run)" if self.quick else "")
        figure.supxlabel(caption, fontsize=8, color="0.4", x=0.99, ha="right", parse_math=False)
        save_figure(figure, self.out / f"{stem}.png")
        self._write(data, stem)

    def _write(self, data: pd.DataFrame, stem: str) -> None:
        write_csv(data.assign(homes=self.homes), self.out / f"{stem}.csv", float_format="%.6g")
        print(f"Wrote {self.out / stem}.*")


def run(main: Callable[[Experiment], None], *, cache: bool = True) -> None:
    """Call an experiment's `main` with what the command line asks for. Bad input exits with 2."""
    module = sys.modules["__main__"]
    name = Path(str(module.__file__)).stem
    parser = argparse.ArgumentParser(f"python -m experiments.{name}", description=module.__doc__)
    parser.add_argument("--quick", action="store_true", help="a small run, which only shows that it works")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    parser.add_argument(
        "--households",
        type=Path,
        default=public_data(AUSNET),
        metavar="FILE",
        help="measured homes; by default AusNet's under JAXTOPO_DATA, or else the built-in ones",
    )
    options = parser.parse_args()
    jt.start_up(cache=cache)
    # A quick run computes next to nothing, so optimizing its programs would take most of its time.
    jax.config.update("jax_disable_most_optimizations", options.quick)
    try:
        require_writable(options.out / f"{name}.png")
        households, notes = read_homes(options.households, None, 5.0)
        path = options.households
        homes = f"measured loads ({Path(*path.parts[-2:])})" if path else "built-in homes"
        print(f"Using {homes}.", *notes, sep="\n", flush=True)
        main(Experiment(options.quick, name, options.out, households, homes))
    except jt.InputError as error:
        parser.exit(2, f"error: {error}\n")
