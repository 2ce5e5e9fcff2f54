"""The commands that study a fit."""

import re
from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import ispm
from ispm.cli.console import conclude_study, refusing_bad_input, run_and_report
from ispm.cli.options import (
    Data,
    Device,
    Lockstep,
    Out,
    Overrides,
    Run,
    Scheduler,
    Seed,
    Spec,
    Within,
    Workers,
    confine_to,
    default_folder,
    within,
)
from ispm.errors import InputError

app = typer.Typer()


def _count(help: str) -> Any:
    return typer.Option(metavar="N", help=help)


@app.command()
def assess(
    spec: Spec,
    data: Data = None,
    overrides: Overrides = None,
    peels: Annotated[int, _count("Years to remove in the retrospective; 0 for none.")] = 5,
    jitters: Annotated[int, _count("Scattered starts; 0 for none.")] = 10,
    points: Annotated[int, _count("Points of the status output's profile; 0 for none.")] = 10,
    scenarios: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Sensitivity runs to add.")
    ] = None,
    out: Out = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Fit a model, run the standard diagnostics, and write one report."""
    verb = partial(ispm.assess, spec, data=data, overrides=overrides or (), scenarios=scenarios)
    verb = partial(verb, peels=peels, jitters=jitters, points=points)
    run_and_report(
        verb,
        out or default_folder(spec, overrides, data=data),
        workers,
        scheduler,
        device,
        lockstep,
    )


@app.command()
def sensitivity(
    fit: Run,
    scenarios: Annotated[Path, typer.Argument(metavar="SCENARIOS.toml", help="The runs to make.")],
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Refit under named overrides and grids, and compare the results."""
    verb = partial(ispm.sensitivity, fit, scenarios)
    run_and_report(verb, out or within(fit, "sensitivity"), workers, scheduler, device, lockstep)


@app.command()
def compare(
    fits: Annotated[list[Path], typer.Argument(metavar="FIT...", help="The first is the base.")],
    out: Out = None,
    loo: Annotated[
        bool, typer.Option("--loo", help="Cross-validate them too, from the MCMC within each FIT.")
    ] = False,
    mcmc: Annotated[
        list[Path] | None,
        typer.Option(metavar="DIR", help="The MCMC of each FIT in turn, if it is elsewhere."),
    ] = None,
) -> None:
    """Set fits side by side, and list how their inputs differ."""
    confine_to("cpu")
    out = out or default_folder(str(fits[0]), [str(fit) for fit in fits], "-compared")
    with refusing_bad_input():
        conclude_study(ispm.compare(*fits, out=out, loo=loo, mcmc=mcmc), out)


@app.command()
def bridge(
    old: Annotated[Path, typer.Argument(metavar="OLD", help="The folder of the earlier fit.")],
    fit: Annotated[Path, typer.Argument(metavar="NEW", help="That of the later one.")],
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="Where to write; by default within NEW.")
    ] = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Go from one fit to another a change at a time."""
    run_and_report(
        partial(ispm.bridge, old, fit),
        out or within(fit, "bridge"),
        workers,
        scheduler,
        device,
        lockstep,
    )


@app.command()
def retro(
    fit: Run,
    peels: Annotated[int, _count("How many years to remove, one after another.")] = 5,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Refit without the last years: Mohn's rho, and hindcast skill."""
    verb = partial(ispm.retro, fit, peels=peels)
    run_and_report(verb, out or within(fit, "retro"), workers, scheduler, device, lockstep)


