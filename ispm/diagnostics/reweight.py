"""Weight the length samples by how well they fit, and refit, until the weights settle."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

from ispm.diagnostics.comparison import BASE, headline, side_by_side
from ispm.diagnostics.samples import by_sample
from ispm.errors import InputError, Message, choices, counted, listing
from ispm.fields.axes import as_label
from ispm.option_names import by_interface, option, override
from ispm.runs.doubts import doubts_of_runs
from ispm.runs.parallel.batch import Batch
from ispm.runs.parallel.jobs import Job, fits_of, refit
from ispm.runs.result import Fit, without_bulk
from ispm.runs.study import Study, identity, summarise
from ispm.spec.document.document import revise

METHODS = ("francis", "mcallister_ianelli")
_SETTLED = 0.01
_FEWEST_SAMPLES = 3

Group = tuple[str, object]
"""A data set, and one of its fleets; None if it has only one."""


def multiplier(samples: pd.DataFrame, method: str) -> float:
    """The factor by which the samples' weights should change."""
    size = samples["sample_size"] * samples["weight"]
    if method == "francis":
        return float(1 / np.var(samples["gap"] / np.sqrt(samples["variance"] / size), ddof=1))
    return float(1 / np.mean(size / samples["effective_size"]))


def _groups(fit: Fit, names: list[str]) -> Iterator[tuple[Group, pd.DataFrame]]:
    for name, rows in fit.observations.groupby("observation", sort=False):
        if name in names:
            samples = by_sample(rows).query("weight > 0 and variance > 0")
            if "fleet" in samples and samples["fleet"].nunique() > 1:
                yield from (
                    ((str(name), as_label(fleet)), x)
                    for fleet, x in samples.groupby("fleet", sort=False)
                )
            else:
                yield (str(name), None), samples


def _overrides(
    weights: dict[str, float | str], factors: dict[Group, float]
) -> dict[str, float | str]:
    """The keys that multiply each data set's weight by the factors of its fleets."""
    overrides: dict[str, float | str] = {}
    for name, weight in weights.items():
        by_fleet = {fleet: x for (of, fleet), x in factors.items() if of == name and x != 1}
        if None in by_fleet and not isinstance(weight, str):
            overrides[f"observations.{name}.weight"] = float(f"{weight * by_fleet[None]:.6g}")
        elif by_fleet:
            terms = [
                f"{x:.6g}" if f is None else f"where(fleet == {f!r}, {x:.6g}, 1)"
                for f, x in by_fleet.items()
            ]
            overrides[f"observations.{name}.weight"] = " * ".join([f"({weight})", *terms])
    return overrides


def reweight(base: Fit, batch: Batch, method: str, rounds: int) -> Study:
    """The weight of each fleet's length samples, round by round, and the last refit."""
    if method not in METHODS:
        raise InputError(
            "it is not a method.",
            choices(method, METHODS),
            code="unknown_name",
            place=option("method", method),
        )
    weights = {
        name: data_set.weight
        for name, data_set in batch.here.build(base.document).spec.observations.items()
        if data_set.kind == "lengths" and data_set.theta is None and data_set.sigma is None
    }
    sizes = {group: len(samples) for group, samples in _groups(base, list(weights))}
    factors = {group: 1.0 for group, size in sizes.items() if size >= _FEWEST_SAMPLES}
    if not factors:
        raise InputError(
            f"There is nothing to reweight: that takes {_FEWEST_SAMPLES} or more length samples, "
            "under a distribution that does not weight itself by a 'theta' or a 'sigma'.",
            code="insufficient_data",
        )
    fit = base
    lines = []
    failures = []
    overrides: dict[str, float | str] = {}
    for number in range(rounds + 1):
        groups = {group: x for group, x in _groups(fit, list(weights)) if group in factors}
        steps = {group: multiplier(samples, method) for group, samples in groups.items()}
        lines += [
            (
                number,
                g[0],
                "all" if g[1] is None else str(g[1]),
                len(x),
                x["weight"].mean(),
                steps[g],
            )
            for g, x in groups.items()
        ]
        if all(abs(step - 1) < _SETTLED for step in steps.values()):
            break
        if undefined := [_named(group) for group, x in steps.items() if not np.isfinite(x)]:
            problem = f"The method gives no finite weight for {listing(undefined)}."
            failures = [Message("weight_undefined", problem, "Look for samples that repeat.")]
            break
        if number == rounds:
            problem = f"The weights had not settled after {counted(rounds, 'round')}."
            failures = [Message("weights_unsettled", problem, f"Give more {option('rounds')}.")]
            break
        factors = {group: factors[group] * steps[group] for group in factors}
        trial = _overrides(weights, factors)
        name = f"round_{number + 1}"
        document = revise(base.document, None, trial.items())
        job = Job(
            [document.digest, identity(fit)],
            partial(refit, document, without_bulk(fit, to_rerun=True)),
        )
        latest = fits_of(batch.run({name: job})).get(name)
        if latest is None or not latest.converged:
            break
        fit = latest
        overrides = trial
    table = pd.DataFrame(
        lines, columns=["round", "observation", "fleet", "samples", "weight", "multiplier"]
    )
    tables = side_by_side({BASE: base, "reweighted": fit})
    runs = batch.statuses()
    ends = table.groupby(["observation", "fleet"], sort=False)["weight"].agg(["first", "last"])
    findings = [
        f"The mean weight of {_named(group)} goes from {first:.4g} to {last:.4g}."
        for group, (first, last) in zip(factors, ends.to_numpy(), strict=True)
    ]
    findings += [
        *headline(tables["comparison"], [base]),
        *(
            "To keep it: " + by_interface(command=f'--set "{k}={x}"', python=override(k, x))
            for k, x in overrides.items()
        ),
    ]
    warnings = doubts_of_runs({"reweighted": fit}, base)
    if few := [_named(group) for group in sizes if group not in factors]:
        problem = f"Not reweighted, having under {_FEWEST_SAMPLES} samples: {listing(few)}."
        warnings.append(Message("too_few_samples", problem))
    summary = summarise(
        "reweight", base, runs, findings, warnings, failures, method=method, overrides=overrides
    )
    return Study(summary, {"weights": table, **tables, "runs": runs}, {"reweighted": fit})


def _named(group: Group) -> str:
    return group[0] if group[1] is None else f"{group[0]} ({group[1]})"
