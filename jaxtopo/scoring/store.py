"""The folder in which `score` keeps its answers. docs/score.md states the format."""

import dataclasses
import json
from pathlib import Path
from urllib.parse import quote

from jaxtopo.io.output import (
    Receipt,
    claim_folder,
    csv_bytes,
    is_figure,
    read_json,
    require_replaceable,
    together,
    write_json,
)
from jaxtopo.scoring.answers import Answer
from jaxtopo.scoring.results import Scores

HEADER = "scores.json"

_FORMAT, _VERSION = "jaxtopo-scores", 1
_ANSWERS, _RESULTS, _CASES, _PLOT = "answers", "results.json", "cases.csv", "calibration.png"


class Store:
    """Answers by method, by the method's version and by case. None is ever replaced by another version's."""

    def __init__(self, path: str | Path) -> None:
        """Start the folder, or raise unless it holds scores."""
        self.path = Path(path)
        self._receipt = Receipt(self.path, "score")
        self._receipt.require((_RESULTS, _CASES))
        require_replaceable(self.path / _PLOT, is_figure)
        claim_folder(self.path / HEADER, _FORMAT, _VERSION, _ANSWERS, "score")

    def other_versions(self, method: str, version: str) -> bool:
        """Whether it holds answers of this method, but none of this version."""
        return self._folder(method).exists() and not self._folder(method, version).exists()

    def load(self, method: str, version: str, fingerprint: str) -> Answer | None:
        """The answer to the case that has this fingerprint, unless it is missing or damaged."""
        try:
            return Answer(**read_json(self._folder(method, version) / f"{fingerprint}.json")["answer"])
        except (KeyError, TypeError):
            return None

    def save(self, method: str, version: str, fingerprint: str, case: str, answer: Answer) -> None:
        """Keep an answer."""
        content = {"method": method, "version": version, "case": case, "answer": dataclasses.asdict(answer)}
        write_json(self._folder(method, version) / f"{fingerprint}.json", content, indent=None)

    def summarize(self, scores: Scores) -> None:
        """Write the scores, for people and other programs: `score` never reads them."""
        results = json.dumps(scores.to_dict(), indent=1, allow_nan=False) + "\n"
        with together():
            self._receipt.write(
                {_RESULTS: results.encode(), _CASES: csv_bytes(scores.cases, float_format="%.10g")}
            )
            scores.plot(self.path / _PLOT)

    def _folder(self, *names: str) -> Path:
        return self.path.joinpath(
            _ANSWERS, *(quote(name, safe="").replace(".", "%2E")[:200] for name in names)
        )
