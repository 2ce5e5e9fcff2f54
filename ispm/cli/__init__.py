"""The `ispm` command: thin wrappers over the functions of the same names."""

import atexit
import gc
import io
import sys
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import ispm
from ispm.cli import advice, analyses, importers, models, report, studies
from ispm.cli.console import BAD_INPUT
from ispm.errors import OUT_OF_MEMORY, is_out_of_memory
from ispm.option_names import command_line
from ispm.runs.interrupts import repeating_lost_interrupts

_OWN_PROGRAM = "own program"
_WITHOUT_A_PAGE = ("check", "init", "simulate", "report")


class _Commands(TyperGroup):
    """The commands, any of which may run out of memory."""

    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except Exception as fault:
            if not is_out_of_memory(fault):
                raise
        typer.echo(f"Error: {OUT_OF_MEMORY}", err=True)
        raise typer.Exit(BAD_INPUT)


app = typer.Typer(
    cls=_Commands,
    help="Integrated, length-structured stock assessment.",
    epilog="Exit status: 0 done, 2 bad input, 3 ran but did not converge.",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
app.add_typer(models.app)
app.add_typer(studies.app)
app.add_typer(advice.app)
app.add_typer(report.app)
app.add_typer(analyses.app)
app.add_typer(importers.app, name="import")


def _print_version(asked: bool) -> None:
    if asked:
        typer.echo(f"ispm {ispm.__version__}")
        raise typer.Exit


@app.callback()
def _main(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Show the version.")
    ] = False,
) -> None:
    context.with_resource(command_line())
    context.with_resource(repeating_lost_interrupts())
    if context.obj == _OWN_PROGRAM and context.invoked_subcommand not in _WITHOUT_A_PAGE:
        from ispm.reporting.drawing_process import drawing_process

        context.with_resource(drawing_process())
    if isinstance(sys.stdout, io.TextIOWrapper):  # A label may be in any script.
        sys.stdout.reconfigure(errors="backslashreplace")


def main() -> None:
    """Run a command as a program of its own, with less time spent on collecting garbage."""
    gc.set_threshold(10_000)
    atexit.register(gc.freeze)  # The imports alone leave a second's work for the last collection.
    app(prog_name="ispm", obj=_OWN_PROGRAM)
