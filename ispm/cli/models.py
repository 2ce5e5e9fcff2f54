"""The commands that check, run and fit one model."""

from pathlib import Path
from typing import Annotated

import typer

import ispm
from ispm.cli.completion import bundled_names
from ispm.cli.console import conclude, refusing_bad_input
from ispm.cli.options import Data, Device, Out, Overrides, Run, Seed, Spec, default_folder
from ispm.cli.progress import status_line

app = typer.Typer()


@app.command()
def check(
    spec: Spec, data: Data = None, overrides: Overrides = None, device: Device = "cpu"
) -> None:
    """Validate a spec and its tables, and describe the model."""
    with refusing_bad_input():
        typer.echo(ispm.check(spec, data=data, overrides=overrides or (), device=device))


@app.command()
def evaluate(
    spec: Spec,
    data: Data = None,
    overrides: Overrides = None,
    out: Out = None,
    device: Device = "cpu",
) -> None:
    """Run a model at its starting values."""
    out = out or default_folder(spec, overrides, "-evaluated", data)
    with refusing_bad_input(), status_line() as progress:
        result = ispm.evaluate(
            spec, data=data, overrides=overrides or (), out=out, device=device, progress=progress
        )
    conclude(result, out)


@app.command()
def fit(
    spec: Spec,
    data: Data = None,
    overrides: Overrides = None,
    start: Annotated[
        Path | None,
        typer.Option(metavar="FIT", help="Begin from this run's estimates and Hessian."),
    ] = None,
    out: Out = None,
    device: Device = "cpu",
) -> None:
    """Estimate a model's parameters and outputs, with standard errors."""
    if out is None:
        out = default_folder(spec, overrides, data=data)
        if start is not None and start.resolve().is_relative_to(out.resolve()):
            out = out.with_name(f"{out.name}-refitted")
    with refusing_bad_input(), status_line() as progress:
        result = ispm.fit(
            spec,
            data=data,
            overrides=overrides or (),
            start=start,
            out=out,
            device=device,
            progress=progress,
        )
    conclude(result, out)


@app.command()
def update(
    fit: Run,
    data: Annotated[Path, typer.Option(metavar="NEW", help="The folder of the new tables.")],
    last_year: Annotated[
        int | None, typer.Option(metavar="YEAR", help="By default, the last with a catch.")
    ] = None,
    carry_forward: Annotated[
        list[str] | None,
        typer.Option(metavar="TABLE", help="Repeat its last year. May be given many times."),
    ] = None,
    use_default: Annotated[
        list[str] | None,
        typer.Option(metavar="TABLE", help="Give its new years its default. Likewise."),
    ] = None,
    overrides: Overrides = None,
    out: Out = None,
    device: Device = "cpu",
) -> None:
    """Extend a fit to new years of data, and refit it."""
    out = out or default_folder(str(fit), overrides, "-updated", data)
    with refusing_bad_input(), status_line() as progress:
        result = ispm.update(
            fit,
            data=data,
            last_year=last_year,
            carry_forward=carry_forward or (),
            use_default=use_default or (),
            overrides=overrides or (),
            out=out,
            device=device,
            progress=progress,
        )
    conclude(result, out)


@app.command()
def simulate(
    spec: Spec,
    seed: Seed,
    data: Data = None,
    overrides: Overrides = None,
    out: Out = None,
    device: Device = "cpu",
) -> None:
    """Draw new data, from a spec's starting values or a fit's estimates."""
    out = out or default_folder(spec, overrides, f"-simulated-{seed}", data)
    with refusing_bad_input():
        result = ispm.simulate(
            spec, seed=seed, data=data, overrides=overrides or (), out=out, device=device
        )
    for text in result.warnings:
        typer.echo(f"Warning: {text}")
    typer.echo(f"Simulated {', '.join(result.tables)} in {out}. Fit them with: ispm fit {out}")


@app.command()
def init(
    name: Annotated[
        str,
        typer.Argument(metavar="[NAME]", help="The bundled spec.", autocompletion=bundled_names),
    ] = "example",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The new folder; NAME by default.")
    ] = None,
) -> None:
    """Copy a bundled spec, to start a model from."""
    with refusing_bad_input():
        folder = ispm.init(name, out=out)
    typer.echo(f"Copied '{name}' to {folder}. {folder / 'README.md'} says how to run it.")
