"""Every meter against every place, held out a fold at a time."""

from collections.abc import Iterator
from itertools import compress
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxtopo.analyses.verify.meters.evidence import Yardstick
from jaxtopo.analyses.verify.meters.filing import Filing, MeterRecords
from jaxtopo.analyses.verify.meters.places import Errors
from jaxtopo.analyses.verify.meters.witness import Fold, Probes, Witness

_CHUNK = 128
# Up to this many times the median, what a prediction misses lies upstream, and is the same at every place.
_USUAL = 2.0


class Priced(NamedTuple):
    """Some meters at every place: as its only meter, and beside those that are there.

    Attributes:
        meters: Their numbers.
        prior: The probability of each place before any reading.
        costs: The nats by which it is behind the best.
        left: The power of what the best leaves, less what may go unseen at its place or at a vacant one.
    """

    meters: Int[np.ndarray, " meters"]
    prior: Float[np.ndarray, "meters places"]
    costs: Float[np.ndarray, "meters 2 places"]
    left: Float[np.ndarray, " meters"]


class Hearing:
    """The folds of a filing, and what their residuals have in common.

    Attributes:
        at: Each meter's place.
        heard: The meters that have readings, in the order of the tree.
    """

    def __init__(self, records: MeterRecords, filing: Filing, witness: Witness, folds: int) -> None:
        self.records, self.filing, self.witness, places = records, filing, witness, records.places
        self.at = np.array(
            [places.index(*one) for one in zip(filing.bus.tolist(), filing.phase, strict=True)]
        )
        heard = np.flatnonzero(witness.metered[: len(self.at)])
        self.heard = heard = heard[np.argsort(records.grid.graph.node[filing.bus[heard]], kind="stable")]
        fold_of = _dealt(witness.readings[heard], folds)
        self._folds = [
            (part, witness.fold(part)) for one in range(folds) if len(part := heard[fold_of == one])
        ]
        self._probes = witness.probes(places.bus.tolist(), records.actual(filing, places.bus, places.phase))
        # What a service transformer drops is the meters' own affair, and no gap in what is known of the grid.
        self._feeding = witness.probes(*records.feeding(filing, places.bus, places.phase))

        residuals = witness.readings.copy()
        for part, fold in self._folds:
            residuals[part] -= witness.at_buses(fold, self._probes.of(self.at[part]))
        patterns = np.mean([fold.patterns for _, fold in self._folds], axis=0)
        self.yardstick = Yardstick(residuals[heard], witness.powers[heard], patterns)
        unseen = [
            witness.unseen(fold, self._feeding.of(self.at[part]), self.yardstick.by_band)
            for part, fold in self._folds
        ]
        self._usual = _USUAL * np.median(np.concatenate(unseen))

    def unseen(self, fold: Fold, probes: Probes) -> Float[np.ndarray, " places"]:
        """The power of what the predictions miss at these places, beyond what they do everywhere."""
        return np.maximum(self.witness.unseen(fold, probes, self.yardstick.by_band) - self._usual, 0)

    def takers(self, without: Bool[np.ndarray, " meters"]) -> Int[np.ndarray, " places"]:
        """How many meters the filing has at each place, without these and those that are set aside."""
        kept = ~(without | self.filing.aside)
        return self.records.places.takers(self.filing.bus[kept], list(compress(self.filing.phase, kept)))

    def prior(
        self, meters: Int[np.ndarray, " some"], errors: Errors, others: Int[np.ndarray, "some places"]
    ) -> Float[np.ndarray, "some places"]:
        """The probability of each place for these meters, given how many `others` are there."""
        records, places = self.records, self.records.places
        phases = [records.phase[meter] for meter in meters]
        return places.prior(records.bus[meters], phases, errors, places.loaded & (others == 0))

    def priced(self, errors: Errors) -> Iterator[Priced]:
        """All meters, in chunks that are each spread over the whole grid."""
        witness, yardstick, places = self.witness, self.yardstick, self.records.places
        site, takers = places.site_of[places.bus], self.takers(np.zeros_like(self.filing.aside))
        unmetered = places.loaded & ~np.isin(places.answer, places.answer[takers > 0])
        for part, fold in self._folds:
            alone, beside = witness.at_buses(fold, self._probes), witness.beside(fold, self._probes, self.at)
            # Under a transformer with no other meter, the load that the model guesses at is this meter's own.
            taken = np.isin(site, site[self.at[fold.heard[: len(self.at)]]])
            vacant = np.flatnonzero((places.transformer_of[places.bus] >= 0) & ~taken)
            beside[vacant] = witness.at_buses(fold, self._feeding.of(vacant))
            alone[-1] = beside[-1] = 0
            predicted = yardstick.whitened(np.vstack([alone, beside]))
            unseen = np.tile(self.unseen(fold, self._feeding) * ~places.foreign, 2)
            elsewhere = unseen[: len(site)].max(where=unmetered, initial=0)
            chunks = -(-len(part) // _CHUNK)
            for meters in (part[first::chunks] for first in range(chunks)):
                prior = self.prior(meters, errors, takers - (self.at[meters, None] == np.arange(len(site))))
                blind = np.maximum(elsewhere, unseen[self.at[meters]])
                unit = yardstick.each(witness.readings[meters], witness.powers[meters])
                costs, left = yardstick.costs(unit, predicted, unseen, np.tile(prior > 0, 2))
                yield Priced(
                    meters, prior, costs.reshape(len(meters), 2, -1), np.maximum(left - blind, 1e-200)
                )


def _dealt(readings: Float[np.ndarray, "meters times"], folds: int) -> Int[np.ndarray, " meters"]:
    """A fold for each of these meters, which come in the order of the tree.

    Neighbours go into different folds, so that each vouches for the other. So do two that read most alike,
    which are the true neighbours if one is misfiled.
    """
    steps = np.diff(readings)
    power, alike = (steps**2).sum(axis=1), np.zeros(len(steps), dtype=int)
    for some in np.array_split(np.arange(len(steps)), -(-len(steps) // _CHUNK)):
        apart = power[None] - 2 * steps[some] @ steps.T
        apart[np.arange(len(some)), some] = np.inf
        alike[some] = apart.argmin(axis=1)
    fold_of, waiting = np.full(len(steps), -1), list(range(folds))
    for meter, other in enumerate(alike):
        taken = [fold_of[other], *fold_of[alike == meter]]
        fold_of[meter] = fold = min(waiting[: (folds + 1) // 2], key=taken.count)
        waiting.append(waiting.pop(waiting.index(fold)))
    return fold_of
