"""Write the trials as case folders for `jaxtopo score`. The same command goes on where it stopped."""

import argparse
import sys
from pathlib import Path

from benchmarks.trials import districts
from benchmarks.trials.cases import write_trial
from benchmarks.trials.families import FAMILIES, SIZES
from benchmarks.trials.homes import HALVES
from jaxtopo.cli.terminal import progress_display
from jaxtopo.errors import InputError
from jaxtopo.threads import one_blas_thread


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.trials", description=__doc__)
    parser.add_argument("half", choices=HALVES, help="the two share no low-voltage transformer and no home")
    parser.add_argument("out", type=Path, metavar="DIR")
    parser.add_argument("--size", choices=SIZES, default="whole", help="each holds the smaller ones")
    parser.add_argument("--families", nargs="+", choices=[*FAMILIES, *districts.NO_GRID], metavar="NAME")
    parser.add_argument("--no-grid", action="store_true", help="by default, the families for discover")
    parser.add_argument("--seed", type=int, default=0, help="another gives new cases; default: 0")
    options = parser.parse_args()
    size = SIZES.index(options.size)
    usual = [name for name, family in FAMILIES.items() if family.usual]
    names = options.families or (districts.NO_GRID if options.no_grid else usual)
    cases = [(name, i) for name in names if name in FAMILIES for i in range(FAMILIES[name].sizes[size])]
    cases += [(name, i) for i in range(districts.SIZES[size]) for name in names if name not in FAMILIES]
    with one_blas_thread(), progress_display() as progress:
        for done, (family, number) in enumerate(cases):
            progress(done, len(cases), f"{family} {number}")
            try:
                write = write_trial if family in FAMILIES else districts.write_district
                write(options.out, options.half, family, number, options.seed)
            except InputError as error:
                sys.exit(f"{family} {number}: {error}")
    print(f"{options.out} holds {len(cases)} {options.half} cases.")


if __name__ == "__main__":
    main()
