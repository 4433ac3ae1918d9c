"""Refit the baselines to the log loss of the tuning trials, once for all families."""

import argparse
import json
from collections.abc import Callable, Iterable, Iterator
from itertools import product
from pathlib import Path

import numpy as np
from scipy.optimize import minimize

import jaxtopo as jt
from jaxtopo.inference.baselines.distances import across_lines
from jaxtopo.inference.baselines.meters import regressed_places, voted_places
from jaxtopo.inference.baselines.odds import LineFeatures, Places, likeliest, line_features, line_probability
from jaxtopo.inference.baselines.tuned import FILE, Tuned
from jaxtopo.io.options import INFER
from jaxtopo.scoring.attempts import as_case
from jaxtopo.scoring.cases import StoredCase, case_files, case_folders, read_case
from jaxtopo.scoring.measures import FLOOR, meter_counts

Trials = list[tuple[StoredCase, jt.Case]]

_LAGS, _VOTERS, _LESS_MEAN = (1, 2, 4, 8), (3, 5, 10, 20), (0.0, 0.5, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser("python -m benchmarks.baselines", description=__doc__)
    parser.add_argument(
        "cases", type=Path, metavar="DIR", help="written by python -m benchmarks.trials tuning"
    )
    root = parser.parse_args().cases
    jt.start_up()
    settings = {name: tuned._asdict() for name, tuned in tuned_on([*read_trials(root)]).items()}
    rows = (f' "{name}": {json.dumps(one)}' for name, one in settings.items())
    FILE.write_text("{\n" + ",\n".join(rows) + "\n}\n")


def read_trials(root: Path) -> Iterator[tuple[StoredCase, jt.Case]]:
    """Each case with its truth, and as a method is told it."""
    for folder in case_folders(root):
        if json.loads((folder / "case.json").read_text())["trial"]["half"] != "tuning":
            raise SystemExit(f"{folder} is no tuning trial, and nothing is fitted to the others")
        stored = read_case(root, folder, case_files(folder, switches_only=False, options=INFER))
        yield stored, as_case(stored.files, stored.imported)


def tuned_on(trials: Trials) -> dict[str, Tuned]:
    """The best of each baseline's settings, each at its own best weights."""
    records = _best("records", [_for_lines(trials, Tuned([2, 0, -3]), None)])
    tree, regressed = (
        _best(name, (_for_lines(trials, Tuned([*records.lines[:2], 0, 0, 0, -3], lag), kw) for lag in _LAGS))
        for name, kw in (("variance-tree", False), ("regression", True))
    )
    votes = (
        records._replace(meters=[5, 2, 3], meter_lag=lag, voters=voters, less_mean=share)
        for lag, voters, share in product(_LAGS[:2], _VOTERS, _LESS_MEAN)
    )
    joins = (regressed._replace(meters=[-3, 1, -3, 1, 3], meter_lag=lag) for lag in _LAGS)
    return {
        "records": records,
        "variance-tree": tree,
        "vote": _best("vote", (_for_meters(trials, one, voted_places) for one in votes)),
        "regression": _best("regression", (_for_meters(trials, one, regressed_places) for one in joins)),
    }


def _best(name: str, fits: Iterable[tuple[float, Tuned]]) -> Tuned:
    loss, tuned = min(fits, key=lambda fit: fit[0])
    print(f"{name}: a log loss of {loss:.3f} at {tuned}", flush=True)
    return tuned


def _fitted(loss: Callable[[Tuned], float], start: Tuned, field: str) -> tuple[float, Tuned]:
    def at(weights: np.ndarray) -> Tuned:
        return start._replace(**{field: weights.tolist()})

    first = getattr(start, field)
    # The meters' loss jumps where one's likeliest place changes, which stalls a search by gradients.
    method, bounds = ("Nelder-Mead" if field == "meters" else "L-BFGS-B"), [(-12, 12)] * len(first)
    tolerance = 1e-2 if field == "meters" else 1e-5
    found = minimize(lambda weights: loss(at(weights)), first, method=method, bounds=bounds, tol=tolerance)
    return float(found.fun), at(found.x.round(3))


def _for_lines(trials: Trials, start: Tuned, with_kw: bool | None) -> tuple[float, Tuned]:
    """Without `with_kw`, the readings are not used at all."""
    scored = []
    for stored, case in trials:
        features = line_features(
            case, None if with_kw is None else across_lines(case, start.lag, with_kw=with_kw)
        )
        # Only the lines of the truth and of the loops take part.
        lines = np.array([case.grid.line_index(name) for name in stored.lines])
        kept = np.append(lines, np.setdiff1d(np.flatnonzero(features.loops.any(axis=1)), lines))
        scored.append((LineFeatures(*(part[kept] for part in features)), stored.truth))

    def loss(tuned: Tuned) -> float:
        chances = (
            np.abs(line_probability(features, tuned)[: len(truth)] - ~truth) for features, truth in scored
        )
        return sum(-np.log(np.maximum(chance, FLOOR)).sum() for chance in chances) / len(scored)

    return _fitted(loss, start, "lines")


def _for_meters(
    trials: Trials, start: Tuned, places_of: Callable[[jt.Case, Tuned], Places]
) -> tuple[float, Tuned]:
    scored = []
    for stored, case in trials:
        if truth := stored.meters:
            column = {meter.name: index for index, meter in enumerate(case.columns)}
            order = np.array([column.get(name, -1) for name in truth.names])
            places = Places(*(part[order] for part in places_of(case, start)))
            scored.append((truth, places._replace(possible=places.possible & (order >= 0)[:, None])))

    def loss(tuned: Tuned) -> float:
        total = 0.0
        for truth, places in scored:
            place, chance = (part[None] for part in likeliest(places, tuned))
            counts = meter_counts(
                truth.records, truth.place[None], place, chance, np.ones(chance.shape, bool)
            )
            total += counts["meter_log_loss"].item()
        return total / len(scored)

    return _fitted(loss, start, "meters")


if __name__ == "__main__":
    main()
