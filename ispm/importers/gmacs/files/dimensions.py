"""The head of the data file: years, seasons, fleets, sexes, states and length classes."""

from dataclasses import dataclass

import numpy as np

from ispm.importers.gmacs.files.tokens import Tokens

_MOST_YEARS = 500
_MOST_SEASONS = 52
_MOST_FLEETS = 100
_MOST_CLASSES = 500
_DURATION_TOLERANCE = 1e-3


@dataclass(frozen=True)
class Dimensions:
    """The model's axes and calendar. Seasons and classes count from 1.

    Attributes:
        sexes: ("male",) or ("male", "female").
        shells: ("new",) or ("new", "old").
        maturities: ("mature",) if there is one state, or else ("mature", "immature").
        last_class: The last length class of each sex.
        edges: The edges of the length classes.
        durations: The share of the year in each season, by year and season.
        is_continuous: For each season, whether fishing is continuous, and not instantaneous.
    """

    first_year: int
    last_year: int
    seasons: int
    fleets: tuple[str, ...]
    sexes: tuple[str, ...]
    shells: tuple[str, ...]
    maturities: tuple[str, ...]
    recruitment_season: int
    moult_season: int
    mmb_season: int
    last_class: dict[str, int]
    edges: np.ndarray
    durations: np.ndarray
    is_continuous: tuple[bool, ...]

    @property
    def years(self) -> range:
        return range(self.first_year, self.last_year + 1)

    @property
    def years_and_next(self) -> range:
        """The model's years and the year after the last."""
        return range(self.first_year, self.last_year + 2)

    @property
    def classes(self) -> int:
        return len(self.edges) - 1

    @property
    def midpoints(self) -> np.ndarray:
        return np.asarray((self.edges[:-1] + self.edges[1:]) / 2)


def read_dimensions(tokens: Tokens) -> Dimensions:
    first = tokens.integer("the first year", 1, 9000)
    last = tokens.integer("the last year", first + 1, first + _MOST_YEARS)
    seasons = tokens.integer("the number of seasons", 1, _MOST_SEASONS)
    fleets = tokens.integer("the number of fleets", 1, _MOST_FLEETS)
    sexes = ("male", "female")[: tokens.integer("the number of sexes", 1, 2)]
    shells = ("new", "old")[: tokens.integer("the number of shell conditions", 1, 2)]
    maturities = ("mature", "immature")[: tokens.integer("the number of maturity states", 1, 2)]
    if len(shells) == len(maturities) == 2:
        raise tokens.unsupported("shell condition together with maturity", "Use one of them.")
    classes = tokens.integer("the number of length classes", 2, _MOST_CLASSES)
    recruitment, moult, mmb, _ = (
        tokens.integer(f"the season of {event}", 1, seasons)
        for event in ("recruitment", "moulting", "mature male biomass", "printed numbers")
    )
    last_class = {sex: tokens.integer(f"the last class of {sex}s", 1, classes) for sex in sexes}
    edges = [tokens.number("the first edge of the length classes", 0)]
    for _ in range(classes):
        edges.append(tokens.number("an edge of the length classes"))
        if edges[-1] <= edges[-2]:
            raise tokens.unexpected("an edge of the length classes", f"above {edges[-2]:g}")
    years = last - first + 1
    by_year = tokens.one_of("the form of the seasons' durations", (1, 2)) == 2
    durations = [_read_durations(tokens, seasons) for _ in range(years if by_year else 1)]
    return Dimensions(
        first_year=first,
        last_year=last,
        seasons=seasons,
        fleets=_read_fleets(tokens, fleets),
        sexes=sexes,
        shells=shells,
        maturities=maturities,
        recruitment_season=recruitment,
        moult_season=moult,
        mmb_season=mmb,
        last_class=last_class,
        edges=np.array(edges),
        durations=np.array(durations if by_year else durations * years),
        is_continuous=tuple(tokens.flag(f"the kind of season {j + 1}") for j in range(seasons)),
    )


def _read_durations(tokens: Tokens, seasons: int) -> np.ndarray:
    durations = tokens.numbers("a season's duration", seasons, 0, 1)
    if abs(durations.sum() - 1) > _DURATION_TOLERANCE:
        raise tokens.error(f"a year's {seasons} durations add up to {durations.sum():g}, not 1.")
    return durations


def _read_fleets(tokens: Tokens, count: int) -> tuple[str, ...]:
    names: list[str] = []
    for number in range(1, count + 1):
        name = tokens.word(f"the name of fleet {number}")
        if name in names:
            raise tokens.error(f"two fleets are named '{name}'.", "Rename one.", "duplicate")
        names.append(name)
    return tuple(names)
