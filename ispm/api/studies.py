"""The verbs that study a fit. All take the keywords of `Options`, and give a `Study`."""

import math
import os
from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Unpack

from ispm.api import models
from ispm.api.inputs import (
    Overrides,
    PathLike,
    Run,
    Spec,
    Tables,
    document_of,
    fit_of,
    model_of,
    opened,
    truth_of,
    whole,
)
from ispm.api.plans import StudySource, study_of
from ispm.api.run_study import Options, base_of, run_study
from ispm.diagnostics import bridge as bridging
from ispm.diagnostics import comparison
from ispm.diagnostics import jitter as jittering
from ispm.diagnostics import profile as profiling
from ispm.diagnostics import residuals as residual_tests
from ispm.diagnostics import retro as peeling
from ispm.diagnostics import reweight as reweighting
from ispm.diagnostics import selftest as selftesting
from ispm.diagnostics import sensitivity as scenario_runs
from ispm.errors import InputError
from ispm.option_names import option
from ispm.runs.reproduction import recheck
from ispm.runs.result import Fit
from ispm.runs.runtime import running_on
from ispm.runs.study import Study, is_study, read_whole_study


def sensitivity(fit: Run, scenarios: PathLike, **options: Unpack[Options]) -> Study:
    """Run sensitivity analyses: refit under each scenario, and compare them with the fit.

    Args:
        fit: A converged fit, or its folder.
        scenarios: A TOML file of `scenarios` and `grids`, each of which changes keys of the spec.
    """
    if not isinstance(scenarios, str | os.PathLike):
        raise InputError("give the path of a TOML file of scenarios.", place="scenarios")
    base = base_of(fit, options)
    work = partial(scenario_runs.sensitivity, base, scenarios=Path(scenarios))
    return run_study("sensitivity", fit, base, options, work)


def compare(
    *fits: Run | Iterable[Run] | Mapping[str, Run],
    out: PathLike | None = None,
    loo: bool = False,
    mcmc: Sequence[PathLike | Study] | None = None,
) -> Study:
    """Compare fits with the first, and list how their inputs differ.

    Args:
        *fits: Fits or their folders: one by one, in a list, or in a mapping that names them.
        out: The folder to write. Nothing is written without it.
        loo: Also compare them by leave-one-out cross-validation, from the MCMC in each folder.
        mcmc: The MCMC of each fit, in the same order, if it is elsewhere. It implies `loo`.
    """
    runs: dict[str, Run] = {}
    for name, run in (pair for argument in fits for pair in _named_runs(argument)):
        runs[f"{name} ({len(runs) + 1})" if name in runs else name] = run
    named = {name: fit_of(run) for name, run in runs.items()}
    if len(named) < 2:
        raise InputError("Give two or more fits to compare.", code="missing")
    posteriors = _posteriors(runs, named, mcmc) if loo or mcmc else None
    first = next(iter(named.values()))
    return run_study(
        "compare", None, first, {"out": out}, lambda _: comparison.compare(named, posteriors)
    )


def _posteriors(
    runs: Mapping[str, Run], fits: Mapping[str, Fit], given: Sequence[PathLike | Study] | None
) -> dict[str, Study]:
    """The MCMC of each fit, with its draws."""
    sources: Sequence[StudySource] = given or [None] * len(runs)
    if not isinstance(sources, list | tuple) or len(sources) != len(runs):
        problem = f"give one for each of the {len(runs)} fits, in the same order."
        raise InputError(problem, place=option("mcmc"))
    posteriors = {}
    for (name, run), source in zip(runs.items(), sources, strict=True):
        if (found := study_of(source, run, fits[name], "mcmc")) is None:
            raise InputError(
                "leave-one-out comparison needs its posterior.",
                f"Run mcmc on it first, and keep that in its folder or give {option('mcmc')}.",
                code="missing",
                place=name,
            )
        study, folder = found
        posteriors[name] = study if folder is None else read_whole_study(folder)
    return posteriors


