"""What `score` adds to a method's own time: checking the cases, starting a process, storing and counting."""

import tempfile
from pathlib import Path

import jaxtopo as jt
from benchmarks.harness import SEED, Rows, timed
from benchmarks.trials.cases import write_trial
from experiments._inputs import Settings, public_data


def measure(settings: Settings) -> Rows:
    if not public_data("opendss"):
        return
    jt.start_up()
    with tempfile.TemporaryDirectory() as folder:
        for number in range(settings.size(3, quick=1)):
            write_trial(Path(folder, "cases"), "tuning", "ieee37", number, SEED)
        method = settings.size("verify", quick="records")
        scores, seconds = timed(lambda: jt.score(Path(folder, "cases"), method, out=Path(folder, "scores")))
    (own,) = scores.results
    yield {
        "method": method,
        "cases": own.cases,
        "own_seconds": own.seconds,
        "added": seconds / own.seconds - 1,
    }
