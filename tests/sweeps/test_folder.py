import dataclasses
import importlib
import json
import shutil
import sys
from functools import partial
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxtopo as jt
from jaxtopo.support.digests import digest
from jaxtopo.sweeps.migration import names_in_format_1

pytestmark = pytest.mark.filterwarnings("ignore:.*made by another version")

METHODS = ["random", "variance-tree"]
SAMPLE = Path(__file__).with_name("format-1")


def ring(r_ohm=0.4, kw=1.0, **settings):
    """The scenario of the stored sample. It must stay as it is."""
    buses = [jt.Bus(name, 4.16, source=name == "a") for name in "abcde"]
    lines = [jt.Line(pair, *pair, r_ohm, 0.3, closed=pair != "ea") for pair in ("ab", "bc", "cd", "de", "ea")]
    steps = np.arange(24 * 7).reshape(24, 7)
    homes = jt.Households(kw * (steps**2 % 11) / 4, 60, pv_pu=steps[:, :1] % 5 / 8)
    return jt.Scenario(jt.Grid(buses, lines), households=homes, period_minutes=60, **settings)


def sweep_sample(folder, **change):
    settings = {"scenario": ring(), "methods": METHODS, "runs": 6, "samples": 4, "seed": 1, "chunk_size": 4}
    return jt.sweep(**settings | change, out=folder, keep_runs=True)


@pytest.fixture
def sample(tmp_path):
    return shutil.copytree(SAMPLE, tmp_path / "sample")


def files(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_the_stored_sample_is_read_without_computing(sample):
    activities = []
    with pytest.warns(UserWarning, match="another version of jaxtopo. These are their scores"):
        results = sweep_sample(sample, progress=lambda done, total, activity: activities.append(activity))
    assert activities == ["4 samples: done"]
    for result, stored in zip(
        results, json.loads((SAMPLE / "results.json").read_text())["results"], strict=True
    ):
        for key in ("method", "runs", "mean_line_errors", "exact_rate", "solve_seconds"):
            assert getattr(result, key) == stored[key]


def test_fewer_runs_are_the_first_ones(sample):
    whole, part = sweep_sample(sample)[0], sweep_sample(sample, runs=3)[0]
    np.testing.assert_array_equal(part.per_run["b"], whole.per_run["b"][:3])


def test_more_runs_than_another_version_made_are_all_made_again(sample, tmp_path):
    chunk = sample / "samples-4/from-0000000000.npz"
    with np.load(chunk) as stored:
        np.savez(chunk, **{**stored, "1.b": ~stored["1.b"]})
    before = {path: content for path, content in files(sample).items() if path.suffix == ".npz"}
    with pytest.warns(UserWarning, match="They are kept, and all are run again"):
        results = sweep_sample(sample, runs=8)
    assert results == sweep_sample(tmp_path / "fresh", runs=8)
    assert before.items() < files(sample).items()
    assert json.loads((sample / "sweep.json").read_text())["version"] == 2
    activities = []
    assert sweep_sample(sample, runs=8, progress=lambda *step: activities.append(step[2])) == results
    assert activities == ["4 samples: done"]


def test_an_edit_to_a_module_that_a_method_calls_is_not_mixed_in(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    source, errors = tmp_path / "guesses.py", []
    for guess in ("truthless.grid.recorded", "~truthless.grid.recorded  # the opposite"):
        source.write_text(f"def guess(truthless):\n    return {guess}\n")
        monkeypatch.delitem(sys.modules, "guesses", raising=False)
        method = eval("lambda case: guesses.guess(case)", {"guesses": importlib.import_module("guesses")})
        errors.append(sweep_sample(tmp_path / "out", methods={"mine": method})[0].mean_line_errors)
    assert sum(errors) == 5


def test_an_interrupted_sweep_goes_on_with_another_chunk_size(scenario, small, reference, tmp_path):
    def interrupt(done, total, activity):
        if done > 8:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        jt.sweep(scenario, METHODS, out=tmp_path, progress=interrupt, **small)
    before = files(tmp_path)
    results = jt.sweep(scenario, METHODS, out=tmp_path, keep_runs=True, **small | {"chunk_size": 3})
    assert results == reference
    np.testing.assert_equal(results[1].per_run, reference[1].per_run)
    assert before.items() < files(tmp_path).items()
    assert sorted(int(path.stem[5:]) for path in tmp_path.glob("samples-6/*")) == [0, 4, 7]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda: {"seed": 2}, "seed: 1 there, 2 here"),
        (lambda: {"samples": 5}, "samples"),
        (lambda: {"methods": METHODS[::-1]}, 'methods: "random", "variance-tree" there'),
        (lambda: {"methods": dict.fromkeys(METHODS, "random")}, '"variance-tree": other code'),
        (lambda: {"scenario": ring(r_ohm=0.41)}, "grid"),
        (lambda: {"scenario": ring(kw=1.01)}, "households"),
        (lambda: {"scenario": ring(extra_lines=1)}, "extra_lines"),
        (lambda: {"scenario": ring(faults=["gaps"])}, "faults"),
        (lambda: {"scenario": ring(pv_share=0.5)}, "pv_share"),
        (lambda: {"scenario": ring(switches_only=True)}, "switches_only"),
        (lambda: {"scenario": ring(meters=dataclasses.replace(ring().meters, noise=0.1))}, "meters"),
    ],
)
def test_other_settings_are_refused_and_nothing_is_touched(sample, change, message):
    before = files(sample)
    with pytest.raises(jt.InputError, match=f"other settings.*{message}"):
        sweep_sample(sample, **change())
    assert files(sample) == before


