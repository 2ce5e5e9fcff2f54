"""The control file's parameter rows, with their blocks and deviations."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

from ispm.importers.gmacs.files.dimensions import Dimensions
from ispm.importers.gmacs.files.tokens import Tokens

_PRIORS = {0: "uniform", 1: "normal", 2: "lognormal", 3: "beta", 4: "gamma"}
_YEARS_BEYOND = 200

Years = tuple[int, int]


@dataclass(frozen=True)
class Prior:
    """A row's prior: "uniform", "normal", "lognormal", "beta" or "gamma", and its two numbers."""

    kind: str
    a: float
    b: float


@dataclass(frozen=True)
class Parameter:
    """One of GMACS's parameters. All values are in the row's own units.

    Attributes:
        is_estimated: Whether its phase is neither negative nor after the last.
        prior: None for those that have no row: deviations, `log_fbar` and `log_foff`.
        place: The file and line.
        position: The name of its vector in a `.par` file, and its index there.
        is_logged: Whether GMACS estimates, and publishes, its logarithm.
        published: Its value in the published run, if there is one.
        pin: Its value in a `gmacs.pin` of the right length, which replaces the start.
    """

    start: float
    lower: float
    upper: float
    phase: int
    is_estimated: bool
    prior: Prior | None
    place: str
    position: tuple[str, int]
    is_logged: bool = False
    blocks: tuple["Block", ...] = ()
    deviations: "Deviations | None" = None
    published: float | None = None
    pin: float | None = None


@dataclass(frozen=True)
class Block:
    """A parameter for some years, which may run beyond the model's. A later block overrides.

    Attributes:
        is_relative: Whether the base is multiplied by its exponential, and not replaced by it.
    """

    first: int
    last: int
    parameter: Parameter
    is_relative: bool = False


@dataclass(frozen=True)
class Deviations:
    """A curve parameter's yearly deviations.

    Attributes:
        is_added: Whether they are added to its logarithm. If not, the logarithm is multiplied by
            their exponential.
    """

    is_added: bool
    sd: float
    by_year: dict[int, Parameter]


