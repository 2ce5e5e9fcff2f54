"""The `ispm` command: thin wrappers over the functions of the same names."""

import hashlib
from pathlib import Path
from typing import Annotated

import typer

import ispm
from ispm.cli.console import conclude, progress, refusing_bad_input

app = typer.Typer(
    help="Integrated, length-structured stock assessment.",
    epilog="Exit status: 0 done, 2 bad input, 3 ran but did not converge.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

Spec = Annotated[
    str,
    typer.Argument(
        metavar="SPEC",
        help="A .toml file, a folder with model.toml, a bundled spec's name, or a run's folder.",
    ),
]
Data = Annotated[
    Path | None,
    typer.Option(
        metavar="DIR", help="The folder that table paths are relative to, if not the spec's."
    ),
]
Overrides = Annotated[
    list[str] | None,
    typer.Option("--set", metavar="KEY=VALUE", help="Change a key of the spec. May be repeated."),
]
Out = Annotated[
    Path | None, typer.Option(metavar="DIR", help="Where to write; by default, a folder in fits/.")
]
Device = Annotated[str, typer.Option(metavar="cpu|gpu", help="What to compute on.")]


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"ispm {ispm.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    pass


def _default_folder(spec: str, overrides: list[str] | None, suffix: str = "") -> Path:
    """A folder in fits/. A run with --set gets its own, so the base run is kept."""
    path = Path(spec).resolve()
    name = (
        path.parent.name
        if path.name in ("model.toml", "fit.nc")
        else path.name.removesuffix(".toml")
    )
    if overrides:
        suffix += "-" + hashlib.sha256(repr(overrides).encode()).hexdigest()[:6]
    folder = Path("fits", name + suffix)
    is_the_source = folder.resolve() in (path, path.parent)
    return folder.with_name(f"{folder.name}-fitted") if is_the_source else folder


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
    out = out or _default_folder(spec, overrides, "-evaluated")
    with refusing_bad_input(), progress() as say:
        result = ispm.evaluate(
            spec, data=data, overrides=overrides or (), out=out, device=device, progress=say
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
        out = _default_folder(spec, overrides)
        if start is not None and start.resolve().is_relative_to(out.resolve()):
            out = out.with_name(f"{out.name}-refitted")
    with refusing_bad_input(), progress() as say:
        result = ispm.fit(
            spec,
            data=data,
            overrides=overrides or (),
            start=start,
            out=out,
            device=device,
            progress=say,
        )
    conclude(result, out)


@app.command()
def simulate(
    spec: Spec,
    seed: Annotated[int, typer.Option(metavar="N", help="The same seed gives the same data.")],
    data: Data = None,
    overrides: Overrides = None,
    out: Out = None,
    device: Device = "cpu",
) -> None:
    """Draw new data, from a spec's starting values or a fit's estimates."""
    out = out or _default_folder(spec, overrides, f"-simulated-{seed}")
    with refusing_bad_input():
        result = ispm.simulate(
            spec, seed=seed, data=data, overrides=overrides or (), out=out, device=device
        )
    for text in result.warnings:
        typer.echo(f"Warning: {text}")
    typer.echo(f"Simulated {', '.join(result.tables)} in {out}. Fit them with: ispm fit {out}")


@app.command()
def init(
    name: Annotated[str, typer.Argument(metavar="[NAME]", help="The bundled spec.")] = "example",
    out: Annotated[
        Path | None, typer.Option(metavar="DIR", help="The new folder; NAME by default.")
    ] = None,
) -> None:
    """Copy a bundled spec, to start a model from."""
    with refusing_bad_input():
        folder = ispm.init(name, out=out)
    typer.echo(
        f"Copied '{name}' to {folder}. Read {folder / 'README.md'}, then run: ispm check {folder}"
    )
