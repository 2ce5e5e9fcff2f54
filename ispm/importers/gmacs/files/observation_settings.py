"""The control file's catchability, extra cv and settings for compositions."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from ispm.errors import InputError
from ispm.importers.gmacs.files.data import Data
from ispm.importers.gmacs.files.parameters import Parameter, Rows, Years

_LIKELIHOODS = {
    0: "none",
    1: "multinomial",
    2: "robust",
    5: "dirichlet",
    6: "dirichlet_multinomial",
}


@dataclass(frozen=True)
class Catchability:
    """An index series' catchability and weights.

    Attributes:
        weight: GMACS's lambda, which divides the variance.
        copies: The series, from 1, whose q it has. It then has no parameter.
    """

    weight: float
    emphasis: float
    copies: int | None
    parameter: Parameter | None


@dataclass(frozen=True)
class ExtraCv:
    """A series' extra cv: a parameter, or a copy of that of another series (from 1)."""

    copies: int | None
    parameter: Parameter | None


@dataclass(frozen=True)
class SizeSettings:
    """How a composition table is fitted.

    Attributes:
        likelihood: "none", "multinomial", "robust", "dirichlet" or "dirichlet_multinomial".
        tail_threshold: The share at which tails are compressed, if they are.
        splice: Tables with the same number are joined end to end.
        is_catch: Whether it samples a catch, and not a survey.
        weight: GMACS's lambda, which multiplies the sample sizes.
        series: The index series, from 1, whose q multiplies the prediction.
    """

    likelihood: str
    tail_threshold: float | None
    splice: int
    is_catch: bool
    weight: float
    emphasis: float
    series: int | None
    place: str


def read_catchability(rows: Rows, series: int) -> tuple[Catchability, ...]:
    tokens = rows.tokens
    weights, settings = [], []
    for number in range(1, series + 1):
        what = f"the catchability of index {number}"
        tokens.off(f"the flag to solve for {what}", f"solving for {what}")
        weight = tokens.positive(f"the lambda of index {number}")
        weights.append((weight, tokens.number(f"the emphasis of index {number}", 0)))
        settings.append(_read_sharing(rows, what, series))
    found = _read_rows(rows, "survey_q", settings)
    return tuple(Catchability(*pair, *own) for pair, own in zip(weights, found, strict=True))


def read_extra_cv(rows: Rows, series: int) -> tuple[ExtraCv, ...]:
    settings = [
        _read_sharing(rows, f"the extra cv of index {s + 1}", series) for s in range(series)
    ]
    return tuple(ExtraCv(*own) for own in _read_rows(rows, "log_add_cv", settings))


@dataclass(frozen=True)
class _Sharing:
    what: str
    copies: int
    years: tuple[Years, ...]
    place: str


def _read_sharing(rows: Rows, what: str, series: int) -> _Sharing:
    copies = rows.tokens.integer(f"the series that {what} copies", 0, series)
    sharing = _Sharing(what, copies, rows.group(what), rows.tokens.place)
    rows.no_covariates(what)
    rows.no_deviations(what)
    return sharing


def _read_rows(
    rows: Rows, vector: str, settings: Sequence[_Sharing]
) -> list[tuple[int | None, Parameter | None]]:
    """For each series, the one that it copies in the end, or else its own parameter."""
    found: list[tuple[int | None, Parameter | None]] = []
    for own in settings:
        if not own.copies:
            base = rows.short(vector, own.what)
            found.append((None, rows.with_blocks(vector, own.what, base, own.years)))
            continue
        source = own.copies
        for _ in settings:
            source = settings[source - 1].copies or source
        if settings[source - 1].copies:
            fix = "Name a series that has its own parameter."
            raise InputError(f"{own.what} is a copy of itself.", fix, place=own.place)
        found.append((source, None))
    return found


def read_size_settings(
    rows: Rows, data: Data
) -> tuple[tuple[SizeSettings, ...], dict[int, Parameter]]:
    """The settings of each composition table, and the dispersion of each splice number."""
    tokens = rows.tokens
    tables = range(len(data.compositions))

    def each(setting: str, read: Callable[..., Any], *limits: Any) -> list[Any]:
        return [read(f"{setting} of composition table {t + 1}", *limits) for t in tables]

    likelihood = each("the likelihood", tokens.coded, _LIKELIHOODS, (3, 4))
    is_compressed = each("whether to compress the tails", tokens.flag)
    what = "the threshold for the tails of a composition table"
    threshold = [tokens.number(what, *((0, 1) if used else ())) for used in is_compressed]
    splice = each("the splice number", tokens.integer, 1, 1000)
    place = tokens.place
    is_catch = each("the source (catch or survey)", tokens.coded, {1: True, 2: False})
    weight = each("the lambda", tokens.number, 0)
    emphasis = each("the emphasis", tokens.number, 0)
    series = each("the index series", tokens.integer, 0, len(data.index_kinds))
    settings = tuple(
        SizeSettings(
            likelihood[t],
            threshold[t] if is_compressed[t] else None,
            splice[t],
            is_catch[t],
            weight[t],
            emphasis[t],
            series[t] or None,
            place,
        )
        for t in tables
    )
    numbers = range(1, max(splice, default=0) + 1)
    return settings, {n: rows.short("log_vn", f"the dispersion of splice {n}") for n in numbers}
