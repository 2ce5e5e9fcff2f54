"""GMACS's objective in plain NumPy, at a run's published parameters.

It was written from the description of GMACS, and shares only the file reader with the importer.
"""

from collections import defaultdict
from itertools import product

import numpy as np
from scipy import stats
from scipy.special import gammaln

from ispm.importers.gmacs.files.published import parameters_in
from tests.importers.gmacs_twin_stock import Stock, dying, in_year, shares, values_of


def normal(z, sd):
    return float(np.sum(np.log(2 * np.pi) / 2 + np.log(sd) + np.square(z) / (2 * sd**2)))


class Twin(Stock):
    """`components` is by (kind, number)."""

    def __init__(self, run):
        super().__init__(run)
        self.components = defaultdict(float)
        for terms in (self.catches, self.indices, self.sizes, self.growth_data, self.penalties):
            for key, value in terms():
                self.components[key] += value
        self.objective = sum(self.components.values())

    def selected(self, row, sex, part, floor=0.0):
        kept = self.retention(row.fleet, sex, row.year)
        share = {"retained": kept, "discarded": 1 - kept + floor}.get(part, 1)
        return self.selectivity(row.fleet, sex, row.year) * share

    def catch(self, row, effort=None):
        total = 0.0
        for sex in self.model.sexes if row.sex == "both" else [row.sex]:
            rate = self.fishing(row.fleet, sex, row.year, row.season) if effort is None else effort
            for maturity, numbers in self.states(sex, row.year, row.season):
                weight = self.weight(sex, maturity, row.year) if row.unit == "biomass" else 1
                share = dying(self.rates(sex, maturity, row.year, row.season)[0])
                total += rate * np.sum(self.selected(row, sex, row.part) * numbers * share * weight)
        return total

    def catches(self):
        for number, table in self.run.data.catches.groupby("table"):
            rows = list(table.itertuples())
            known = [r for r in rows if r.value > 0 and r.effort > 0]
            log_q = [np.log(self.catch(r) / self.catch(r, r.effort)) for r in known]
            for row in rows:
                observed = row.value * row.multiplier
                if not observed and row.effort:
                    observed = np.exp(np.mean(log_q or 0)) * self.catch(row, row.effort)
                residual = np.log(observed / self.catch(row)) if observed else 0
                term = normal(residual, np.sqrt(np.log1p(row.cv**2)))
                yield ("catch", number), self.control.catch_emphasis[number - 1] * term

    def shared_value(self, rows, series, year):
        return in_year(rows[(rows[series - 1].copies or series) - 1].parameter, year)

    def index(self, row):
        total, time = 0.0, (row.year, row.season)
        for maturity, numbers in self.states(row.sex, *time, row.maturity):
            if row.maturity == "mature" and len(self.model.maturities) == 1:
                numbers = numbers * self.control.share_mature[row.sex]
            weight = self.weight(row.sex, maturity, row.year) if row.unit == "biomass" else 1
            timing = row.timing * (row.year <= self.model.last_year)
            alive = np.exp(-timing * self.rates(row.sex, maturity, *time)[0])
            selected = self.selected(row, row.sex, self.run.data.index_kinds[row.series - 1])
            total += np.sum(numbers * weight * alive * selected)
        return total * self.shared_value(self.control.catchability, row.series, row.year)

    def indices(self):
        for row in self.run.data.indices.itertuples():
            own = self.control.catchability[row.series - 1]
            extra = self.shared_value(self.control.extra_cv, row.extra_cv, row.year)
            variance = np.log1p(row.cv**2) / own.weight + np.log1p(extra**2)
            term = np.log(variance) / 2 + np.log(row.value / self.index(row)) ** 2 / (2 * variance)
            yield ("index", row.series), own.emphasis * term

    def sample(self, row, values, settings):
        """A part's observed and predicted values, ready to be joined."""
        states = self.states(row.sex, row.year, row.season, row.maturity, row.shell)
        predicted = sum(n for _, n in states) * self.selected(row, row.sex, row.part, 1e-8)
        if settings.is_catch:
            predicted *= dying(self.rates(row.sex, "mature", row.year, row.season)[0])
        if settings.series:
            predicted *= self.shared_value(self.control.catchability, settings.series, row.year)
        is_shares = self.run.splicing == "shares" and values.any()
        observed = (shares(values) if is_shares else values) * row.sample_size
        low, high = 0, len(values) - 1
        if settings.tail_threshold is not None and values.any():
            low = np.argmax(np.cumsum(shares(values)) > settings.tail_threshold)
            high -= np.argmax(np.cumsum(shares(values)[::-1]) > settings.tail_threshold)
        return [
            np.bincount(np.clip(np.arange(len(part)), low, high), part, len(values))
            for part in (observed, predicted)
        ]

    def sizes(self):
        splices = defaultdict(list)
        for table, own in zip(self.run.data.compositions, self.control.sizes, strict=True):
            rows = zip(table.rows.itertuples(), table.values, strict=True)
            splices[own.splice].append([(row, values, own) for row, values in rows])
        for number, tables in splices.items():
            for parts in zip(*tables, strict=True):
                own, pairs = parts[-1][2], [self.sample(*part) for part in parts]
                observed, predicted = (shares(np.concatenate(x)) for x in zip(*pairs, strict=True))
                size = own.weight * sum(row.sample_size for row, _, _ in parts)
                dispersion = self.control.dispersion[number].published
                term = composition(own.likelihood, observed, predicted, size, size * dispersion)
                yield ("size", number), own.emphasis * term

    def growth_data(self):
        data, first = self.run.data, self.model.first_year
        for row in data.tags.itertuples():
            chance, matrix, _ = self.moult(row.sex, first)
            step = chance[:, None] * matrix + np.diag(1 - chance)
            reached = np.linalg.matrix_power(step, row.years_at_liberty)[row.release_class - 1]
            seen = shares(reached * self.selectivity(row.fleet, row.sex, row.year))
            term = -row.count * np.log(seen[row.recapture_class - 1] + 1e-5)
            yield ("growth", 0), self.control.tag_emphasis * term
        for row in data.increments.itertuples() if self.run.scores_increments else ():
            mean, scale = self.increment(row.sex, first, row.length)
            if data.growth_kind == "gamma":
                yield ("growth", 0), -stats.gamma.logpdf(row.increment, mean / scale, scale=scale)
            elif self.control.growth[row.sex].increment_kind == 1:
                yield ("growth", 0), normal(np.log(row.increment / mean), row.cv)

    def penalties(self):
        control, model = self.control, self.model
        sigma, deviations = np.exp(self.leading["log_sigma"]), map(self.deviation, model.years)
        e = np.array(list(deviations)) + np.log(2) * self.run.shifts_recruitment
        first, second = (ramp(year, *control.settings.bias_ramp) for year in model.years[:2])
        correction = np.r_[first, [second] * (len(e) - 1)] * sigma**2 / 2
        yield (
            ("recruitment", 0),
            normal(e - self.leading["rho"] * np.r_[0, e[:-1]] + correction, sigma),
        )
        if next(iter(control.sex_ratio_deviations.values())).is_estimated:
            yield ("recruitment", 0), normal(list(self.logits().values()), 2)
        for number, value in (*self.fishing_penalties(), *self.other_penalties(e)):
            if control.penalty_weights[number]:
                yield ("penalty", number), control.penalty_weights[number] * value
        if control.settings.initial_state == "scaled":
            yield (
                ("initial", 0),
                sum(p.published**2 * p.is_estimated for p in control.initial.values()),
            )
        for parameter in parameters_in(control):
            if parameter.is_estimated and parameter.prior:
                yield ("priors", 0), prior(parameter)

    def fishing_penalties(self):
        for fleet, own in self.control.fishing.items():
            weights = self.control.fleet_weights[fleet]
            for n, deviations in enumerate((own.log_fdev, own.log_fdov)):
                if deviations:
                    yield 1, weights[n] * values_of(deviations.values()).mean() ** 2
                    yield 11 + n, weights[2 + n] * np.sum(values_of(deviations.values()) ** 2)
            targets = zip(self.model.sexes, (own.start, own.start_ratio), strict=False)
            for (sex, target), season in product(targets, {j for _, j in own.log_fdev}):
                if target and self.control.penalty_weights[2]:
                    mean = np.mean([self.fishing(fleet, sex, y, season) for y in self.model.years])
                    yield 2, normal(np.log(mean / target), own.sd)

    def other_penalties(self, deviations):
        control, model = self.control, self.model
        if next(iter(control.recruitment_deviations.values())).is_estimated:
            yield 6, normal(np.diff(deviations), 1)
        totals = [sum(self.recruits(sex, year) for year in model.years) for sex in model.sexes]
        yield 7, np.log(totals[-1] / totals[0]) ** 2
        yield 10, normal(np.diff(self.initial_logs()), 1)
        for curves in (control.selectivity, control.retention):
            for key, curve in curves.items():
                if curve.kind in ("by_class", "first_classes"):
                    periods = {
                        tuple(in_year(p, y) for p in curve.parameters): y for y in self.years
                    }
                    for year in periods.values():
                        yield 9, normal(np.diff(np.log(self.curve(curves, *key, year))), 1)
                for own in (p.deviations for p in curve.parameters if p.deviations):
                    yield 13, normal(values_of(own.by_year.values()), own.sd)


