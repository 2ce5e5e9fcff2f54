"""The arguments and options that several commands share."""

import hashlib
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from ispm.cli.completion import spec_names


def confine_to(device: str) -> str:
    """For work on the CPU, hide any GPU from JAX, which would otherwise open every one."""
    if device == "cpu" and "jax" not in sys.modules:
        os.environ["JAX_PLATFORMS"] = "cpu"
    return device


Spec = Annotated[
    str,
    typer.Argument(
        metavar="SPEC",
        help="A .toml file, a folder with model.toml, a bundled spec's name, or a run's folder.",
        autocompletion=spec_names,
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
Device = Annotated[
    str, typer.Option(metavar="cpu|gpu", help="What to compute on.", callback=confine_to)
]
Lockstep = Annotated[
    bool | None,
    typer.Option(help="Advance the runs together, in batched calls. The default on a GPU."),
]
Run = Annotated[Path, typer.Argument(metavar="FIT", help="The folder of a fit.")]
Seed = Annotated[int, typer.Option(metavar="N", help="The same seed gives the same results.")]
Workers = Annotated[
    int | None, typer.Option(metavar="N", help="Start a local Dask cluster of this many workers.")
]
Scheduler = Annotated[
    str | None, typer.Option(metavar="ADDRESS", help="Join the Dask cluster at this address.")
]
Within = Annotated[
    Path | None,
    typer.Option(
        "--out",
        metavar="DIR",
        help="Where to write; by default a folder within FIT, whose report then shows the results.",
    ),
]


def within(fit: Path, name: str) -> Path:
    """A folder inside a run's folder, given that or its fit.nc."""
    return (fit.parent if fit.is_file() else fit) / name


def default_folder(
    spec: str, overrides: list[str] | None, suffix: str = "", data: Path | None = None
) -> Path:
    """A folder in fits/. A run with --set or --data gets its own, so the base run is kept."""
    path = Path(spec).resolve()
    name = (
        path.parent.name
        if path.name in ("model.toml", "fit.nc")
        else path.name.removesuffix(".toml")
    )
    if changes := [*(overrides or ()), *([str(data.resolve())] if data else ())]:
        suffix += "-" + hashlib.sha256(repr(changes).encode()).hexdigest()[:6]
    folder = Path("fits", name + suffix)
    is_the_source = folder.resolve() in (path, path.parent)
    return folder.with_name(f"{folder.name}-fitted") if is_the_source else folder
