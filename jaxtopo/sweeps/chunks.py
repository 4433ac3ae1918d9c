"""The outcome of some consecutive runs, as named arrays: the unit that is sent, stored and tallied."""

import io
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int


@dataclass(frozen=True)
class Chunk:
    """Every array but the times has a leading `runs` axis. Methods go by position.

    If meters are misfiled, `places` has each column's true bus and phase, and -1 where it has no meter.
    """

    truth: Bool[np.ndarray, "runs lines"]
    converged: Bool[np.ndarray, " runs"]
    answers: Sequence[dict[str, np.ndarray]]
    compile_seconds: Float[np.ndarray, " methods"]
    solve_seconds: Float[np.ndarray, " methods"]
    places: Int[np.ndarray, "runs columns 2"] | None = None

    def __len__(self) -> int:
        return len(self.truth)

    def head(self, runs: int) -> "Chunk":
        """The first `runs` runs, with the times of the whole."""
        answers = [{key: values[:runs] for key, values in answer.items()} for answer in self.answers]
        times, places = (self.compile_seconds, self.solve_seconds), self.places
        return Chunk(
            self.truth[:runs],
            self.converged[:runs],
            answers,
            *times,
            None if places is None else places[:runs],
        )

    def to_bytes(self) -> bytes:
        """An `.npz` archive, in which field `b` of the first method is called `0.b`."""
        arrays: dict[str, Any] = {
            key: value for key, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        for position, answer in enumerate(self.answers):
            arrays |= {f"{position}.{key}": values for key, values in answer.items()}
        buffer = io.BytesIO()
        np.savez_compressed(buffer, **arrays)
        return buffer.getvalue()

    @classmethod
    def from_bytes(cls, content: bytes) -> "Chunk":
        """The reverse of `to_bytes`."""
        with np.load(io.BytesIO(content), allow_pickle=False) as archive:
            answers = [
                {key.partition(".")[2]: archive[key] for key in archive if key.startswith(f"{position}.")}
                for position in range(len(archive["solve_seconds"]))
            ]
            times = archive["compile_seconds"], archive["solve_seconds"]
            return cls(archive["truth"], archive["converged"], answers, *times, archive.get("places"))

    @classmethod
    def side_by_side(cls, parts: Sequence["Chunk"]) -> "Chunk":
        """The runs of parts that were computed at the same time, so that the slowest sets the times."""
        return cls(
            np.concatenate([part.truth for part in parts]),
            np.concatenate([part.converged for part in parts]),
            [stacked(answers) for answers in zip(*(part.answers for part in parts), strict=True)],
            np.max([part.compile_seconds for part in parts], axis=0),
            np.max([part.solve_seconds for part in parts], axis=0),
            np.concatenate(places)
            if (places := [one.places for one in parts if one.places is not None])
            else None,
        )


def stacked(parts: Sequence[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    """The arrays that all parts have, joined along `runs`."""
    shared = [key for key in parts[0] if all(key in part for part in parts)]
    return {key: np.concatenate([part[key] for part in parts]) for key in shared}