@app.command()
def jitter(
    fit: Run,
    runs: Annotated[int, _count("How many starts.")] = 10,
    spread: Annotated[
        float, typer.Option(metavar="X", help="The sd of each move, as a share of its scale.")
    ] = 0.2,
    seed: Seed = 1,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Refit from scattered starts, to look for a better optimum."""
    verb = partial(ispm.jitter, fit, runs=runs, spread=spread, seed=seed)
    run_and_report(verb, out or within(fit, "jitter"), workers, scheduler, device, lockstep)


@app.command()
def profile(
    fit: Run,
    name: Annotated[
        str,
        typer.Argument(metavar="NAME", help="As M, 'M[north]', biomass or 'biomass[2020, north]'."),
    ],
    points: Annotated[int, _count("Values, over three standard errors either way.")] = 10,
    values: Annotated[
        str | None, typer.Option(metavar="X,Y,...", help="The values themselves.")
    ] = None,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Profile the objective, by component, over a parameter or an output."""
    with refusing_bad_input():
        try:
            numbers = None if values is None else [float(x) for x in values.split(",")]
        except ValueError:
            raise InputError(
                "give numbers, as in 0.1,0.15,0.2.", place=f"--values {values}"
            ) from None
    # Windows drops a dot from the end of a folder's name.
    out = out or within(fit, "-".join(["profile", *re.findall(r"[\w.]+", name)]).rstrip("."))
    run_and_report(
        partial(ispm.profile, fit, name, points=points, values=numbers),
        out,
        workers,
        scheduler,
        device,
        lockstep,
    )


@app.command()
def reweight(
    fit: Run,
    method: Annotated[
        str, typer.Option(metavar="francis|mcallister_ianelli", help="How to weight.")
    ] = "francis",
    rounds: Annotated[int, _count("The most refits.")] = 10,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
) -> None:
    """Weight the length samples by their fit, and refit."""
    verb = partial(ispm.reweight, fit, method=method, rounds=rounds)
    run_and_report(verb, out or within(fit, "reweight"), workers, scheduler, device)


@app.command()
def residuals(fit: Run, out: Within = None) -> None:
    """Test the residuals: SDNR, normality and runs."""
    confine_to("cpu")
    out = out or within(fit, "residuals")
    with refusing_bad_input():
        conclude_study(ispm.residuals(fit, out=out), out)


@app.command()
def selftest(
    truth: Annotated[
        str,
        typer.Argument(
            metavar="FIT|SPEC", help="A fit, for its estimates, or a spec, for its starts."
        ),
    ],
    replicates: Annotated[int, _count("How many data sets to simulate.")] = 20,
    seed: Seed = 1,
    redraw: Annotated[
        bool, typer.Option(help="Draw new deviations in each replicate, or keep the truth's.")
    ] = True,
    fit_with: Annotated[
        str | None, typer.Option(metavar="SPEC", help="Refit with another spec: a cross-test.")
    ] = None,
    data: Data = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the spec that refits."),
    ] = None,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Simulate and refit, for bias, coverage and the calibration of risks."""
    if out is None:
        out = default_folder(
            truth, [*(overrides or ()), *([fit_with] if fit_with else ())], "-selftest", data
        )
        if Path(truth, "fit.nc").is_file():
            out = Path(truth, out.name[out.name.rindex("selftest") :])
    verb = partial(ispm.selftest, truth, fit_with=fit_with, data=data, overrides=overrides or ())
    verb = partial(verb, replicates=replicates, seed=seed, redraw=redraw)
    run_and_report(verb, out, workers, scheduler, device, lockstep)


@app.command()
def mcmc(
    context: typer.Context,
    fit: Run,
    chains: Annotated[int, _count("How many chains.")] = 4,
    warmup: Annotated[int, _count("Iterations that tune each chain, and are discarded.")] = 200,
    draws: Annotated[int, _count("Iterations kept from each chain.")] = 1000,
    max_draws: Annotated[
        int | None,
        _count("Go on to at most this many until the checks pass: 5000, unless --draws is given."),
    ] = None,
    acceptance: Annotated[
        float,
        typer.Option(
            metavar="X", help="The rate to tune to. Unless given, it is raised if draws diverge."
        ),
    ] = 0.8,
    seed: Seed = 1,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Sample the posterior with NUTS."""
    verb = partial(ispm.mcmc, fit, chains=chains, warmup=warmup, max_draws=max_draws, seed=seed)
    for name, value in {"draws": draws, "acceptance": acceptance}.items():
        source = context.get_parameter_source(name)
        if source is not None and source.name != "DEFAULT":  # The sampler may raise a default.
            verb = partial(verb, **{name: value})
    run_and_report(verb, out or within(fit, "mcmc"), workers, scheduler, device, lockstep)
