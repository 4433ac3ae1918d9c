"""`jaxtopo sweep`."""

import dataclasses
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

from tyro.conf import arg

from jaxtopo.cli.methods import named_methods
from jaxtopo.cli.scenario import ScenarioFlags
from jaxtopo.cli.scores import sweep_report
from jaxtopo.cli.terminal import Report, progress_display

if TYPE_CHECKING:
    from jaxtopo.scoring.methods import Method


@dataclass(frozen=True, kw_only=True)
class Sweep(ScenarioFlags):
    """Score methods on random topologies of a feeder, with simulated readings."""

    methods: Annotated[tuple[str, ...], arg(metavar="NAME [NAME ...]")] = ()
    """Any of random, records, inverse-covariance, variance-tree, vote, regression, simplified, detailed, map,
    posterior, verify; or your own, as file.py:function. Without it, simplified and detailed, or in three
    phases posterior."""
    runs: int = 50
    """The number of random topologies."""
    samples: Annotated[tuple[int, ...], arg(metavar="T [T ...]")] = (12, 50)
    """The numbers of voltage steps to try: T steps come from T + 1 readings."""
    rounding: Literal["auto", "tree", "largest", "sampling"] = "auto"
    """How simplified and detailed round: auto is tree for radial runs, and largest for meshed ones."""
    out: Annotated[Path | None, arg(metavar="DIR")] = None
    """Keep every run's answers here. The same command then goes on where it stopped."""
    json: bool = False
    """Print one JSON object in place of the table."""
    batch_size: Annotated[int | None, arg(metavar="RUNS")] = None
    """Runs that a device solves at once. Without it, few on a CPU and all on a GPU."""
    chunk_size: Annotated[int | None, arg(metavar="RUNS")] = None
    """Runs that are simulated, solved and stored together."""
    processes: int = 1
    """The number of processes that share the sweep. Start each with the same flags and its own id."""
    process_id: Annotated[int | None, arg(metavar="INT")] = None
    """Which of them this is, from 0."""
    coordinator: Annotated[str | None, arg(metavar="HOST:PORT")] = None
    """Where process 0 listens for the others."""
    local_device_ids: Annotated[tuple[int, ...], arg(metavar="ID [ID ...]")] = ()
    """The GPUs of this host that this process takes, where several processes share a host. Without it, all;
    or if the coordinator is 127.0.0.1 or localhost, that whose number is --process-id."""

    def run(self) -> Report:
        from jaxtopo.scoring.methods import by_name
        from jaxtopo.startup import join_processes, start_up
        from jaxtopo.sweeps import sweep

        start_up()
        join_processes(self.coordinator, self.processes, self.process_id, self.local_device_ids)
        methods = (
            {name: self._rounded(how) for name, how in by_name(named_methods(self.methods)).items()}
            if self.methods
            else {}
        )
        scenario = self.scenario()
        usual = ("posterior",) if scenario.phases > 1 else ("simplified", "detailed")
        methods = methods or {name: self._rounded(name) for name in usual}
        with progress_display() as progress:
            results = sweep(
                scenario,
                methods,
                runs=self.runs,
                samples=self.samples,
                seed=self.seed,
                batch_size=self.batch_size,
                chunk_size=self.chunk_size,
                out=self.out,
                progress=progress,
            )
        homes = "built-in" if self.households is None else "measured"
        heading = f"{self.feeder}: {self.runs} random topologies, {self.meters} meters, {homes} homes"
        heading += ", three phases" if scenario.phases > 1 else ""
        return sweep_report(results, heading)

    def _rounded(self, method: "str | Method") -> "str | Method":
        from jaxtopo.inference.methods import METHODS
        from jaxtopo.inference.relaxations import DetailedMethod, SimplifiedMethod

        estimator = METHODS.get(method) if isinstance(method, str) else None
        if self.rounding != "auto" and isinstance(estimator, SimplifiedMethod | DetailedMethod):
            return dataclasses.replace(estimator, rounding=self.rounding)
        return method
