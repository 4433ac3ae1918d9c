"""`discover` as a whole command on a week of Spanish transformers, over the time to import JAX and pandas."""

import tempfile
from pathlib import Path
from typing import Any

import numpy as np

import jaxtopo as jt
from benchmarks.fleet import import_seconds, run_command
from benchmarks.harness import SEED, Rows, Selection
from benchmarks.trials import streets
from benchmarks.trials.districts import NO_GRID, WEEK, solved_district, write_case
from jaxtopo.scoring.cases import case_files
from jaxtopo.scoring.tree_cases import read_tree_case, tree_counts

# The transformers, of two feeders each, and the export. There are fewer of them, so they repeat with other
# homes.
_ROWS = {"one": (1, "week"), "few": (5, "voltages"), "many": (50, "voltages")}


def measure(settings: Selection) -> Rows:
    with tempfile.TemporaryDirectory() as scratch:
        folder, imports, rows = Path(scratch), import_seconds(), dict[str, Any]()
        for name in settings.chosen(_ROWS, settings.size([*_ROWS], quick=["one"])):
            (count, export), rng = _ROWS[name], np.random.default_rng(SEED)
            district = solved_district(
                streets.spanish_district("reporting", range(count), rng), "reporting", rng, WEEK
            )
            (case := folder / name).mkdir()
            write_case(case, district, NO_GRID[export])
            del district
            # A first run compiles. The sizes of the many are nearly all among those of the few.
            for _ in range(1 + (name != "many")):
                answer, seconds, peak = run_command(case, "discover readings.parquet", folder / "cache")
            truth = read_tree_case(
                case, case, case_files(case, switches_only=False, options=jt.TableOptions())
            ).truth
            counts = tree_counts(truth, answer, ok=True)
            rows[name] = {"seconds": seconds, "imports": seconds / imports, "peak_gb": peak}
            kept = (
                "wrong_places",
                "wrong_phases",
                "clear_branches",
                "found_branches",
                "differs",
                "wrong_differs",
            )
            size = {"row": name, "meters": len(answer["meters"]), "transformers": len(answer["transformers"])}
            yield size | rows[name] | {key: int(counts[key]) for key in kept}
        if {"few", "many"} <= rows.keys():
            yield {
                "row": "ten times the transformers",
                "time_ratio": rows["many"]["seconds"] / rows["few"]["seconds"],
            }
