"""Run the benchmarks, each in a process of its own, and write their tables."""

import argparse
import sys
from pathlib import Path

import pandas as pd

from benchmarks.harness import hardware, isolated, rows_of
from experiments._inputs import Settings
from jaxtopo.errors import InputError
from jaxtopo.io.output import write_csv

NAMES = (
    "speed",
    "solvers",
    "start_up",
    "scale",
    "streaming",
    "precision",
    "accuracy",
    "faults",
    "open_points",
)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(NAMES)}; by default all")
    parser.add_argument("--quick", action="store_true", help="small sizes, which only show that it works")
    parser.add_argument("--out", type=Path, default=Path("results"), metavar="DIR", help="default: results")
    options = parser.parse_args()
    if unknown := set(options.names) - set(NAMES):
        parser.error(f"unknown benchmark {unknown.pop()}; choose from {', '.join(NAMES)}")
    print(isolated(hardware)[0], flush=True)
    for name in options.names or NAMES:
        try:
            rows, peak = isolated(rows_of, name, Settings(options.quick))
        except InputError as error:
            sys.exit(f"{name}: {error}")
        except ModuleNotFoundError as error:
            sys.exit(f'{name}: {error}. The benchmarks need: pip install ".[benchmarks]"')
        table = pd.DataFrame(rows)
        print(f"\n{name} (peak memory {peak:.2f} GB)")
        print(table.to_string(index=False, na_rep="", float_format="{:.4g}".format), flush=True)
        write_csv(table, options.out / f"benchmark_{name}.csv")


if __name__ == "__main__":
    main()
