"""What the commands show on the terminal."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import typer

from ispm.cli.progress import status_line
from ispm.errors import InputError, as_message

if TYPE_CHECKING:
    from ispm.analyses.run import Analysis
    from ispm.runs.result import Fit
    from ispm.runs.study import Study

BAD_INPUT = 2
NOT_CONVERGED = 3


@contextmanager
def refusing_bad_input() -> Iterator[None]:
    """Within this, bad input prints its message and exits with status 2."""
    try:
        yield
    except InputError as fault:
        typer.echo(f"Error: {fault}", err=True)
        raise typer.Exit(BAD_INPUT) from None


def conclude(fit: "Fit", out: Path) -> None:
    """Print the verdict, and exit with the status that goes with it."""
    from ispm.runs.credibility.judgement import UNTRUSTED
    from ispm.runs.outline import unread_lines
    from ispm.runs.result import verdict
    from ispm.runs.summaries import heading

    summary = fit.summary
    title = summary["title"] or summary["name"]
    lines = [heading(title, summary["simulated"])]
    values = {
        "objective": summary["objective"],
        **{f"  {n}": x for n, x in summary["components"].items()},
    }
    width = max(map(len, values))
    lines += [
        f"{n:<{width}} {'not finite' if x is None else f'{x:.5f}':>14}" for n, x in values.items()
    ]
    if summary["max_gradient"] is not None:
        lines.append(
            f"{summary['n_parameters']} parameters; largest gradient {summary['max_gradient']:.2g}"
        )
    lines += unread_lines(summary.get("unread_columns", {}))
    cautions = [text for text in summary["warnings"] if as_message(text).code != UNTRUSTED]
    lines += [
        *(f"Warning: {text}" for text in cautions),
        verdict(summary),
        f"Report: {out / 'report.html'}",
    ]
    typer.echo("\n".join(lines))
    if summary["failures"]:
        raise typer.Exit(NOT_CONVERGED)


def conclude_study(study: "Study | Analysis", out: Path) -> None:
    """Print a study or analysis, and exit with the status that goes with it."""
    typer.echo(f"{study}\nReport: {out / 'report.html'}")
    if not study.converged:
        raise typer.Exit(NOT_CONVERGED)


def run_and_report(
    verb: Callable[..., "Study"],
    out: Path,
    workers: int | None,
    scheduler: str | None,
    device: str,
    lockstep: bool | None = None,
) -> None:
    """Run a study with a status line, and then print it."""
    verb = partial(verb, workers=workers, scheduler=scheduler, device=device, lockstep=lockstep)
    try:
        with refusing_bad_input(), status_line() as progress:
            study = verb(out=out, progress=progress)
    except KeyboardInterrupt:
        typer.echo("Interrupted. The same command goes on from the runs that are done.", err=True)
        raise typer.Exit(130) from None
    conclude_study(study, out)