def ramp(year, start, top, fall, end):
    if year <= start:
        return 0
    if year <= top:
        return (year - start) / (top - start)
    return 1 if year <= fall else (end - year) / (end - fall) if year <= end else 0


def composition(likelihood, o, p, size, n):
    match likelihood:
        case "multinomial":
            return -n * o @ np.log(p + 1e-8) - gammaln(n) + gammaln(n * o[o > 0]).sum()
        case "robust":
            o, p = shares(o + 1e-8), shares(p + 1e-8)
            w = (o * (1 - o) + 0.1 / len(o)) / n
            return np.sum(np.log(w) / 2 - np.log(np.exp(-((o - p) ** 2) / (2 * w)) + 0.01))
        case "dirichlet":
            return np.sum(gammaln(n * p) - (n * p - 1) * np.log(o + 1e-10)) - gammaln(n)
        case "dirichlet_multinomial":
            counts, alpha = size * o[o > 0], n * p[o > 0]
            each = gammaln(counts + alpha) - gammaln(alpha) - gammaln(counts + 1)
            return gammaln(size + n) - gammaln(n) - gammaln(size + 1) - each.sum()
    return 0.0


def prior(parameter):
    numbers = [parameter.published, parameter.lower, parameter.upper]
    numbers += [parameter.prior.a, parameter.prior.b]
    with np.errstate(divide="ignore", invalid="ignore"):
        value, lower, upper, a, b = (
            np.log(numbers) if parameter.position[0] == "log_vn" else numbers
        )
    match parameter.prior.kind:
        case "normal":
            return normal(value - a, b)
        case "lognormal":
            return normal(np.log(value / a), b) + np.log(value)
        case "beta":
            return -stats.beta.logpdf((value - lower) / (upper - lower), a, b)
        case "gamma":
            return -stats.gamma.logpdf(value, a, scale=1 / b)
    return np.log(upper - lower)