def _named_runs(argument: Run | Iterable[Run] | Mapping[str, Run]) -> list[tuple[str, Run]]:
    """The runs in one argument of `compare`, each with its name."""
    if isinstance(argument, Mapping):
        return [(str(name), run) for name, run in argument.items()]
    if isinstance(argument, str) or not isinstance(argument, Iterable):
        return [(_name(argument), argument)]
    return [(_name(run), run) for run in argument]


def _name(run: Run) -> str:
    if isinstance(run, Study) or (isinstance(run, str | os.PathLike) and is_study(Path(run))):
        fix = f"Give the fits. To compare their posteriors, add {option('loo', True)}."
        raise InputError("A study is not a fit.", fix, code="unusable_run")
    if not isinstance(run, str | os.PathLike):
        return str(fit_of(run).summary["name"])
    path = Path(run).resolve()
    return path.parent.name if path.name == "fit.nc" else path.name


def bridge(old: Run, new: Run, **options: Unpack[Options]) -> Study:
    """Run a bridging analysis: go from one fit to another, refitting after each change.

    Args:
        old: The fit to start from, or its folder.
        new: The fit to end at, or its folder.
    """
    first = base_of(old, options)
    last = base_of(new, options)
    return run_study("bridge", new, last, options, partial(bridging.bridge, first, new=last))


def retro(fit: Run, *, peels: int = 5, **options: Unpack[Options]) -> Study:
    """Run a retrospective analysis, for Mohn's rho and the hindcast skill of each index.

    Args:
        fit: A converged fit, or its folder.
        peels: The most years to remove. There is a refit for each number up to this.
    """
    base = base_of(fit, options)
    work = partial(peeling.retro, base, peels=whole("peels", peels, 1))
    return run_study("retro", fit, base, options, work)


def jitter(
    fit: Run,
    *,
    runs: int = 10,
    spread: float = jittering.SPREAD,
    seed: int = 1,
    **options: Unpack[Options],
) -> Study:
    """Refit from starts scattered around the estimates. A better fit is kept, as `better`.

    Args:
        fit: A fit, or its folder. It need not have converged.
        runs: The number of refits.
        spread: The sd of each move, as a share of the parameter's scale.
        seed: The same seed gives the same starts.
    """
    if not isinstance(spread, Real) or not 0 < float(spread) < math.inf:
        raise InputError("give a number above 0, such as 0.2.", place=option("spread", spread))
    base = base_of(fit, options, converged=False)
    runs = whole("runs", runs, 1)
    seed = whole("seed", seed, 0)
    work = partial(jittering.jitter, base, runs=runs, spread=float(spread), seed=seed)
    return run_study("jitter", fit, base, options, work)


def profile(
    fit: Run,
    name: str,
    *,
    points: int = 10,
    values: Sequence[float] | None = None,
    **options: Unpack[Options],
) -> Study:
    """Profile the likelihood over a parameter or an output. A better fit is kept, as `better`.

    Args:
        fit: A converged fit, or its folder.
        name: As `M`, `M[north]` or `biomass[2020, north]`. A bare output is its last total.
        points: How many values to fix it at, over three standard errors either way.
        values: The values themselves, instead.
    """
    base = base_of(fit, options)
    work = partial(
        profiling.profile, base, name=name, points=whole("points", points, 2), values=values
    )
    return run_study("profile", fit, base, options, work)


def reweight(
    fit: Run, *, method: str = "francis", rounds: int = 10, **options: Unpack[Options]
) -> Study:
    """Reweight the length compositions and refit, until the weights converge.

    Args:
        fit: A converged fit, or its folder.
        method: "francis" or "mcallister_ianelli".
        rounds: The most refits.
    """
    base = base_of(fit, options)
    work = partial(reweighting.reweight, base, method=method, rounds=whole("rounds", rounds, 1))
    return run_study("reweight", fit, base, options, work)


def residuals(fit: Run, *, out: PathLike | None = None) -> Study:
    """Test the residuals of each data set: SDNR, normality, and runs of one sign.

    Args:
        fit: A fit, or its folder.
        out: The folder to write. Nothing is written without it.
    """
    base = fit_of(fit)
    return run_study("residuals", fit, base, {"out": out}, lambda _: residual_tests.residuals(base))


