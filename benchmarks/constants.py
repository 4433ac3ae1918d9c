"""Refit the constants of `verify` to the tuning trials' log loss, or take each term of its model out."""

import argparse
import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxtopo as jt
from jaxtopo import constants
from jaxtopo.analyses.verify import Settings, verify_records
from jaxtopo.constants import CONSTANTS, TUNED
from jaxtopo.io.inputs import Records
from jaxtopo.scoring.cases import case_folders

_FACTOR, _NONE, _AS_IT_IS = 1.5, 1e-3, "as it is"

WITHOUT = {
    "the temperature": {"temperature": 1.0},
    "the dispersion": {"widening": 0.0},
    "heavy tails in time": {"freedom": 1e6},
    "heavy tails of the priors": {"tails": 1e3},
    "each customer's load": {"load_spread": _NONE},
    "each customer's part in the sun": {"sun_spread": _NONE},
    "each service line": {"service_spread": _NONE},
    "each meter's noise": {"noise_spread": _NONE},
    "each line's length": {"length_spread": _NONE},
    "skewed clocks": {"clock_spread": _NONE},
}


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.constants", description=__doc__)
    parser.add_argument("cases", type=Path, metavar="DIR", help="tuning trials, or some of them")
    parser.add_argument("--without", action="store_true", help="take the terms out, and change nothing")
    parser.add_argument("--out", type=Path, default=Path("results/constants"), help="keeps the answers")
    parser.add_argument("--workers", type=int, default=1)
    args = parser.parse_args()
    for folder in case_folders(args.cases):
        if json.loads((folder / "case.json").read_text())["trial"]["half"] != "tuning":
            raise SystemExit(f"{folder} is no tuning trial, and nothing is fitted to the others")
    steps = {
        f"{name} {way}": {name: getattr(CONSTANTS, name) * _FACTOR**power}
        for name in TUNED
        for way, power in (("down", -1), ("up", 1))
    }
    variants: dict[str, dict[str, float]] = {_AS_IT_IS: {}} | (WITHOUT if args.without else steps)
    methods = {name: jt.OnFiles(partial(_verify, changes)) for name, changes in variants.items()}
    cases = jt.score(args.cases, methods, out=args.out, workers=args.workers).cases
    losses = cases.assign(loss=cases.filter(like="log_loss").sum(axis=1))
    losses = losses.pivot_table(index="case", columns="method", values="loss")[[*variants]]
    gaps = losses.sub(losses[_AS_IT_IS], axis=0)
    print(pd.DataFrame({"log loss": losses.mean(), "change": gaps.mean(), "error": gaps.sem()}).round(2))
    if not args.without:
        file = Path(constants.__file__)
        values = {
            name: refitted(getattr(CONSTANTS, name), *gaps.filter(like=name).T.values) for name in TUNED
        }
        file.write_text(with_values(file.read_text(), values))
        print(values)


def refitted(value: float, down: np.ndarray, up: np.ndarray) -> float:
    """The least of a parabola through the losses, if a step gains more than its standard error."""
    if all(one.mean() + one.std(ddof=1) / np.sqrt(len(one)) >= 0 for one in (down, up)):
        return value
    steps = np.linspace(-1, 1, 41)
    step = steps[(steps * (up - down).mean() + steps**2 * (up + down).mean()).argmin()]
    return float(f"{value * _FACTOR**step:.2g}")


def with_values(source: str, values: dict[str, float]) -> str:
    """The source of `jaxtopo.constants` with other defaults."""
    for name, value in values.items():
        source = re.sub(rf"(?s)(    {name}: Annotated\[.*?\] = )\S+", rf"\g<1>{value}", source, count=1)
    return source


def _verify(changes: dict[str, Any], files: jt.CaseFiles) -> dict[str, Any]:
    assert files.grid
    records = Records(files.grid, files.meter_table, files.options, any_phase=bool(files.check))
    check: Any = files.check
    settings = Settings(files.switches_only, check=check, constants=CONSTANTS._replace(**changes))
    return verify_records(records, files.readings, None, settings).to_dict()


if __name__ == "__main__":
    main()
