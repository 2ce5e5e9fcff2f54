"""A method's interface: its settings, its result, and the rows of its estimates."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date
from typing import Annotated, Any

import numpy as np
import pandas as pd
from pydantic import AfterValidator, BeforeValidator, Field, ValidationError, WrapValidator

from ispm.analyses.framework.supports import support_of
from ispm.charts import Chart, Trace
from ispm.errors import InputError, Message, as_message
from ispm.inference.intervals import cut_to, wald_interval
from ispm.numerics.arrays import Values
from ispm.spec.document.schema import Label, Labels, Names, SpecSection
from ispm.tables.dates import Order

MEASURES = ("estimate", "se", "lower", "upper")

_Limit = Annotated[float | str, BeforeValidator(lambda x: str(x) if isinstance(x, date) else x)]


ONE_OR_MORE = BeforeValidator(lambda value: value if isinstance(value, list) else [value])


def should_be(what: str) -> WrapValidator:
    """A validator that gives one message for a setting of two forms.

    Pydantic would give one for each form, in its jargon.
    """

    def check(value: object, validate: Callable[[object], object]) -> object:
        try:
            return validate(value)
        except ValidationError:
            raise ValueError(f"it should be {what}") from None

    return WrapValidator(check)


def _odd(width: int) -> int:
    if width < 1 or width % 2 == 0:
        raise ValueError("it should be a positive odd number, so that the mean is centred")
    return width


Window = Annotated[int, AfterValidator(_odd)]


class Settings(SpecSection):
    """The settings that every method takes. A method adds its own, each with a description."""

    by: Names = Field([], description="Columns whose groups are each analysed apart.")
    rename: dict[str, str] = Field({}, description="New names of columns: rename.OLD=NEW.")
    recode: dict[str, dict[str, Label]] = Field(
        {}, description="New names of labels: recode.COLUMN.OLD=NEW."
    )
    only: dict[str, Labels] = Field({}, description="Rows to keep: only.COLUMN=[LABEL, ...].")
    exclude: dict[str, Labels] = Field({}, description="Rows to leave out, likewise.")
    between: dict[str, Annotated[list[_Limit], Field(min_length=2, max_length=2)]] = Field(
        {}, description="Rows to keep, by a number or a date: between.COLUMN=[FIRST, LAST]."
    )
    confirmed: dict[str, Annotated[list[float], ONE_OR_MORE]] = Field(
        {}, description="Values that look like codes or slips, but are real: confirmed.COLUMN=999."
    )
    date_order: Order | None = Field(
        None, description="For dates such as 01/02/2024, if in doubt: dmy, mdy or ymd."
    )

    @property
    def picking_columns(self) -> list[str]:
        """The columns by which rows are filtered."""
        return [*self.only, *self.exclude, *self.between]

    def refuse_given(self, *names: str, when: str) -> None:
        """Refuse settings that would be ignored. `when` completes 'it has no effect ...'."""
        for name in names:
            if name in self.model_fields_set:
                raise InputError(
                    f"The setting '{name}' has no effect {when}.", "Leave it out.", code="no_effect"
                )


@dataclass(frozen=True)
class MethodResult:
    """The result of a method for one group of rows.

    Attributes:
        estimates: From `estimates`.
        notes: The result, in a sentence or two.
        warnings: Estimates that are impossible or doubtful. They are never clipped.
        failures: Why the fit did not converge, if it did not.
        tables: By the names of their CSV files: fitted values, and inputs for a spec.
        statistics: Numbers for summary.json, such as `objective` and `n`.
    """

    estimates: pd.DataFrame
    charts: Sequence[Chart]
    notes: Sequence[str] = ()
    warnings: Sequence[Message] = ()
    failures: Sequence[Message] = ()
    tables: Mapping[str, pd.DataFrame] = field(default_factory=dict)
    statistics: Mapping[str, float] = field(default_factory=dict)


@dataclass(frozen=True)
class Method:
    """A stand-alone analysis.

    Attributes:
        tables: The role of each table, in order, with its columns in words.
        optional: How many of the last tables may be left out.
        run: Given its settings, and then the `Records` of each table that there is.
    """

    title: str
    tables: Mapping[str, str]
    settings: type[Settings]
    run: Callable[..., MethodResult]
    optional: int = 0


def estimates(
    name: Values,
    estimate: Values,
    se: Values = np.nan,
    interval: tuple[Values, Values] | None = None,
    **labels: Any,
) -> pd.DataFrame:
    """Rows of estimates.csv, to be joined by `pd.concat`.

    The interval is Wald's by default, and is cut to the values that the named quantity can take.
    """
    values, errors = np.broadcast_arrays(np.atleast_1d(np.asarray(estimate, float)), se)
    lower, upper = cut_to(support_of(name), values, interval or wald_interval(values, errors))
    measures = dict(zip(MEASURES, (values, errors, lower, upper), strict=True))
    return pd.DataFrame({"name": name, **labels, **measures})


def merged(by_group: Mapping[str, Sequence[str]], every: str) -> list[Message]:
    """The groups' warnings or failures, each given once with the groups that it holds for.

    Args:
        by_group: The messages, by each group's title, which is empty if there are no groups.
        every: What stands for the titles of all the groups.
    """
    titles: dict[Message, list[str]] = {}
    for title, messages in by_group.items():
        for message in dict.fromkeys(map(as_message, messages)):
            titles.setdefault(message, []).append(title)
    places = {
        message: every if len(names) == len(by_group) > 1 else "; ".join(names)
        for message, names in titles.items()
    }
    return [message.at(place) if place else message for message, place in places.items()]


def series_trace(rows: pd.DataFrame, name: str = "") -> Trace:
    """A line for a chart, with its interval, from rows of estimates by year."""
    year, value, lower, upper = (
        rows[x].to_numpy(float) for x in ("year", "estimate", "lower", "upper")
    )
    return Trace(year, value, name=name, interval=(lower, upper))
