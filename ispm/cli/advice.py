"""The commands that give advice."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

import typer

import ispm
from ispm.cli.console import run_and_report
from ispm.cli.options import (
    Data,
    Device,
    Lockstep,
    Run,
    Scheduler,
    Within,
    Workers,
    default_folder,
    within,
)

app = typer.Typer()

Settings = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the plan. May be repeated."),
]
Years = Annotated[int | None, typer.Option(metavar="N", help="How many years to run on.")]
Draws = Annotated[
    int | None,
    typer.Option(metavar="N", help="How many draws; by default 500, or more for the egg rule."),
]
Seed = Annotated[
    int | None, typer.Option(metavar="N", help="The same seed gives the same results.")
]


def _plan(metavar: str, help: str) -> Any:
    return typer.Argument(metavar=metavar, help=help)


def _study(help: str) -> Any:
    return typer.Option(metavar="DIR", help=help)


@app.command()
def refpoints(
    fit: Run,
    plan: Annotated[
        Path | None, _plan("[PLAN.toml]", "Reference years, prices and the like.")
    ] = None,
    share: Annotated[
        list[float] | None,
        typer.Option(metavar="X", help="The SPR target; 0.35 by default. May be repeated."),
    ] = None,
    sensitivity: Annotated[
        Path | None, _study("Sensitivity runs, if not those within FIT.")
    ] = None,
    overrides: Settings = None,
    out: Within = None,
    device: Device = "cpu",
) -> None:
    """Work out the unfished state, results per recruit, reference points and overfishing limit."""
    verb = partial(ispm.refpoints, fit, plan, share=share or None, overrides=overrides or ())
    verb = partial(verb, sensitivity=sensitivity)
    run_and_report(verb, out or within(fit, "refpoints"), None, None, device)


@app.command()
def project(
    fit: Run,
    plan: Annotated[Path | None, _plan("[PLAN.toml]", "Scenarios and settings.")] = None,
    years: Years = None,
    catch: Annotated[
        list[float] | None,
        typer.Option(
            metavar="X",
            help="All fleets' yearly total, in the model's unit of catch. May be repeated.",
        ),
    ] = None,
    draws: Draws = None,
    seed: Seed = None,
    mcmc: Annotated[Path | None, _study("Draw from this posterior, not from the Hessian.")] = None,
    overrides: Settings = None,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
) -> None:
    """Project a fit under catches, efforts, measures or rules."""
    verb = partial(ispm.project, fit, plan, years=years, catch=catch, draws=draws, seed=seed)
    verb = partial(verb, mcmc=mcmc, overrides=overrides or ())
    run_and_report(verb, out or within(fit, "projection"), workers, scheduler, device)


@app.command()
def advise(
    fit: Run,
    plan: Annotated[Path, _plan("RULE.toml", "The rule, and the years of the threshold.")],
    draws: Draws = None,
    seed: Seed = None,
    mcmc: Annotated[Path | None, _study("A posterior, if not that within FIT.")] = None,
    sensitivity: Annotated[
        Path | None, _study("Sensitivity runs, if not those within FIT.")
    ] = None,
    overrides: Settings = None,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
) -> None:
    """Set next year's catch limits by a rule, and write the manager's page."""
    verb = partial(ispm.advise, fit, plan, draws=draws, seed=seed, overrides=overrides or ())
    verb = partial(verb, mcmc=mcmc, sensitivity=sensitivity)
    run_and_report(verb, out or within(fit, "advice"), workers, scheduler, device)


@app.command()
def mse(
    model: Annotated[str, _plan("FIT|SPEC", "The operating model, where the plan names no other.")],
    plan: Annotated[Path, _plan("PLAN.toml", "The operating models and the procedures.")],
    data: Data = None,
    years: Years = None,
    replicates: Annotated[int | None, typer.Option(metavar="N", help="200 by default.")] = None,
    seed: Seed = None,
    overrides: Settings = None,
    out: Within = None,
    workers: Workers = None,
    scheduler: Scheduler = None,
    device: Device = "cpu",
    lockstep: Lockstep = None,
) -> None:
    """Test management procedures in a closed loop."""
    if out is None:
        is_run = Path(model, "fit.nc").is_file()
        out = Path(model, "mse") if is_run else default_folder(model, None, "-mse", data)
    verb = partial(ispm.mse, model, plan, data=data, years=years, replicates=replicates, seed=seed)
    run_and_report(
        partial(verb, overrides=overrides or ()), out, workers, scheduler, device, lockstep
    )
