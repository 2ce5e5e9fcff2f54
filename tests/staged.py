"""A crab stock with maturity, shell condition and sex change, and its twin in plain NumPy."""

import numpy as np
from scipy import optimize, stats

from tests.support import table, write_spec

YEARS = list(range(2001, 2009))
EDGES = np.arange(30.0, 151, 10)
MID = EDGES[:-1] + 5
LAST_FEMALE = 7
CATCH = np.array([900, 1500, 0, 2500, 1200, 800, 2000, 1000.0])
SUMMER = np.linspace(0.3, 0.6, len(YEARS))
DURATIONS = np.column_stack([SUMMER, 0 * SUMMER, 1 - SUMMER + 9e-7 * (-1.0) ** np.arange(8)])

SPEC = """
format = 1

[axes]
year = { first = 2001, last = 2008 }
step = ["summer", "season", "winter"]
era = { of = "year", starts = [2001, 2005] }
sex = ["female", "male"]
maturity = { labels = ["immature", "mature"], stock = true }
shell = { labels = ["new", "old", "very_old"], stock = true }
length = { first = 30, width = 10, bins = 12, last_bin = { female = 100 } }

[tables]
catch = "catch.csv"
duration = "duration.csv"

[parameters]
R = { start = 1e4, scale = "log" }
increment = { by = ["era"], start = "where(era == 2001, 12, 16)" }
female_F = { start = 0.3 }

[quantities]
recruits = "R"
M = "where(maturity == 'mature', 0.01, 0.2)"
growth = "growth_matrix(increment * where(sex == 'male', 1, 0.8), sd = 6)"
selectivity = "(length.lower >= 60) * logistic(length.mid, 80, 100)"
weight = "(length.mid / 100) ^ 3"

[[events]]
name = "deaths"
kind = "mortality"

[[events]]
name = "moult"
kind = "growth"
steps = ["winter"]
moult = "0.8 * (maturity == 'immature')"
moulted = [
  { axis = "maturity", from = "immature", to = "mature", share = "logistic(length.mid, 90, 120)" },
  { axis = "shell", from = "old", to = "new" },
  { axis = "shell", from = "very_old", to = "new" },
]
not_moulted = [
  { axis = "shell", from = "new", to = "old" },
  { axis = "shell", from = "old", to = "very_old" },
]

[[events]]
name = "sex_change"
kind = "transition"
steps = ["winter"]
axis = "sex"
from = "male"
to = "female"
share = "0.05 * (maturity == 'mature')"

[[events]]
name = "settling"
kind = "recruitment"
steps = ["winter"]
length_share = "normal_lengths(50, 25)"
state = { maturity = "immature", shell = "new" }

[fleets.pots]
driven_by = "catch"
steps = ["season"]
relative_F = "where(sex == 'female', female_F, 1)"
retention = "length.lower >= 80"
discard_mortality = 0.2
closed = [2003]

[initial]
fleets.pots = { driven_by = "F", driver = 0.02 }

[observations.cpue]
kind = "index"
data = "cpue.csv"
sd = 0.2
catchability = 1e-3

[outputs]
stock = { value = "before(deaths)", step = "summer", by = ["maturity", "shell", "sex", "length"] }
mature_biomass = { value = "before(deaths) * weight * (maturity == 'mature')", step = "summer" }
catch = {}
F = {}
numbers_start = {}
numbers_end = {}
recruits = {}
deaths = {}
catch_numbers = {}
"""

WEIGHT = (MID / 100) ** 3
KEPT = EDGES[:-1] >= 80


def write_staged(folder):
    """Its index is a placeholder."""
    return write_spec(
        folder,
        SPEC,
        catch=table(CATCH, year=YEARS),
        duration=table(DURATIONS, year=YEARS, step=["summer", "season", "winter"]),
        cpue=table(np.linspace(30, 25, len(YEARS)), year=YEARS),
    )


def logistic(l50, l95):
    return 1 / (1 + 19.0 ** ((l50 - MID) / (l95 - l50)))


def capture(female_f=0.3):
    """The rate of capture per unit of F, by sex and length."""
    return np.array([[female_f], [1]]) * (EDGES[:-1] >= 60) * logistic(80, 100)


def in_last_bin(females):
    females = females.copy()
    females[..., LAST_FEMALE] = females[..., LAST_FEMALE:].sum(-1)
    females[..., LAST_FEMALE + 1 :] = 0
    return females


def growth(increment):
    """The matrix of those that moult, by sex."""
    reach = EDGES[1:-1] - MID[:, None]
    below = [np.where(reach > 0, stats.norm.cdf(reach, x * increment, 6), 0) for x in (0.8, 1)]
    female, male = np.diff(below, prepend=0, append=1)
    return np.array([in_last_bin(female), male])


class Twin:
    """One year of the stock, which is held by maturity, shell, sex and length."""

    def __init__(self, year, female_f=0.3):
        self.durations = DURATIONS[year]
        self.growth = growth(12 if year < 4 else 16)
        self.capture = capture(female_f)
        lengths = np.diff(stats.norm.cdf(EDGES[1:-1], 50, 25), prepend=0, append=1)
        self.recruits = 5000 * np.array([in_last_bin(lengths), lengths])

    def __call__(self, numbers, f):
        """The stock a year later, and the weight landed."""
        natural = np.array([0.2, 0.01]).reshape(2, 1, 1, 1)
        numbers = numbers * np.exp(-natural * self.durations[0])
        dying = 1 - np.exp(-f * self.capture * np.where(KEPT, 1, 0.2))
        landed = (numbers * dying * KEPT * WEIGHT).sum()
        immature, mature = numbers * (1 - dying) * np.exp(-natural * self.durations[2])
        grown = np.einsum("si,sij->sj", 0.8 * immature.sum(0), self.growth)
        end = np.zeros_like(numbers)
        end[:, 0] = grown * (1 - logistic(90, 120)), grown * logistic(90, 120)
        for state, resting in enumerate([0.2 * immature, mature]):
            end[state, 1:] = resting[0], resting[1] + resting[2]
        end[1, :, 0] += in_last_bin(0.05 * end[1, :, 1])
        end[1, :, 1] *= 0.95
        end[0, 0] += self.recruits
        return end, landed

    def steady(self, f):
        """The stock after 4,000 years from empty, which is enough at the lowest M."""
        numbers = np.zeros((2, 3, 2, len(MID)))
        for _ in range(4000):
            numbers = self(numbers, f)[0]
        return numbers


def twin_history():
    """The stock at the start of each year and the next, and each year's F."""
    stocks, rates = [Twin(0).steady(0.02)], []
    for k, catch in enumerate(CATCH):
        year = Twin(k)
        rates.append(
            optimize.brentq(lambda f, y=year, c=catch: y(stocks[-1], f)[1] - c, 0, 5, xtol=1e-15)
        )
        stocks.append(year(stocks[-1], rates[-1])[0])
    return np.array(stocks), np.array(rates)
