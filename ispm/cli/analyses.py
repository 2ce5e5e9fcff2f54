"""The commands that make a model's inputs."""

from pathlib import Path
from typing import Annotated

import typer

import ispm
from ispm.cli import completion
from ispm.cli.console import NOT_CONVERGED, conclude_study, refusing_bad_input
from ispm.cli.options import Device, Out, default_folder

app = typer.Typer()


@app.command()
def analyse(
    method: Annotated[
        str | None,
        typer.Argument(
            metavar="METHOD",
            help="Leave it out to list the methods.",
            autocompletion=completion.method_names,
        ),
    ] = None,
    tables: Annotated[
        list[Path] | None,
        typer.Argument(metavar="TABLE...", help="Leave them out to see what the method takes."),
    ] = None,
    settings: Annotated[
        Path | None, typer.Option(metavar="FILE", help="A TOML file of the method's settings.")
    ] = None,
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting. May be repeated."),
    ] = None,
    example: Annotated[bool, typer.Option("--example", help="Use its bundled tables.")] = False,
    out: Out = None,
    device: Device = "cpu",
) -> None:
    """Run a stand-alone method: tagging, growth, depletion, indices and more."""
    from ispm.analyses.catalogue import describe, find_method, method_name, method_names

    with refusing_bad_input():
        if method is None:
            width = max(map(len, method_names())) + 2
            typer.echo("\n".join(f"{x:<{width}}{find_method(x).title}" for x in method_names()))
        elif not (tables or example or out):
            typer.echo(describe(method))
        else:
            arguments_given = [
                *(tables or ()),
                *(overrides or ()),
                *([settings] if settings else []),
            ]
            out = out or default_folder(method_name(method), [str(x) for x in arguments_given])
            result = ispm.analyse(
                method,
                *(tables or ()),
                settings=settings,
                overrides=overrides or (),
                example=example,
                out=out,
                device=device,
            )
            conclude_study(result, out)


@app.command()
def prepare(
    settings: Annotated[
        Path,
        typer.Argument(metavar="SETTINGS", help="A .toml file, or a folder with prepare.toml."),
    ],
    overrides: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="KEY=VALUE", help="A setting. May be repeated."),
    ] = None,
    out: Out = None,
) -> None:
    """Turn raw landings, logbooks and measurements into a spec's tables."""
    out = out or default_folder("prepared", [str(settings), *(overrides or ())])
    with refusing_bad_input():
        result = ispm.prepare(settings, overrides=overrides or (), out=out)
    typer.echo(f"{result}\nReport: {out / 'report.html'}")
    if not result.summary["reconciled"]:
        raise typer.Exit(NOT_CONVERGED)
