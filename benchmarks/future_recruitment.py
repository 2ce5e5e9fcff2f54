"""How often a projection's intervals cover future recruitment, given a SIMULATED past.

Each past is a normal autoregression of log recruits, and is known without error. The quantity is
the mean of the log recruits of the next five years.
"""

import argparse
from pathlib import Path

import numpy as np
from hard_stocks import YEARS, hard_stock
from measure import scratch, show

import ispm
from ispm.advice.operating_model.conditioning import ProjectionInputs
from ispm.advice.plan import schema
from ispm.advice.simulation.runner import Runner, SimulationSetup
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.api.plans import plan_of
from ispm.observations.parameters import VALUES
from ispm.runs.parallel.batch import Batch

AHEAD = 5
DRAWS = 19  # The least and the greatest bound a 90% interval.
SD = 0.5


def runner_for(fit: ispm.Fit, known: int) -> Runner:
    """That of a default projection, with recruitment modelled on the last years."""
    years = [int(YEARS[-known]), int(YEARS[-1])]
    plan = plan_of(schema.Projection, {"recruitment": {"years": years}}, {})
    inputs = ProjectionInputs(fit, fit.document, "none")
    scenarios = {"": (schema.ScenarioSettings(), "")}
    return Runner(SimulationSetup(inputs, plan, AHEAD, DRAWS, scenarios), Batch(print).here)


def ranks(runner: Runner, known: int, rho: float, count: int) -> np.ndarray:
    """For each of some pasts, how many of its draws are below the truth."""
    om = runner.operating_models[""]
    at = om.deviations[0].positions[-known - AHEAD :, 0]
    covariance = SD**2 * rho ** np.abs(np.subtract.outer(range(len(at)), range(len(at))))
    truths = np.random.default_rng(known).multivariate_normal(np.zeros(len(at)), covariance, count)
    values = runner.conditioned.centre.repeat(DRAWS, axis=0)
    found = []
    for seed, truth in enumerate(truths):
        values[:, at[:known]] = truth[:known]
        drawn = om.inputs(values, RandomStreams((seed,), range(DRAWS)), om.axes.history)[VALUES]
        found.append(np.sum(drawn[:, at[known:]].mean(axis=1) < truth[known:].mean()))
    return np.array(found)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pasts", type=int, default=2000, help="for each row")
    options = parser.parse_args()
    with scratch() as folder:
        fit = ispm.evaluate(hard_stock(0, Path(folder)).spec)
    rows = []
    for known in (14, 25):
        runner = runner_for(fit, known)
        for rho in (0, 0.5):
            found = ranks(runner, known, rho, options.pasts)
            events = [(found > 0) & (found < DRAWS), found == 0, found < (DRAWS + 1) / 4]
            rows.append([known, rho, *(f"{x.mean():.1%}" for x in events)])
    heading = ["A 90% interval covers", "Below the 5% point", "Below the 25% point"]
    show(["Years of past", "Autocorrelation", *heading], rows)


if __name__ == "__main__":
    main()
