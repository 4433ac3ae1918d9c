"""Run the benchmarks, each in a process of its own, and write their tables."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from benchmarks.harness import Selection, hardware, isolated, rows_of
from jaxtopo.errors import InputError
from jaxtopo.io.output import write_csv

NAMES = (
    "speed",
    "solvers",
    "sampling",
    "start_up",
    "scale",
    "fleet",
    "discovery",
    "measured",
    "streaming",
    "sweep_command",
    "own_parts",
    "power_flow",
    "long_tables",
    "limits",
    "neutrals",
    "precision",
    "scorer",
    "gpu",
    "accuracy",
    "calibration",
    "tracking",
    "advice",
)
WITH_ROWS = (
    "accuracy",
    "scale",
    "fleet",
    "discovery",
    "measured",
    "long_tables",
    "limits",
    "calibration",
    "tracking",
    "advice",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, which only show that it works")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    parser.add_argument(
        "--rows",
        nargs="+",
        default=[],
        metavar="ROW",
        help=f"only these rows of one of {', '.join(WITH_ROWS)}",
    )
    parser.add_argument(
        "--runs",
        type=int,
        metavar="N",
        help="runs in each row of those, where it has runs",
    )
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    if options.rows and (len(options.names) != 1 or options.names[0] not in WITH_ROWS):
        parser.error(f"--rows needs one benchmark named before it, of {', '.join(WITH_ROWS)}")
    if options.runs is not None and options.runs < 1:
        parser.error("--runs must be at least 1")
    settings = Selection(options.quick, tuple(options.rows), options.runs)
    print(isolated(hardware)[0], flush=True)
    for name in options.names or NAMES:
        try:
            rows, peak = isolated(rows_of, name, settings)
        except InputError as error:
            sys.exit(f"{name}: {error}")
        except ModuleNotFoundError as error:
            sys.exit(f'{name}: {error}. The benchmarks need: pip install ".[benchmarks]"')
        table = pd.DataFrame(rows)
        print(f"\n{name} (peak memory {peak:.2f} GB)")
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format), flush=True)
        write_csv(table, options.out / f"{'_'.join(['benchmark', name, *options.rows])}.csv")
        if "outcome" in table and (table.outcome == "DIFFERENT").any():
            sys.exit(f"{name}: the answers on the two devices are not the same")


if __name__ == "__main__":
    main()
