"""Write the plan for `ispm refpoints` that a run's projection file stands for."""

import tomllib
from collections.abc import Iterator, Mapping
from typing import Any

from ispm.errors import Message
from ispm.importers.gmacs.files import Run
from ispm.importers.gmacs.files.projection import Projection
from ispm.importers.gmacs.spec.units import units_of
from ispm.importers.spec_text import inline, lines

_FISHED = "listed(log_F_deviation_settings)"
_FEMALE_DEVIATION = "log_female_F_deviation"
_LIMIT = "gmacs_dead_catch"
_SHARED_FROM = (2, 20, 18)  # The version from which Tier 4's fleets share Fmsy.
_ENOUGH_YEARS = 100


def reference_plan(run: Run, model: str) -> tuple[str | None, list[Message]]:
    """The text of `refpoints.toml`, if the run has what it needs, and any warnings.

    Args:
        model: The text of the imported spec, whose names the plan uses.
    """
    if run.projection is None:
        return None, []  # The reader has warned of that.
    writer = _PlanWriter(run, run.projection, tomllib.loads(model))
    place = run.projection.file
    if not writer.free:
        problem = "it holds every fleet at its mean F, so there is no Fmsy and no refpoints.toml."
        fix = "Give the directed fleet a flag of 0, and import the run again."
        return None, [Message("missing", problem, fix, place=place)]
    warnings = []
    years = run.control.settings.equilibrium_years
    if run.projection.tier == 3 and years < _ENOUGH_YEARS:
        problem = (
            f"GMACS runs only {years} years towards an equilibrium, and ispm solves for it "
            "exactly, so Bmsy and Fmsy may differ."
        )
        warnings.append(Message("unsupported", problem, place=run.control.file))
    return "\n".join([*writer.lines(), ""]), warnings


def _line(key: str, value: object, comment: str = "") -> str:
    return f"{key} = {inline(value)}" + (f"  # {comment}" if comment else "")


def _quirk(why: str) -> str:
    return f"GMACS quirk: {why}"


