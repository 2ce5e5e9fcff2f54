"""The control file's weight, growth, moulting, maturing and natural mortality."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product

import numpy as np

from ispm.importers.gmacs.files.parameters import Parameter, Rows, Years

State = tuple[str, str]


@dataclass(frozen=True)
class Weight:
    """The weight of a sex and maturity. Just one of these is given.

    Attributes:
        allometry: a and b of `a * length^b`.
        by_class: A weight for each class.
        by_year: A weight by year (through the year after the last) and class.
    """

    allometry: tuple[float, float] | None = None
    by_class: np.ndarray | None = None
    by_year: np.ndarray | None = None


@dataclass(frozen=True)
class Periods:
    """A table for each period, sized by the sex's own classes.

    Attributes:
        of_year: Each year's index in `tables`, through the year after the last.
    """

    tables: tuple[np.ndarray, ...]
    of_year: dict[int, int]


@dataclass(frozen=True)
class Growth:
    """How one sex grows. The kinds are GMACS's codes, with 0 for no increment.

    Attributes:
        increment, moult: The parameters, in order. There may be none.
        matrices: For matrix kinds 1 and 2. They are transposed, to go from row to column.
        moult_table: For moult kind 0.
        maturing: The probability of maturing, with two maturity states.
    """

    matrix_kind: int
    increment_kind: int
    moult_kind: int
    place: str
    increment: tuple[Parameter, ...] = ()
    moult: tuple[Parameter, ...] = ()
    matrices: Periods | None = None
    moult_table: Periods | None = None
    maturing: Periods | None = None


@dataclass(frozen=True)
class Mortality:
    """The natural mortality of a sex and maturity. Other rows are named by (sex, maturity).

    Attributes:
        relative_to: The row whose base is multiplied by the exponential of this one's.
        copies: The row that it takes whole. It then has no parameters.
        shares: The row whose changes over the years it shares.
        base: The first parameter, with its blocks.
        breaks: The parameter that holds from each class up.
    """

    relative_to: State | None
    copies: State | None
    shares: State | None
    place: str
    base: Parameter | None
    breaks: dict[int, Parameter]


def read_weights(rows: Rows) -> dict[State, Weight]:
    tokens, model = rows.tokens, rows.dimensions
    kind = tokens.one_of("the kind of weight at length", (1, 2, 3))

    def read(what: str) -> Weight:
        if kind == 1:
            return Weight((tokens.number(f"a of {what}", 0), tokens.number(f"b of {what}", 0, 10)))
        if kind == 2:
            return Weight(by_class=tokens.numbers(what, model.classes, 0))
        return Weight(by_year=tokens.matrix(what, len(model.years_and_next), model.classes, 0))

    return {s: read(f"the weight of {s[0]}s") for s in product(model.sexes, model.maturities)}


def read_growth(rows: Rows) -> dict[str, Growth]:
    tokens, model = rows.tokens, rows.dimensions
    growth, growth_years, moult_years, maturing_years = {}, {}, {}, {}
    for sex in model.sexes:
        what = f"the kind of growth matrix of {sex}s"
        matrix = tokens.one_of(what, (1, 2, 3, 4, 8), (5, 6, 7))
        span = (1, 5) if matrix >= 3 else ()
        increment = tokens.integer(f"the kind of moult increment of {sex}s", *span)
        increment = increment if 1 <= increment <= 5 else 0
        growth[sex] = Growth(matrix, increment, 1, tokens.place)
        growth_years[sex] = rows.group(f"the growth of {sex}s")
    for sex in model.sexes:
        kind = tokens.one_of(f"the kind of moult probability of {sex}s", (0, 1, 2), (3,))
        growth[sex] = replace(growth[sex], moult_kind=kind)
        moult_years[sex] = rows.group(f"the moulting of {sex}s")
    for sex in model.sexes if len(model.maturities) == 2 else ():
        tokens.one_of(f"the kind of probability of maturing of {sex}s", (0,), (1, 2, 3))
        maturing_years[sex] = rows.group(f"the maturing of {sex}s")

    def read_set(what: str, count: int) -> tuple[Parameter, ...]:
        return rows.set("G_pars_est", [f"parameter {n + 1} of {what}" for n in range(count)])

    for sex, own in growth.items():
        count = (0, 3, model.classes + 1, model.classes + 1, 3, 5)[own.increment_kind]
        growth[sex] = replace(own, increment=read_set(f"the increment of {sex}s", count))
    for sex, own in growth.items():
        count = 2 if own.moult_kind == 2 else 0
        growth[sex] = replace(own, moult=read_set(f"the moulting of {sex}s", count))
    for sex, own in growth.items():
        if own.matrix_kind < 3:
            shape = (model.last_class[sex],) * 2
            matrices = _periods(rows, f"the growth matrix of {sex}s", growth_years[sex], shape)
            growth[sex] = replace(own, matrices=matrices)
    for sex, own in growth.items():
        if own.moult_kind == 0:
            what = f"the moult probabilities of {sex}s"
            table = _periods(rows, what, moult_years[sex], (model.last_class[sex],))
            growth[sex] = replace(own, moult_table=table)
    for sex, years in maturing_years.items():
        what = f"the probabilities of maturing of {sex}s"
        table = _periods(rows, what, years, (model.last_class[sex],))
        growth[sex] = replace(growth[sex], maturing=table)
    return growth


def _periods(rows: Rows, what: str, blocks: Sequence[Years], shape: tuple[int, ...]) -> Periods:
    years = rows.dimensions.years_and_next
    block_of = {y: n for n, (first, last) in enumerate(blocks) for y in range(first, last + 1)}
    order = list(dict.fromkeys(block_of.get(year) for year in years))
    size = int(np.prod(shape))
    tables = (rows.tokens.numbers(f"a value of {what}", size, 0, 1).reshape(shape).T for _ in order)
    return Periods(tuple(tables), {year: order.index(block_of.get(year)) for year in years})


def read_mortality(rows: Rows) -> dict[State, Mortality]:
    tokens, model = rows.tokens, rows.dimensions
    states = list(product(model.sexes, model.maturities))
    has_maturity = len(model.maturities) == 2
    names = [f"M of {f'{maturity} ' * has_maturity}{sex}s" for sex, maturity in states]

    def earlier(what: str, index: int) -> State | None:
        number = tokens.integer(f"the earlier row that {what}", 0, index)
        return states[number - 1] if number else None

    settings = []
    for index, what in enumerate(names):
        relative_to = earlier(f"{what} is relative to", index)
        tokens.off(f"the spline flag of {what}", f"a spline in {what}")
        tokens.integer(f"the number of knots of {what}")
        breaks = tokens.integer(f"the number of length breaks of {what}", 0, model.classes)
        copies = earlier(f"{what} copies", index)
        years = rows.group(what)
        span = (0, 1) if years else ()
        is_relative = tokens.integer(f"the form of the blocks of {what}", *span) == 1
        rows.no_covariates(what)
        rows.no_deviations(what)
        shares = earlier(f"{what} shares its changes with", index)
        row = Mortality(relative_to, copies, shares, tokens.place, None, {})
        settings.append((row, breaks, years, is_relative))
    classes = [
        [tokens.integer(f"the class of a break in {what}", 1, model.classes) for _ in range(count)]
        for what, (_, count, _, _) in zip(names, settings, strict=True)
    ]
    found = {}
    for index, (row, _, years, is_relative) in enumerate(settings):
        what = names[index]
        if row.copies is None:
            base = rows.short("M_pars_est", what)
            above = {c: rows.short("M_pars_est", f"{what} from class {c}") for c in classes[index]}
            blocks = rows.with_blocks("M_pars_est", what, base, years).blocks
            blocks = tuple(replace(block, is_relative=is_relative) for block in blocks)
            row = replace(row, base=replace(base, blocks=blocks), breaks=above)
        found[states[index]] = row
    return found
