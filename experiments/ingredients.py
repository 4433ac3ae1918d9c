"""What each ingredient of `posterior` adds: line errors on the same runs, with one taken away or added."""

import itertools
from collections import OrderedDict

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Float

import jaxtopo as jt
from experiments._frame import Experiment, run
from experiments._panels import panels
from experiments._scoring import line_scores
from jaxtopo.likelihoods.field.parameters import Scales

SEED, SAMPLES = 10, 12
# In logarithms of variance: far enough to remove a part.
FAR = 20.0
POWER_ERROR = 0.02


@eqx.filter_jit
def paper(case: jt.Case) -> OrderedDict[str, Float[Array, " lines"]]:
    rounded = jt.DetailedMethod()(case).b
    cost = jt.DetailedLikelihood(
        case.grid, case.load_statistics, case.readings, noise_variance=case.noise_variance
    )
    searched = jt.search(case.grid, cost, rounded)
    return OrderedDict({"the paper's detailed": rounded, "detailed, then search": searched})


def ablations(case: jt.Case, metered: Float[Array, "2 times buses"]) -> dict[str, Float[Array, " lines"]]:
    """Ingredients of the model are switched off after the fit, and the search is run again."""
    grid, voltage = case.grid, jnp.where(case.readings.observed, case.readings.voltage_pu, jnp.nan)

    def solve(loads: jt.LoadSpectrum, power: Array) -> jt.Posterior:
        readings = jt.Readings(voltage, p_kw=power[0], q_kvar=power[1])
        return jt.posterior(jt.RadialFieldLikelihood(grid, loads, readings), key=case.key, tolerance=0.005)

    unmetered = jnp.full_like(metered, jnp.nan)
    whole = solve(case.load_spectrum, unmetered)
    fitted = whole.likelihood

    def without(*parts: str) -> jt.RadialFieldLikelihood:
        removed = FAR * np.isin(Scales._fields, parts)
        return eqx.tree_at(lambda cost: cost.parameters.scales, fitted, replace_fn=lambda old: old - removed)

    drowned = eqx.tree_at(
        lambda cost: cost.problem.window.noise, fitted, replace_fn=lambda v: v.at[0].set(1e3)
    )
    changed = {
        "without the mean voltage": drowned,
        "without moving sources": without("source", "upstream"),
        "without correlated loads": without("shared", "sun"),
    }
    starts = jnp.stack([whole.b, jnp.asarray(1.0 * grid.recorded)])
    nominal = jt.LoadSpectrum.from_grid(grid).with_bands(len(case.load_spectrum.own))
    return {name: jt.search(grid, cost, starts) for name, cost in changed.items()} | {
        "without a load history": solve(nominal, unmetered).b,
        "posterior": whole.b,
        "with metered power": solve(case.load_spectrum, metered).b,
    }


def main(experiment: Experiment) -> None:
    rows = []
    draw, rng = eqx.filter_jit(jt.Scenario.run), np.random.default_rng(SEED)
    settings = itertools.product(["ieee37"], experiment.size(["field", "noisy"], quick=["field"]))
    for feeder, meters in settings:
        scenario = jt.Scenario(jt.feeder(feeder), meters=meters, households=experiment.households)
        answers, truths = [], []
        for key in jax.random.split(jax.random.key(SEED), experiment.size(100, quick=2)):
            drawn = draw(scenario, key, SAMPLES)
            case = eqx.tree_at(lambda case: case.truth, drawn.case, None)
            metered = drawn.loads * (1 + POWER_ERROR * rng.standard_normal(drawn.loads.shape))
            answers.append(({} if experiment.quick else paper(case)) | ablations(case, metered))
            truths.append(drawn.case.truth)
        for variant in answers[0]:
            scores = line_scores(np.array([answer[variant] for answer in answers]), np.array(truths))
            rows.append(
                {"feeder": feeder, "meters": meters, "variant": variant, "runs": len(truths)} | scores
            )

    data = pd.DataFrame(rows)
    figure, parts = panels(data, ["feeder", "meters"], f"{{}}, {{}} meters, {SAMPLES} samples")
    figure.set_figwidth(9)
    for axes, panel in parts:
        colours = ["#D55E00" if variant == "posterior" else "#0072B2" for variant in panel.variant]
        axes.bar_label(axes.barh(panel.variant, panel.mean_line_errors, color=colours), fmt="%.2f", padding=2)
        axes.set(xlabel="Line errors per run", xmargin=0.18)
        axes.invert_yaxis()
    experiment.figure(figure, data)


if __name__ == "__main__":
    run(main)