@dataclass
class Rows:
    """Reads parameter rows, and numbers each within its vector."""

    tokens: Tokens
    dimensions: Dimensions
    layout: str
    last_phase: int
    groups: list[tuple[Years, ...]] = field(default_factory=list)
    deviation_phase: int = -1
    sizes: Counter[str] = field(default_factory=Counter)

    def read_groups(self) -> None:
        tokens, model = self.tokens, self.dimensions
        groups = range(1, tokens.count("the number of block groups") + 1)
        counts = [tokens.count(f"the number of blocks in group {group}") for group in groups]
        low, high = max(model.first_year - _YEARS_BEYOND, 0), model.last_year + _YEARS_BEYOND
        for group, count in zip(groups, counts, strict=True):
            blocks = []
            for _ in range(count):
                first = tokens.integer(f"the first year of a block in group {group}", low, high)
                what = f"the last year of a block in group {group}"
                last = tokens.integer(what, 0, high) or model.last_year
                if last < first:
                    raise tokens.unexpected(what, f"0, or from {first} on")
                blocks.append((first, last))
            self.groups.append(tuple(blocks))

    def group(self, what: str) -> tuple[Years, ...]:
        """The blocks of the group that the next token names."""
        number = self.tokens.integer(f"the block group of {what}", 0, len(self.groups))
        return self.groups[number - 1] if number else ()

    def new(
        self, vector: str, start: float, bounds: Sequence[float], phase: int, place: str
    ) -> Parameter:
        """The next parameter of a vector."""
        self.sizes[vector] += 1
        return Parameter(
            start=start,
            lower=bounds[0],
            upper=bounds[1],
            phase=phase,
            is_estimated=0 <= phase <= self.last_phase,
            prior=None,
            place=place,
            position=(vector, self.sizes[vector] - 1),
            is_logged=vector in ("S_pars_est", "log_vn", "log_add_cv"),
        )

    def short(self, vector: str, what: str, *, phase_first: bool = False) -> Parameter:
        tokens = self.tokens
        start = tokens.number(f"the start of {what}")
        place = tokens.place
        bounds = [tokens.number(f"the {end} bound of {what}") for end in ("lower", "upper")]
        phase = tokens.integer(f"the phase of {what}") if phase_first else 0
        code = tokens.integer(f"the kind of prior of {what}")
        a, b = tokens.numbers(f"a number of the prior of {what}", 2).tolist()
        phase = phase if phase_first else tokens.integer(f"the phase of {what}")
        parameter = self.new(vector, start, bounds, phase, place)
        if parameter.is_estimated and code not in _PRIORS:
            raise tokens.error(f"expected the kind of prior of {what} (0 to 4), but found {code}.")
        return replace(parameter, prior=Prior(_PRIORS.get(code, "uniform"), a, b))

    def with_blocks(
        self, vector: str, what: str, base: Parameter, years: Sequence[Years]
    ) -> Parameter:
        """A parameter with a short row for each of its blocks."""
        blocks = (Block(*span, self.short(vector, f"{what} from {span[0]}")) for span in years)
        return replace(base, blocks=tuple(blocks))

    def set(self, vector: str, names: Sequence[str]) -> tuple[Parameter, ...]:
        """A long row for each name, and then their block rows."""
        bases = [self._long(vector, what) for what in names]
        return tuple(
            replace(base, blocks=tuple(self._block(vector, what, span) for span in years))
            for what, (base, years) in zip(names, bases, strict=True)
        )

    def no_covariates(self, what: str) -> None:
        self.tokens.off(f"the covariate link of {what}", f"a covariate on {what}")
        self.tokens.integer(f"the covariate of {what}")

    def no_deviations(self, what: str) -> None:
        self.tokens.off(f"the kind of deviations of {what}", f"deviations in {what}")
        self.tokens.integer(f"the block group of the deviations of {what}")
        self.tokens.number(f"the sd of the deviations of {what}")

    def _long(self, vector: str, what: str) -> tuple[Parameter, tuple[Years, ...]]:
        base = self.short(vector, what)
        years = self.group(what)
        self.tokens.integer(f"the block flag of {what}")
        self.no_covariates(what)
        if vector != "S_pars_est":
            self.no_deviations(what)
            return base, years
        return replace(base, deviations=self._deviations(what, base.place)), years

    def _deviations(self, what: str, place: str) -> Deviations | None:
        kind = self.tokens.one_of(f"the kind of deviations of {what}", (0, 1, 2))
        if not kind:
            self.tokens.numbers(f"a setting of the deviations of {what}", 2)
            return None
        blocks = self.group(f"the deviations of {what}")
        years = [year for first, last in blocks for year in range(first, last + 1)]
        if len(set(years)) < len(years):
            raise self.tokens.error(
                f"the blocks of the deviations of {what} overlap.", "Part them."
            )
        sd = self.tokens.positive(f"the sd of the deviations of {what}")
        by_year = {
            y: self.new("par_devs", 0, (-12, 12), self.deviation_phase, place) for y in years
        }
        return Deviations(kind == 2 and self.layout != "A", sd, by_year) if years else None

    def _block(self, vector: str, what: str, years: Years) -> Block:
        what = f"{what} from {years[0]}"
        parameter = self.short(vector, what)
        return Block(*years, parameter, self.tokens.flag(f"whether {what} is relative"))


def log_start(value: float, bounds: Sequence[float]) -> float:
    """Where GMACS starts a logarithm: midway between its bounds, if it would be outside them."""
    is_within = value > 0 and bounds[0] <= math.log(value) <= bounds[1]
    return math.log(value) if is_within else (bounds[0] + bounds[1]) / 2
