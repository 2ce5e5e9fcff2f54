"""Section 5.5 of de Lestang et al. (2012) in slow, plain NumPy, with the pack's errata.

It shares nothing with ispm, and reads the report's inputs from the reference pack, not from the
spec. Arrays are [region, sex, bin], with females first; regions and steps count from 0.
"""

import numpy as np
import pandas as pd
from scipy.stats import norm

YEARS = range(1965, 2011)
REGIONS, STEPS, SEXES = range(11), range(11), ["female", "male"]
LOWER = np.arange(45, 137, 2)
MID = LOWER + 1.0
WEIGHT = np.array([2.5053e-6 * MID**2.778, 1.6086e-6 * MID**2.8682])
Q_LENGTH = 1.151 - 0.0072 * MID
OFFSHORE = {0: {1: 1}, 2: {3: 1}, 4: {5: 0.7, 9: 0.3}, 6: {7: 0.8, 10: 0.2}}
NORTHWARD = [(1, 3), (3, 5), (5, 7), (9, 10), (10, 7)]
POT_CUTS = {
    1993: {"A": 0.18, "B": 0.18, "C": 0.18},
    2005: {"A": 0.1, "B": 0.1},
    2008: {"A": 0.432, "B": 0.432, "C": 0.39},
    2009: {"A": 0.143, "B": 0.048, "C": 0.4},
}


def logistic(l50, l95):
    return 1 / (1 + np.exp(-np.log(19) * (MID - l50) / (l95 - l50)))


def into_bins(mean):
    return np.diff([0, *norm.cdf(LOWER[1:], mean, 0.05 * mean), 1])


