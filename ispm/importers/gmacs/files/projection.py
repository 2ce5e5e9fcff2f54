"""The projection file, as far as it sets the reference points."""

from dataclasses import dataclass

from ispm.importers.gmacs.files.dimensions import Dimensions
from ispm.importers.gmacs.files.parameters import Years
from ispm.importers.gmacs.files.tokens import Tokens


@dataclass(frozen=True)
class Projection:
    """The settings for reference points. Each range is a real first and last year.

    Attributes:
        held_fleets: Those that stay at their mean F.
        recruitment_years: The years over which recruits are averaged, or biomass in Tier 4.
        target: The share of the unfished biomass that stands for Bmsy in Tier 3.
        abc_multiplier: The acceptable biological catch, as a share of the overfishing limit.
    """

    file: str
    held_fleets: tuple[str, ...]
    recruitment_years: Years
    fishing_years: Years
    mortality_years: Years
    duration_years: Years
    growth_year: int
    selectivity_years: Years
    target: float
    tier: int
    alpha: float
    beta: float
    gamma: float
    abc_multiplier: float


def read_projection(tokens: Tokens, model: Dimensions) -> Projection:
    first, last = model.first_year, model.last_year

    def year(what: str, earliest: int, codes: dict[int, int], latest: int = last) -> int:
        written = tokens.integer(what)
        value = codes.get(written, written)
        if not earliest <= value <= latest:
            raise tokens.unexpected(what, f"0, or a year from {earliest} to {latest}")
        return value

    def years(what: str, codes: dict[int, int], latest: int = last) -> Years:
        start = year(f"the first year for averaging {what}", first, codes, latest)
        return start, year(f"the last year for averaging {what}", start, {0: last}, latest)

    tokens.integer("the flag for MSY")
    held = tuple(f for f in model.fleets if tokens.flag(f"whether {f} is held at its mean F"))
    recruitment = years("recruitment", {0: first, -1: first + 1})
    tokens.numbers("a year for averaging the sex ratio", 2)
    projection = Projection(
        file=tokens.source.name,
        held_fleets=held,
        recruitment_years=recruitment,
        fishing_years=years("F", {0: first}),
        mortality_years=years("M", {0: last}),
        duration_years=years("the seasons' durations", {0: last}),
        growth_year=year("the year for growth", first, {0: last}),
        selectivity_years=years("selectivity", {0: last}, last + 1),
        target=tokens.number("the target share of the unfished biomass", 0, 1),
        tier=tokens.one_of("the tier", (3, 4), (1, 2, 5)),
        alpha=tokens.number("alpha", 0, 1),
        beta=tokens.number("beta", 0, 1),
        gamma=tokens.number("gamma", 0),
        abc_multiplier=tokens.number("the ABC multiplier", 0, 1),
    )
    tokens.integer("the flag for a yield curve")
    what = "a setting for projections"
    tokens.numbers(what, 2)
    tokens.numbers(what, tokens.count("the number of projected values of F") + 3 + 13 + 10)
    tokens.numbers(what, tokens.count("the number of parameters of the harvest strategy") + 2)
    tokens.end()
    return projection