class _PlanWriter:
    """Writes the plan's lines. Fleets go by their names in the spec.

    Attributes:
        fished: For each fleet that fishes, the years and seasons that have a row of catch.
        free: The fleets whose F is scaled.
    """

    def __init__(self, run: Run, settings: Projection, spec: Mapping[str, Any]) -> None:
        self.run = run
        self.settings = settings
        self.spec = spec
        names = dict(zip(run.dimensions.fleets, spec["fleets"], strict=True))
        fishing = {fleet: x for fleet, x in run.control.fishing.items() if x.log_fdev}
        self.fished = {names[fleet]: set(x.log_fdev) for fleet, x in fishing.items()}
        self.seasons = {name: {season for _, season in x} for name, x in self.fished.items()}
        self.free = [names[fleet] for fleet in fishing if fleet not in settings.held_fleets]
        self.is_free = f"fleet in {self.free!r}"
        version = run.output.version if run.output else None
        is_old = version is not None and version < _SHARED_FROM
        self.each_gets_all = settings.tier == 4 and is_old and len(self.free) > 1

    def lines(self) -> Iterator[str]:
        settings = self.settings
        yield "# The reference points of the projection file:  ispm refpoints FIT refpoints.toml"
        yield "# A line marked 'GMACS quirk' is there to match GMACS, and may be deleted."
        yield _line("format", 1)
        yield _line("fleets", self.free, "their F is scaled, and the others keep their mean F")
        if settings.tier == 3:
            yield _line("share", settings.target, "of the unfished mature male biomass")
            yield from self._closure()
        else:
            yield "# " + _line("share", settings.target, "adds the equilibria, which Tier 4 lacks")
        yield from self._pattern()
        yield from self._averages()
        yield from self._changes()
        yield from self._limit()
        yield from self._limit_as_in_gmacs()

    def _closure(self) -> Iterator[str]:
        year = self.settings.growth_year
        closed = [
            f"(fleet == '{name}' and step == {season})"
            for name, seasons in self.seasons.items()
            for season in sorted(seasons)
            if (year, season) not in self.fished[name]
        ]
        if closed:
            why = f"at equilibrium, a fleet fishes only in its seasons of {year}, the growth year"
            yield _line("closed_at_equilibrium", " or ".join(closed), _quirk(why))

    @property
    def _yearly_rate(self) -> str:
        """A fleet's F in a year, which to GMACS is that of the last season that it fished."""
        if all(len(seasons) == 1 for seasons in self.seasons.values()):
            return "sum(F, over = step)"
        return (
            f"sum(F * (cumsum({_FISHED}, over = step) == sum({_FISHED}, over = step)), over = step)"
        )

    def _pattern(self) -> Iterator[str]:
        """Nothing, if each fleet has one season and the free fleets' own rates can be scaled."""
        first, last = self.settings.fishing_years
        rate = self._yearly_rate
        reasons = []
        if any(len(seasons) > 1 for seasons in self.seasons.values()):
            reasons.append("a fleet has its year's last F in every season that it ever fished")
        was_open = any(first <= year <= last for x in self.free for year, _ in self.fished[x])
        if self.each_gets_all:
            rate = f"where({self.is_free}, 1, {rate})"
            reasons.append("the scaled fleets have the same F")
        elif len(self.free) > 1 and not was_open:
            rate = f"where({self.is_free}, 1e-10, {rate})"
            reasons.append("fleets that were all closed have the same F")
        if reasons:
            pattern = f"{rate} * max({_FISHED}, over = year)"
            yield _line("fishing_pattern", pattern, _quirk("; ".join(reasons)))

    def _averages(self) -> Iterator[str]:
        settings = self.settings
        yield "\n[averaging_years]"
        yield _line("recruits", settings.recruitment_years)
        yield _line("F", settings.fishing_years, "years with no fishing count as 0")
        yield _line(
            "fleets", settings.selectivity_years, "selectivity, retention and discard deaths"
        )
        yield _line("M", settings.mortality_years)
        yield _line("duration", settings.duration_years)
        for name in ("growth", "moult_probability", "maturing", "weight"):
            if any(name in self.spec.get(section, {}) for section in ("quantities", "tables")):
                yield _line(name, settings.growth_year)

    def _changes(self) -> Iterator[str]:
        changes = []
        first, last = self.settings.selectivity_years
        averaged = set(range(first, min(last, self.run.dimensions.last_year) + 1))
        if any(averaged - {year for year, _ in cells} for cells in self.fished.values()):
            formula = f"handling_mortality * max({_FISHED}, over = step)"
            why = "it counts as 0 in the years that a fleet did not fish"
            changes.append(_line("handling_mortality", formula, _quirk(why)))
        if _FEMALE_DEVIATION in self.spec["parameters"]:
            why = "the females' F has no deviation, whatever their mean"
            changes.append(_line(_FEMALE_DEVIATION, 0, _quirk(why)))
        if changes:
            yield from ["\n[changes]", *changes]

    def _limit(self) -> Iterator[str]:
        settings = self.settings
        yield "\n[overfishing_limit]"
        yield _line("tier", settings.tier)
        yield _line("alpha", settings.alpha)
        yield _line("beta", settings.beta)
        if settings.tier == 4:
            yield _line("biomass_years", settings.recruitment_years, "their mean biomass is Bmsy")
            yield _line("gamma", settings.gamma)
            yield _line("natural_mortality", self._natural_mortality(), "the first parameter of M")
        why = "its form of the limit. Without this line, the limit is the corrected dead_catch"
        yield _line("quantity", _LIMIT, _quirk(why))
        if settings.abc_multiplier > 0:
            yield "\n[acceptable_catch]"
            yield _line("buffer", round(1 - settings.abc_multiplier, 12), "or p_star = 0.49")

    def _natural_mortality(self) -> str:
        """ispm's Fmsy is for the year and all free fleets, and GMACS's is for each season."""
        first: str = next(name for name in self.spec["parameters"] if name.startswith("M_"))
        counts = {name: len(self.seasons[name]) for name in self.free}
        if self.each_gets_all:
            why = "before 2.20.18, each scaled fleet has all of Fmsy in each of its seasons"
            return lines(first, f"* {sum(counts.values())}  # {_quirk(why)}")
        if set(counts.values()) == {1}:
            return first
        factor = str(max(counts.values()))
        if len(set(counts.values())) > 1:
            start, end = self.settings.fishing_years
            total = f"(sum({self._yearly_rate} * ({start} <= year <= {end}), over = year) + 1e-10)"
            shares = f"normalise({total} * ({self.is_free}), over = fleet)"
            factor = f"sum({shares} * max({_FISHED}, over = year), over = [step, fleet])"
        return lines(
            first, f"* {factor}  # {_quirk('a fleet has its Fmsy in each of its seasons')}"
        )

    def _limit_as_in_gmacs(self) -> Iterator[str]:
        captures = "deaths.F * fleet.selectivity"
        if len(self.run.dimensions.sexes) > 1:
            captures += " * fleet.relative_F"
        yield "\n# GMACS's limit has the rate of capture in its catch equation, where that of death"
        yield f"# belongs. The point 'ofl' has both forms: {_LIMIT}, and the corrected dead_catch."
        yield "[quantities]"
        yield _line("Z_of_deaths", "max(deaths.Z, 1e-8)")
        yield _line("Z_of_captures", f"max(M * duration + sum({captures}, over = fleet), 1e-8)")
        deaths = lines(
            "(deaths.landed + deaths.discard_deaths) * weight",
            "* (1 - exp(-Z_of_captures)) / Z_of_captures",
            "* Z_of_deaths / (1 - exp(-Z_of_deaths))",
        )
        yield _line("gmacs_deaths", deaths)
        yield "\n[outputs]"
        output: dict[str, object] = {"value": "gmacs_deaths", "totals": True}
        if unit := units_of(self.run).weight:
            output["unit"] = unit
        yield _line(_LIMIT, output)
        yield _line(f"{_LIMIT}_by_fleet", {**output, "by": ["fleet"]})