class Report217:
    """Give it the pack, the folder of the fishery's tables, and the parameters by name."""

    def __init__(self, pack, data, parameters):
        def rows(name, *keys):
            table = pd.read_csv(pack / f"{name}.csv")
            return {tuple(getattr(row, key) for key in keys): row for row in table.itertuples()}

        self.p, self.data = parameters, data
        self.regions = list(rows("regions", "region").values())
        self.steps = list(rows("time_steps", "step").values())
        self.whites = rows("whites", "region", "step")
        self.ovigerous = rows("ovigerous", "region", "step")
        self.setose = rows("setose", "region", "step")
        self.maturity = rows("maturity", "region", "year")
        self.rules = rows("management_rules", "year", "zone", "step")
        self.masks = pd.read_csv(pack / "legal_size_masks.csv")
        self.gaps = pd.read_csv(pack / "escape_gaps.csv")
        self.effort, self.temperature = (
            self.table(name).set_index(["year", "step", "area"])["value"].to_dict()
            for name in ("effort", "temperature")
        )
        self.moult, self.recruit_lengths = np.zeros((11, 2, 46, 46)), np.zeros((11, 2, 46))
        curves = rows("growth", "growth_group", "sex")
        for r, s in np.ndindex(11, 2):
            curve = curves[self.regions[r].growth_group, SEXES[s]]
            self.moult[r, s] = [into_bins(self.grown(x, curve, 6)) for x in MID]
            self.recruit_lengths[r, s] = into_bins(self.grown(8.5, curve, 24))
        self.theta = {year: self.efficiency(year) for year in YEARS}
        self.rates = {(year, t): self.rates_in(year, t) for year in YEARS for t in STEPS}
        self.run()

    def table(self, name):
        return pd.read_csv(self.data / f"{name}.csv")

    @staticmethod
    def grown(length, curve, months):  # Eq 5.5.2
        for _ in range(months):
            slowing = np.exp((length - curve.inflection_mm) / curve.scale_mm)
            length = length + curve.max_increment_mm_per_month / (1 + slowing)
        return length

    def white(self, r, year, t):  # Eq 5.5.4
        if t > 3:
            return 0 * MID
        x = self.whites[r + 1, t + 1]
        trend = x.slope_mm_per_year * year
        return x.scale_mm * norm.pdf(MID, x.mean_intercept_mm + trend, x.sd_intercept_mm + trend)

    def breeding(self, table, r, year, t):
        x = table[r + 1, t + 1]
        if getattr(x, "placeholder", 0):
            return 0 * MID
        trend = x.slope_mm_per_year * year
        return x.max_proportion * logistic(x.l50_intercept_mm + trend, x.l95_intercept_mm + trend)

    def rule(self, r, year, t):
        return self.rules[year, self.regions[r].zone, t + 1]

    def available(self, r, year, t):  # Eq 5.5.15
        rule = self.rule(r, year, t)
        table = self.setose if rule.protected_females == "setose" else self.ovigerous
        females = self.masks[rule.female_mask].to_numpy() * (1 - self.breeding(table, r, year, t))
        return np.array([females, self.masks[rule.male_mask].to_numpy()])

    def held(self, r, year, t):
        gap = 55 if self.rule(r, year, t).escape_gap_mm == 55 else 54
        return self.gaps[f"appendix_n_gap_{gap}"].to_numpy()

    def eggs(self, r, year):  # Eq 5.5.13
        x = self.maturity[r + 1, max(year, 1975)]
        return (logistic(x.sb50_mm, x.sb95_mm) + logistic(x.db50_mm, x.db95_mm)) * 1.92 * MID**2.69

    def efficiency(self, year):
        theta = np.ones(11)
        for y in range(1976, year + 1):
            era = 1 if y < 1990 else self.p["era_scale"][int(y >= 2000)]
            for r, region in enumerate(self.regions):
                response = self.p["pot_cut_response"][int(region.depth == "deep")]
                cut = POT_CUTS.get(y, {}).get(region.zone, 0)
                theta[r] *= (1 + self.p["creep"][r] * era) * (1 + response * cut)
        return theta

    def nominal_fishing(self, r, year, t):  # Eq 5.5.14, times effort
        group = self.steps[t].catchability_group
        q_step = 1 if group == "fixed_1" else self.p["step_catchability"]["abcde".index(group)]
        q = self.p["region_catchability"][self.regions[r].catchability_region - 1] * q_step
        return q * self.effort.get((year, t + 1, r + 1), 0)

    def rates_in(self, year, t):
        """The share white; and the shares that survive, are landed, and die as discards."""
        white = np.array([self.white(r, year, t) for r in REGIONS])
        survive, landed, discarded = np.zeros((3, 11, 2, 46))
        h = 0.1 if year >= 2010 else 0
        for r in REGIONS:
            fishing = self.nominal_fishing(r, year, t) * self.theta[year][r]
            fishing = self.p["initial_F"][r] if year < 1975 else fishing
            degrees = self.temperature[max(year, 1975), t + 1, r + 1]
            q_red = 1 + (-1.68 * degrees**2 + 87.46 * degrees - 1032.68) / 100  # Eq 5.5.11
            v, q_white = self.available(r, year, t), self.p["white_catchability"][0]
            for share, q, m in ((white[r], q_white, 0.30), (1 - white[r], q_red, 0.22)):
                b = fishing * q * Q_LENGTH * self.held(r, year, t)
                f, d = (1 - h) * v * b, 0.03 * ((1 - v) + h * v) * b  # Eq 5.5.9
                z = f + d + m * self.steps[t].days / 365
                survive[r] += share * np.exp(-z)
                landed[r] += share * f / z * (1 - np.exp(-z))
                discarded[r] += share * d / z * (1 - np.exp(-z))
        return white, survive, landed, discarded

    def step(self, n, year, t):
        """Growth, movement and mortality, for arrays [..., region, sex, bin]."""
        white, survive, _, _ = self.rates[year, t]
        rate = dict(zip([0, 1, 2, 3, 4, 5, 6, 9, 10], self.p["movement"], strict=True))
        n = (n[..., None, :] @ self.moult)[..., 0, :] if t in (2, 5) else n.copy()
        routes = {2: OFFSHORE.items(), 3: [(a, {b: 1}) for a, b in NORTHWARD]}
        for source, shares in routes.get(t, ()):  # Eq 5.5.3
            moving = n[..., source, :, :] * rate[source] * white[source]
            n[..., source, :, :] -= moving
            for target, share in shares.items():
                n[..., target, :, :] += share * moving
        return n, n * survive

    def deviation(self, year, transect):
        return self.p["deviation"].reshape(-1, 4)[year - 1965, transect - 1]

    def run(self):
        average = self.p["mean_recruits"][:, None, None] * self.recruit_lengths / 2
        each_cell = np.eye(average.size).reshape(-1, *average.shape)
        for t in STEPS:
            each_cell = self.step(each_cell, 1965, t)[1]
        a = each_cell.reshape(average.size, -1).T
        n = np.linalg.solve(np.eye(len(a)) - a, a @ average.ravel()).reshape(average.shape)
        self.numbers, self.catch, self.discards = {}, {}, {}
        for year in YEARS:
            for t in STEPS:
                self.numbers[year, t] = n
                if t == 0:  # Eq 5.5.1
                    epsilon = np.array([self.deviation(year, x.transect) for x in self.regions])
                    n = n + average * np.exp(epsilon)[:, None, None]
                moved, n = self.step(n, year, t)
                self.catch[year, t], self.discards[year, t] = (  # Eqs 5.5.7 and 5.5.8
                    (WEIGHT * moved * share).sum((1, 2)) for share in self.rates[year, t][2:]
                )

    def egg_production(self, year):  # Eq 5.5.12
        return np.array([self.numbers[year, 10][r, 0] @ self.eggs(r, year) for r in REGIONS])

    def legal_biomass(self, year):
        legal = np.array([self.available(r, year, 8) for r in REGIONS])
        return (self.numbers[year, 8] * WEIGHT * legal).sum((1, 2))

    def terms(self):
        """Each term as printed, and the part of it that no parameter changes."""
        p = self.p
        burn_in = [
            sum(self.nominal_fishing(r, y, t) for y in range(1965, 1975) for t in STEPS) / 110
            for r in REGIONS
        ]
        rate, theta = p["movement"][[2, 4, 7, 8]], np.array(list(self.theta.values()))
        ratios = np.log(p["mean_recruits"][9:] / p["mean_recruits"][8] / 0.05)
        penalties = {
            "initial_fishing": np.sum((p["initial_F"] - burn_in) ** 2),
            "movement_rates": np.dot([300, 140, 140, 300], (rate - [0.3, 0.5, 0.5, 0.7]) ** 2),
            "prior": 0.5 * np.sum((p["deviation"] / 0.4) ** 2),
            "deep_abrolhos": 50 * np.sum(ratios**2),
            "efficiency_range": 100 * np.sum((theta - theta.clip(0.5, 3)) ** 2),
            "efficiency_1990": 50 * np.sum(np.minimum(self.theta[1990] - 1, 0) ** 2),
        }
        return {
            "catch": (self.catch_term(), 0),
            "commercial_lengths": self.length_term("commercial_lengths", self.held),
            "survey_lengths": self.length_term("survey_lengths", lambda *_: 1),
            "survey_index": (self.survey_term(), 0),
            "tag_movement": self.tag_term(),
            "puerulus": self.puerulus_term(),
            **{name: (value, 0) for name, value in penalties.items()},
        }

    def catch_term(self):  # Eq 5.5.16, at the best sigma
        total = 0
        for area, rows in self.table("catch").groupby("area"):
            model = [self.catch[x.year, x.step - 1][area - 1] for x in rows.itertuples()]
            error = np.sqrt(model) - np.sqrt(rows["value"])
            sigma = np.sqrt(np.mean(error**2))
            total += np.sum(np.log(sigma) + error**2 / (2 * sigma**2))
        return total

    def length_term(self, name, gap):  # Eqs 5.5.17 to 5.5.21
        total = perfect = 0
        for year, step, area, sex, *counts in self.table(name).itertuples(index=False):
            n = self.numbers[year, step - 1][area - 1, SEXES.index(sex)]
            seen, counts = (
                (gap(area - 1, year, step - 1) * Q_LENGTH * n)[LOWER >= 77],
                np.array(counts),
            )
            some = counts > 0
            total -= counts[some] @ np.log(seen[some] / seen.sum())
            perfect -= counts[some] @ np.log(counts[some] / counts.sum())
        return total, perfect

    def survey_term(self):  # Eqs 5.5.22 and 5.5.23, at the best q and sigma
        total = 0
        for (area, step), rows in self.table("survey_index").groupby(["area", "step"]):
            seen = Q_LENGTH * (LOWER >= 77)
            model = [(self.numbers[y, step - 1][area - 1] * seen).sum() for y in rows["year"]]
            error = np.log(rows["value"] / model)
            total += len(rows) * (np.log(np.std(error)) + 0.5)
        return total

    def tag_term(self):  # Eq 5.5.24, with the spec's 1e-5 for moves that cannot happen
        total = perfect = 0
        keys = ["year", "step", "area", "sex", "steps_at_liberty"]
        for (year, step, area, sex, liberty), rows in self.table("tag_movement").groupby(keys):
            r, s, tagged = area - 1, SEXES.index(sex), np.zeros((11, 2, 46))
            caught = Q_LENGTH * self.held(r, year, step - 1)
            tagged[r, s] = self.numbers[year, step - 1][r, s] * caught
            for time in range(step - 1, step - 1 + liberty):
                tagged = self.step(tagged, year + time // 11, time % 11)[1]
            counts = np.bincount(rows["to_area"] - 1, rows["count"], 11)
            padded = counts + 1e-5 * counts.sum()
            total -= padded @ np.log(tagged.sum((1, 2)) / tagged.sum() + 1e-5)
            perfect -= padded @ np.log(padded / counts.sum())
        return total, perfect

    def puerulus_term(self):  # Eqs 5.5.25 and 5.5.26, at the best alpha
        total = constant = 0
        for transect, rows in self.table("puerulus").groupby("transect"):
            beta, sigma = self.p["puerulus_power"][transect - 1], np.hypot(rows["cv"], 0.2)
            error = np.log(rows["value"]) - self.deviation(rows["year"] + 2, transect) / beta
            error -= np.average(error, weights=sigma**-2)
            total += np.sum(np.log(sigma) + error**2 / (2 * sigma**2))
            constant += np.sum(np.log(sigma))
        return total, constant
