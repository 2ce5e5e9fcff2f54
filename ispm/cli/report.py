"""`ispm report`, which writes the assessment document."""

from pathlib import Path
from typing import Annotated, Any

import typer

import ispm
from ispm.cli.console import refusing_bad_input
from ispm.cli.options import Run, confine_to, within
from ispm.cli.progress import status_line

app = typer.Typer()


@app.command()
def report(
    fit: Run,
    format: Annotated[
        str, typer.Option(metavar="docx|qmd|html", help="For Word, Quarto or the web.")
    ] = "docx",
    out: Annotated[
        Path | None,
        typer.Option(
            metavar="DIR",
            help="The document's folder; by default, FIT/report. One that is there is refreshed.",
        ),
    ] = None,
    studies: Annotated[
        list[Path] | None,
        typer.Option("--study", metavar="DIR", help="A study from outside FIT. May be repeated."),
    ] = None,
    past_limits: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="Earlier limits by year, for the management table."),
    ] = None,
    figures: Annotated[
        str | None,
        typer.Option(metavar="svg|png|pdf", help="Also write each figure, with its numbers."),
    ] = None,
) -> None:
    """Write the assessment document of a fit and its studies, keeping your own text in it."""
    confine_to("cpu")
    formats: dict[str, Any] = {"format": format, "figures": figures}  # The function checks them.
    with refusing_bad_input(), status_line() as progress:
        result = ispm.report(
            fit,
            out=out or within(fit, "report"),
            studies=studies or (),
            past_limits=past_limits,
            progress=progress,
            **formats,
        )
    typer.echo(result)
