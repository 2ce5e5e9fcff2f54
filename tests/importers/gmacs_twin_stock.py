"""GMACS's stock in plain NumPy, at a run's published parameters: half of `gmacs_twin`."""

from collections import defaultdict
from functools import cache
from itertools import product

import numpy as np
from scipy.special import expit, gammainc, ndtr


def dying(z):
    return np.where(z > 0, -np.expm1(-z) / np.where(z > 0, z, 1), 1)


def shares(values):
    return values / np.sum(values, axis=-1, keepdims=True)


def values_of(parameters):
    return np.array([p.published for p in parameters])


def in_year(parameter, year):
    value = parameter.published
    for block in parameter.blocks:
        if block.first <= year <= block.last:
            own = block.parameter.published
            value = parameter.published * np.exp(own) if block.is_relative else own
    deviations = parameter.deviations
    if deviations and year in deviations.by_year:
        factor = np.exp(deviations.by_year[year].published)
        value = value * factor if deviations.is_added else value**factor
    return value


def curve_at(kind, p, x):
    def bell(width):
        return np.exp(-((x - p[1]) ** 2) / (2 * width**2))

    match kind:
        case "by_class" | "first_classes":
            return np.r_[p, [p[-1]] * (len(x) - len(p))]
        case "logistic":
            return expit((x - p[0]) / p[1])
        case "logistic_95":
            return expit(np.log(19) * (x - p[0]) / (p[1] - p[0]))
        case "declining_logistic":
            return np.r_[p[2:], expit(p[1] * (p[0] - x))[len(p) - 2 :]]
        case "one_parameter_logistic":
            return expit(np.log(999) - p[0] * (x[-1] - x))
        case "one" | "zero":
            return np.full(len(x), 1 - 1e-8 if kind == "one" else 0)
    join = expit(5 * (x - p[1]))
    rise = (1 - join) * bell(p[0]) + join
    return rise if kind == "ascending_normal" else rise * (join * bell(p[2]) + 1 - join)


