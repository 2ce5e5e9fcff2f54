"""What `Gmacsall.out` says of a published run."""

import re
from dataclasses import dataclass
from itertools import takewhile
from pathlib import Path

from ispm.errors import InputError
from ispm.importers.gmacs.files.tokens import as_number, read_lines

_VERSION = re.compile(r"Version\s+(\d{1,4})\.(\d{1,4})\.(\d{1,4})")
_END = (">EOD<", ">EOL<", ">EOM<")


@dataclass(frozen=True)
class Output:
    """A published run's results.

    Attributes:
        is_wts: Whether line 1 has `** WTS **`.
        totals: The weighted sums, by GMACS's names: Catch_data, Index_data, Size_data,
            Stock_recruitment, Tagging_data, Penalties, Priors, Initial_size_structure and perhaps
            Growth_data.
        catches, indices, sizes, tags: The weighted terms by table, series, splice and sex. Splice
            numbers that no table has may be left out.
        recruitment: The terms for the residuals, nothing, and the sex ratio.
        penalties: The weighted penalties, by their numbers.
        biomass: The mature male biomass, by year.
        derived: The estimate and standard error of each, by GMACS's name, as "BMSY", "OFL(tot)"
            or "Fmsy (1)". Rows that were printed too low are put back, and some may be missing.
        parameters: Every parameter as GMACS holds it, without the dummy deviations of F.
        proportions: The spliced observed and then predicted proportions of each row.
    """

    file: str
    version: tuple[int, ...] | None
    is_wts: bool
    objective: float
    totals: dict[str, float]
    catches: tuple[float, ...]
    indices: tuple[float, ...]
    sizes: tuple[float, ...]
    tags: tuple[float, ...]
    recruitment: tuple[float, ...]
    penalties: dict[int, float]
    biomass: dict[int, float]
    derived: dict[str, tuple[float, float]]
    parameters: tuple[float, ...]
    proportions: tuple[tuple[float, ...], ...]


def read_output(path: Path) -> Output:
    lines = [line.strip() for line in read_lines(path)]

    def section(name: str) -> list[str]:
        opening = re.compile(rf"(--)?{re.escape(name)}: *(dataframe|list)")
        start = next((n for n, line in enumerate(lines) if opening.fullmatch(line)), None)
        if start is None:
            return []
        body = list(takewhile(lambda line: not line.startswith(_END), lines[start + 1 :]))
        is_closed = start + 1 + len(body) < len(lines)
        return [line for line in body if line and line[0] != "#"] if is_closed else []

    def named(name: str) -> dict[str, tuple[float, ...]]:
        pairs = (line.partition(":") for line in section(name))
        return {key.strip(): found for key, _, text in pairs if (found := _numbers(text))}

    totals = {key: values[-1] for key, values in named("Likelihoods_by_type").items()}
    summary = [row for row in map(_numbers, section("Summary")) if len(row) > 1]
    if "Total" not in totals or not summary:
        raise InputError(
            "it has no objective, or no table of biomass.",
            "Run GMACS to its end again to compare results.",
            code="unreadable",
            place=path.name,
        )
    version = _VERSION.search(lines[0])
    return Output(
        file=path.name,
        version=tuple(map(int, version.groups())) if version else None,
        is_wts="** WTS **" in lines[0],
        objective=totals.pop("Total"),
        totals=totals,
        catches=named("Catches").get("Net_likelihood", ()),
        indices=named("Index").get("Net_likelihood", ()),
        sizes=named("Size_composition").get("Net_likelihood", ()),
        tags=named("Tagging").get("Net_likelihood", ()),
        recruitment=named("Recruitment_penalities").get("Penalities", ()),
        penalties={
            int(number[1]): values[-1]
            for key, values in named("Penalties").items()
            if (number := re.match(r"(\d{1,2})\.", key))
        },
        biomass={int(row[0]): row[1] for row in summary},
        derived={k: (v[0], v[1]) for k, v in named("Derived quatities").items() if len(v) > 1},
        parameters=tuple(v[0] for v in named("Estimated parameters").values()),
        proportions=tuple(map(_proportions, section("Size_fit_summary")[1:])),
    )


def _numbers(text: str) -> tuple[float, ...]:
    """The numbers that a text starts with."""
    values = takewhile(lambda value: value is not None, map(as_number, text.split()))
    return tuple(value for value in values if value is not None)


def _proportions(line: str) -> tuple[float, ...]:
    """The numbers that end a row of fitted compositions, after its sample size."""
    return _numbers(" ".join(reversed(line.split())))[::-1][1:]
