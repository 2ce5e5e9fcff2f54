"""`ispm import`, with a command for each program whose files can be read."""

from pathlib import Path
from typing import Annotated

import typer

import ispm
from ispm.cli.console import refusing_bad_input
from ispm.cli.options import Out, confine_to, default_folder
from ispm.cli.progress import status_line

app = typer.Typer(
    help="Turn another program's assessment into a spec.",
    no_args_is_help=True,
    rich_markup_mode=None,
)


@app.command()
def gmacs(
    folder: Annotated[
        Path, typer.Argument(metavar="FOLDER", help="It holds the .dat, .ctl and .prj files.")
    ],
    out: Out = None,
) -> None:
    """Import a GMACS assessment, and check it against its published run."""
    confine_to("cpu")
    out = out or default_folder(str(folder), None, "-imported")
    with refusing_bad_input(), status_line() as progress:
        result = ispm.import_gmacs(folder, out=out, progress=progress)
    typer.echo(f"{result}\nReport: {out / 'report.html'}")