class Stock:
    """`numbers` is by (sex, year, season), and `biomass` by year."""

    def __init__(self, run):
        self.run, self.model, self.control = run, run.dimensions, run.control
        self.x, self.years = self.model.midpoints, self.model.years_and_next
        self.leading = {name: p.published for name, p in run.control.leading.items()}
        for name in ("selectivity", "retention", "mortality", "moult", "rates", "fishing"):
            setattr(self, name, cache(getattr(self, name)))
        handling = run.data.catches.groupby(["fleet", "year"]).handling_mortality.last()
        self.handling = handling.to_dict()
        self.numbers = self.history()
        self.biomass = {year: self.mature_biomass(year) for year in self.model.years}

    def curve(self, curves, fleet, sex, year):
        own = curves[fleet, sex]
        if own.kind in ("males", "copy"):
            return self.curve(curves, own.copies or fleet, sex if own.copies else "male", year)
        if own.kind == "table":
            return np.clip(own.table[year - self.years[0]], 1e-10, 1 - 1e-10)
        values = curve_at(own.kind, [in_year(p, year) for p in own.parameters], self.x)
        return values / values[own.scaled_at - 1] if own.scaled_at else values

    def selectivity(self, fleet, sex, year):
        host = self.control.selectivity[fleet, sex].host
        own = self.curve(self.control.selectivity, fleet, sex, year)
        return own * self.selectivity(host, sex, year) if host else own

    def retention(self, fleet, sex, year):
        return self.curve(self.control.retention, fleet, sex, year)

    def base_mortality(self, state):
        row = self.control.mortality[state]
        if row.copies:
            return self.base_mortality(row.copies)
        own = np.full(len(self.x), row.base.published)
        for first, parameter in row.breaks.items():
            own[first - 1 :] = parameter.published
        return self.base_mortality(row.relative_to) * np.exp(own) if row.relative_to else own

    def mortality(self, state, year):
        row = self.control.mortality[state]
        if row.copies:
            return self.mortality(row.copies, year)
        rate = base = self.base_mortality(state)
        if row.shares:
            return self.mortality(row.shares, year) * base / self.base_mortality(row.shares)
        for block in row.base.blocks:
            if block.first <= year <= block.last:
                own = block.parameter.published
                rate = base * np.exp(own) if block.is_relative else np.full_like(base, own)
        return rate

    def weight(self, sex, maturity, year):
        own = self.control.weights[sex, maturity]
        if own.allometry:
            return own.allometry[0] * self.x ** own.allometry[1]
        return own.by_class if own.by_year is None else own.by_year[year - self.years[0]]

    def fishing(self, fleet, sex, year, season):
        own, time = self.control.fishing[fleet], (year, season)
        if time not in own.log_fdev:
            return 0.0
        terms = [own.log_fbar, own.log_fdev[time]]
        if sex == "female":
            terms += [own.log_foff, own.log_fdov[time]] if time in own.log_fdov else [own.log_foff]
        return np.exp(values_of(terms).sum())

    def rates(self, sex, maturity, year, season):
        """The Z of predictions, and the survival."""
        duration = self.model.durations[min(year, self.model.last_year) - self.years[0], season - 1]
        dead = caught = self.mortality((sex, maturity), year) * duration
        for fleet in self.model.fleets:
            if rate := self.fishing(fleet, sex, year, season):
                kept = self.retention(fleet, sex, year) * self.control.retention[fleet, sex].retains
                capture = rate * (self.selectivity(fleet, sex, year) + 1e-10)
                dead = dead + capture * (kept + (1 - kept) * self.handling[fleet, year])
                caught = caught + capture
        if self.model.is_continuous[season - 1]:
            return dead, np.exp(-dead)
        return caught, 1 - dead * dying(caught)

    def increment(self, sex, year, x):
        own = self.control.growth[sex]
        p = np.array([in_year(parameter, year) for parameter in own.increment])
        match own.increment_kind:
            case 1:
                return p[0] - p[1] * x, p[2]
            case 4:
                return np.exp(p[0]) * x ** p[1] - x, np.exp(p[2])
            case 5:
                return p[1] * (x / p[0]) ** (np.log(p[3] / p[1]) / np.log(p[2] / p[0])) - x, p[4]
        return p[:-1], p[-1]

    def moult(self, sex, year):
        """The chance of moulting, the growth matrix and the chance of maturing."""
        own, last, x = self.control.growth[sex], self.model.last_class[sex], self.x

        def padded(table):
            return np.pad(table, (0, len(x) - last))

        def table(periods):
            return padded(periods.tables[periods.of_year[year]])

        if own.matrices:
            matrix = table(own.matrices)
        else:
            mean, spread = self.increment(sex, year, x)
            mean, mid, edges = mean[:last, None], x[:last, None], self.model.edges[: last + 1]
            if own.matrix_kind == 4:
                matrix = shares(np.triu(np.diff(gammainc((mid + mean) / spread, edges / spread))))
            else:
                gain = edges[1:-1] - mid
                below = ndtr((gain - mean) / spread)
                if own.matrix_kind == 3:
                    below = gammainc(mean / spread, np.maximum(gain, 0) / spread)
                matrix = np.diff(np.where(gain > 0, below, 0), prepend=0, append=1)
            matrix = padded(matrix)
        chance = table(own.moult_table) if own.moult_table else np.ones(len(x))
        if own.moult:
            middle, cv = (in_year(p, year) for p in own.moult)
            chance = expit((middle - x) / (middle * cv))
        return chance, matrix, own.maturing and table(own.maturing)

    def moulted(self, numbers, sex, year):
        """Numbers are by maturity, shell and class."""
        chance, matrix, maturing = self.moult(sex, year)
        grown, rest = (numbers * chance) @ matrix, numbers * (1 - chance)
        if len(self.model.shells) == 2:
            return np.stack([grown.sum(axis=1), rest.sum(axis=1)], axis=1)
        if maturing is None:
            return grown + rest
        mature = numbers[0] if self.control.settings.terminal_moult else grown[0] + rest[0]
        return np.stack([mature + grown[1] * maturing, grown[1] * (1 - maturing) + rest[1]])

    def deviation(self, year):
        found = self.control.recruitment_deviations.get(year)
        return found.published if found else 0.0

    def logits(self):
        own = self.control.sex_ratio_deviations
        values = values_of(own.values())
        centre = values.mean() * next(iter(own.values())).is_estimated
        return defaultdict(float, zip(own, values - centre, strict=True))

    def recruits(self, sex, year):
        is_unfished = self.control.settings.initial_state == "unfished"
        total = np.exp(self.leading["log_R0" if is_unfished else "log_Rbar"] + self.deviation(year))
        if len(self.model.sexes) == 1:
            return total
        return 2 * total * expit(self.logits()[year] * (1 if sex == "male" else -1))

    def recruit_lengths(self, sex, year):
        def value(name):
            offset = in_year(self.control.leading[f"female_{name}"], year) if sex != "male" else 0
            return in_year(self.control.leading[name], year) * np.exp(offset)

        ra, rb, count, x = value("ra"), value("rb"), self.control.recruit_classes[sex], self.x
        if self.control.settings.recruit_form == 0:
            mass = np.diff(gammainc(ra / rb, self.model.edges / rb))[:count]
        else:
            z = x - x[0] + (x[1] - x[0]) / 2
            density = z ** (ra / rb**2 - 1) * np.exp(-z / rb)
            mass = np.r_[density[: count - 1], density[count - 1 :].sum()]
        return np.pad(shares(mass), (0, len(x) - count))

    def one_year(self, numbers, sex, year, recruits, is_fished=True):
        """The numbers at the start of each season, and of the next year."""
        model, found = self.model, [numbers]
        for season in range(1, model.seasons + 1):
            survival = [self.rates(sex, m, year, season)[1] for m in model.maturities]
            if not is_fished:
                rates = [self.mortality((sex, m), year) for m in model.maturities]
                survival = np.exp(-np.array(rates) * model.durations[0, season - 1])
            numbers = numbers * np.array(survival)[:, None]
            if season == model.moult_season:
                numbers = self.moulted(numbers, sex, year)
            if season == model.recruitment_season:
                numbers[-1, 0] += recruits
            found.append(numbers)
        return found

    def initial_logs(self):
        model, own = self.model, self.control.initial
        axes = (model.sexes, model.maturities, model.shells, range(1, model.classes + 1))
        other = -100.0 if self.control.settings.initial_state == "empty" else 0.0
        logs = [own[cell].published if cell in own else other for cell in product(*axes)]
        return np.reshape(logs, [len(axis) for axis in axes])

    def history(self):
        model, settings, found = self.model, self.control.settings, {}
        start = np.exp(self.initial_logs())
        if settings.initial_state == "scaled":
            start *= np.exp(self.leading["log_Rinit"]) / start.sum()
        for sex, numbers in zip(model.sexes, start, strict=True):
            if settings.initial_state == "unfished":
                numbers, year = numbers * 0, model.first_year
                recruits = np.exp(self.leading["log_R0"]) * self.recruit_lengths(sex, year)
                for _ in range(settings.equilibrium_years - 1):
                    *_, numbers = self.one_year(numbers, sex, year, recruits / len(start), False)
            for year in model.years:
                recruits = self.recruits(sex, year) * self.recruit_lengths(sex, year)
                *seasons, numbers = self.one_year(numbers, sex, year, recruits)
                found |= {(sex, year, j): n for j, n in enumerate(seasons, start=1)}
            found[sex, model.last_year + 1, 1] = numbers
        return found

    def states(self, sex, year, season, maturity="all", shell="all"):
        """Each maturity that a row covers, with its numbers."""
        model, numbers = self.model, self.numbers[sex, year, season]
        numbers = numbers[:, [shell in ("all", own) for own in model.shells]].sum(axis=1)
        pairs = zip(model.maturities, numbers, strict=True)
        return [(own, n) for own, n in pairs if maturity in ("all", own)]

    def mature_biomass(self, year):
        control, total = self.control, 0.0
        for sex in self.model.sexes:
            [(_, numbers)] = self.states(sex, year, self.model.mmb_season, "mature")
            if len(self.model.maturities) == 1 or control.share_within_mature:
                numbers = numbers * control.share_mature[sex]
            weight = control.settings.male_weight
            weight = weight if sex == "male" else 1 - weight
            total += weight * numbers @ self.weight(sex, "mature", year)
        return total
