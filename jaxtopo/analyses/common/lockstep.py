"""Several studies at once, whose searches are gathered into one `vmap` for each set of shapes.

Each study runs in a thread of its own, and waits at a search until all others have come to one or ended.
"""

import threading
from collections import defaultdict
from collections.abc import Callable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeAlias, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from jaxtopo.inference.exploration import CENTRES, Question
from jaxtopo.inference.posterior import solved
from jaxtopo.inference.weighing import Weighed
from jaxtopo.support.programs import stored

Result = TypeVar("Result")
_Search: TypeAlias = tuple[Question, Float[Array, "starts links"]]

_THREAD = threading.local()


def searched(question: Question, starts: Float[Array, "starts links"]) -> Weighed:
    """The answer in NumPy; with those of other threads, if this is one of `in_lockstep`."""
    gathering: _Gathering | None = getattr(_THREAD, "gathering", None)
    return gathering.searched((question, starts)) if gathering else _together([(question, starts)])[0]


def in_lockstep(studies: Sequence[Callable[[], Result]]) -> list[Result]:
    """Their results."""
    gathering = _Gathering(len(studies))

    def run(study: Callable[[], Result]) -> Result:
        _THREAD.gathering = gathering
        try:
            return study()
        finally:
            gathering.pause(None)

    with ThreadPoolExecutor(len(studies)) as threads:
        return list(threads.map(run, studies))


class _Gathering:
    def __init__(self, running: int) -> None:
        self._running, self._waiting, self._lock = (
            running,
            list[tuple[_Search, Future[Weighed]]](),
            threading.Lock(),
        )

    def searched(self, search: _Search) -> Weighed:
        self.pause((search, answer := Future[Weighed]()))
        return answer.result()

    def pause(self, request: tuple[_Search, Future[Weighed]] | None) -> None:
        """A thread waits for a search, or with None has ended. The last to do either makes the searches."""
        with self._lock:
            self._waiting += [request] if request else []
            self._running -= 1
            if self._running:
                return
            waiting, self._waiting, self._running = self._waiting, [], len(self._waiting)
        alike = defaultdict(list)
        for search, answer in waiting:
            leaves, structure = jax.tree.flatten(search)
            alike[structure, tuple(map(jax.typeof, leaves))].append((search, answer))
        for group in alike.values():
            try:
                for (_, answer), found in zip(group, _together([search for search, _ in group]), strict=True):
                    answer.set_result(found)
            except Exception as error:
                for _, answer in group:
                    answer.set_exception(error)


def _together(searches: list[_Search]) -> list[Weighed]:
    """The first is repeated up to a power of four, so that few sizes compile."""
    if len(searches) == 1:
        return [jax.device_get(solved(*searches[0], CENTRES))]
    padding = 4 ** -(-(len(searches) - 1).bit_length() // 2) - len(searches)
    found = jax.device_get(
        _batched(*jax.tree.map(lambda *parts: np.stack(parts), *searches, *searches[:1] * padding))
    )
    return [jax.tree.map(lambda part, row=row: part[row], found) for row in range(len(searches))]


@stored
def _batched(questions: Question, starts: Float[Array, "batch starts links"]) -> Weighed:
    return eqx.filter_vmap(solved)(questions, starts, CENTRES)