def selftest(
    truth: Spec,
    *,
    replicates: int = 20,
    seed: int = 1,
    redraw: bool = True,
    fit_with: Spec | None = None,
    data: Tables | None = None,
    overrides: Overrides = (),
    **options: Unpack[Options],
) -> Study:
    """Simulate and refit many times, for bias, coverage and the calibration of risks.

    Args:
        truth: A fit, for its estimates, or a spec, for its starts.
        replicates: The number of data sets to simulate.
        seed: The same seed gives the same data sets.
        redraw: Whether each replicate draws new deviations, or keeps those of the truth.
        fit_with: The spec to refit with, if not the truth's own.
        data: The folder of the tables of whichever of the two are specs and not fits.
        overrides: Changes to the spec that refits, which make a cross-test.
    """
    replicates = whole("replicates", replicates, 1)
    if redraw not in (True, False):
        raise InputError("give True or False.", place=option("redraw", redraw))
    seed = whole("seed", seed, 0)
    source = opened(truth)
    other = None if fit_with is None else opened(fit_with)
    if data is not None and not any(isinstance(x, Path) for x in (source, other)):
        raise InputError(
            "a fit holds its own tables.", "Leave it out.", code="conflict", place=option("data")
        )
    truth_data = data if isinstance(source, Path) else None
    estimator_data = data if isinstance(other or source, Path) else None
    model = model_of(source, truth_data, (), options.get("functions"))
    estimator = document_of(other or source, estimator_data, overrides)
    true = truth_of(source, model)
    if isinstance(source, Fit):
        base = source
        recheck(base, options.get("functions") or {})
    else:
        device = options.get("device", "cpu")
        functions = options.get("functions")
        base = models.evaluate(source, data=truth_data, device=device, functions=functions)
    work = partial(
        selftesting.selftest,
        base,
        model=model,
        truth=true,
        estimator=estimator,
        replicates=replicates,
        seed=seed,
        redraw=redraw,
    )
    return run_study("selftest", None, base, options, work)


class _DefaultCount(int):
    """A default that can be told, by `is`, from the same number given by the caller."""


class _DefaultRate(float):
    """As `_DefaultCount`."""


_DRAWS = _DefaultCount(1000)
_MAX_DRAWS = 5000
_ACCEPTANCE = _DefaultRate(0.8)
_HIGHER_ACCEPTANCES = (0.95, 0.99)


def mcmc(
    fit: Run,
    *,
    chains: int = 4,
    warmup: int = 200,
    draws: int = _DRAWS,
    max_draws: int | None = None,
    acceptance: float = _ACCEPTANCE,
    seed: int = 1,
    **options: Unpack[Options],
) -> Study:
    """Sample the posterior by NUTS, until the chains pass their checks or reach `max_draws`.

    Args:
        fit: A converged fit, or its folder.
        chains: The number of chains.
        warmup: The iterations of each chain that tune its step, and are discarded.
        draws: The iterations that are kept from each chain before the first check.
        max_draws: The most to go on to. By default it is 5,000, or `draws` if that is given.
        acceptance: The target acceptance rate. Unless it is given, it is raised if too many
            draws diverge.
        seed: The same seed gives the same draws.
    """
    with running_on("cpu"):  # BlackJAX is slow to import, and computes as it is imported.
        from ispm.diagnostics.mcmc import posterior, rounds

    if not isinstance(acceptance, Real) or not 0 < float(acceptance) < 1:
        raise InputError("give a number between 0 and 1.", place=option("acceptance", acceptance))
    first = whole("draws", draws, 10)
    if max_draws is None:
        max_draws = _MAX_DRAWS if draws is _DRAWS else first
    most = whole("max_draws", max_draws, 10 if draws is _DRAWS else first)
    settings = rounds.Settings(
        chains=whole("chains", chains, 1),
        warmup=whole("warmup", warmup, 10),
        draws=min(first, most),
        max_draws=most,
        acceptances=[
            float(acceptance),
            *(_HIGHER_ACCEPTANCES if acceptance is _ACCEPTANCE else ()),
        ],
        seed=whole("seed", seed, 0),
    )
    base = base_of(fit, options)
    work = partial(posterior.mcmc, base, settings=settings)
    return run_study("mcmc", fit, base, options, work)