@pytest.mark.parametrize(
    ("name", "edit", "message"),
    [
        ("sweep.json", lambda old: old.replace(b'"version": 1', b'"version": 3'), "version 3.*upgrade"),
        ("sweep.json", lambda old: old[:40], "damaged"),
        ("sweep.json", lambda old: b"[]", "not from a sweep"),
        ("samples-4/from-0000000004.npz", lambda old: old[:-30], "0004.npz.*damaged"),
        ("samples-4/from-0000000004.npz", lambda old: b"", "0004.npz.*damaged"),
    ],
)
def test_files_that_cannot_be_trusted_are_refused(sample, name, edit, message):
    (sample / name).write_bytes(edit((sample / name).read_bytes()))
    with pytest.raises(jt.InputError, match=message):
        sweep_sample(sample)


def test_results_of_unknown_origin_are_neither_used_nor_overwritten(sample):
    (sample / "sweep.json").unlink()
    with pytest.raises(jt.InputError, match=r"no sweep\.json"):
        sweep_sample(sample)


def test_a_file_is_not_a_folder(sample):
    with pytest.raises(jt.InputError, match="another folder"):
        sweep_sample(sample / "results.json")


class Scaled(eqx.Module):
    weight: object

    def __call__(self, b):
        return jnp.sum(self.weight * b)


class Plain:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, case):
        return self.weight


@pytest.mark.parametrize(
    "make",
    [
        lambda x: jt.MapMethod(threshold=x),
        lambda x: jt.MapMethod(prior=Scaled(jnp.full(3, x))),
        lambda x: jt.DetailedMethod(prior=lambda b: x * b.sum()),
        lambda x: lambda case, weight=x: weight,
        lambda x: partial(max, x),
        lambda x: jax.jit(lambda case: x),
        lambda x: eqx.filter_jit(lambda case: x),
        lambda x: eval("lambda case: WEIGHT", {"WEIGHT": x}),
        lambda x: eval(f"lambda case: {x}"),
        lambda x: Scaled(x).__call__,
        Plain,
    ],
)
def test_an_estimators_digest_follows_its_parameters_not_its_address(make):
    first, again, other = make(0.3), make(0.3), make(0.4)
    assert digest(first) == digest(again) != digest(other)


def test_format_1_knew_an_estimator_with_built_in_priors_by_this_digest():
    grid = jt.feeder("ieee37")
    prior = jt.BernoulliPrior([0, 0.3, 1]) + jt.InterlockPrior(grid, [grid.line_names[:2]])
    assert digest(jt.MapMethod(prior=prior), names_in_format_1) == "ac3e85fab9103e50d6927acee9f9f5fc"


class Believer(eqx.Module):
    prior: jt.BernoulliPrior

    def __call__(self, case):
        return jt.round_to_tree(case.grid, -self.prior.log_odds_open)


def test_a_folder_of_format_1_whose_method_holds_a_prior_is_converted_and_read(tmp_path):
    scenario, method = jt.Scenario(jt.feeder("ieee37")), Believer(jt.BernoulliPrior(np.linspace(0, 1, 40)))
    (first,) = jt.sweep(scenario, {"mine": method}, runs=2, samples=4, out=tmp_path)
    header = json.loads((tmp_path / "sweep.json").read_text())
    old = {key: header[key] for key in ("format", "lines")} | {"version": 1}
    old["settings"] = header["settings"] | {"methods": [["mine", digest(method, names_in_format_1)]]}
    assert old["settings"] != header["settings"]
    (tmp_path / "sweep.json").write_text(json.dumps(old))
    chunks = sorted(tmp_path.rglob("*.npz"))
    with pytest.warns(UserWarning, match="These are their scores"):
        (again,) = jt.sweep(scenario, {"mine": method}, runs=2, samples=4, out=tmp_path)
    assert again.mean_line_errors == first.mean_line_errors and sorted(tmp_path.rglob("*.npz")) == chunks
    assert json.loads((tmp_path / "sweep.json").read_text())["settings"] == header["settings"]
