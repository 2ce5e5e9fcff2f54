"""A SIMULATED tagging study along a coast, animal by animal. It uses nothing from ispm.

Odd areas are shallow and even ones deep. Animals go offshore in step 7, and north in step 1.
"""

import numpy as np
import pandas as pd

from tests.analyses.tag_simulations import shedding

STARTS = ["01-15", "03-01", "05-01", "07-01", "09-15", "11-15", "12-15"]
MONTHS = np.array([1, 2, 2, 3, 2, 1, 1])
Q = 1e-6 * np.array([1.1, 1.6, 1.2, 0.7, 0.5, 0.9, 1.4])
GROWTH = {"female": (1.5, 0.15, 78, 7), "male": (1.6, 0.3, 88, 9)}
PEAKS = {"shallow": (0.6, 77.0, 7.6), "deep": (0.8, 74.0, 8.3)}
M, RETENTION, LOSS, REPORTING, SIGMA, HIGH_GRADING, BIOMASS = (
    0.15,
    0.94,
    0.006,
    0.48,
    2.0,
    0.2,
    2500,
)


def routes(areas):
    offshore = [(7, a, a + 1, "shallow") for a in range(1, areas, 2)]
    north = [(1, a, a + 2, "deep") for a in range(2, areas - 1, 2)]
    return pd.DataFrame(offshore + north, columns=["step", "area", "to_area", "depth"])


def study(n, areas, years, seed=1):
    """The tables of `tag_ibm`, in order, and the true harvest rate by year and area."""
    random, times = np.random.default_rng(seed), 7 * years
    days = np.array([f"{2014 + t // 7}-{STARTS[t % 7]}" for t in range(times + 1)], "datetime64[D]")
    effort = random.integers(30_000, 90_000, (times, areas))
    observed = effort // random.integers(4, 12, effort.shape)
    fishing = np.tile(Q, years)[:, None] * effort
    start = days[0] + random.integers(0, (days[-4] - days[0]).astype(int), n)
    sex, area = random.choice(list(GROWTH), n), random.integers(1, areas + 1, n)
    size = random.uniform(55, 105, n).round(1)
    tags = pd.DataFrame(
        {
            "sex": sex,
            "release_date": start.astype(str),
            "release_area": area,
            "release_length": size,
        }
    )
    top, least, middle, scale = np.array([GROWTH[x] for x in sex]).T
    paths = [size]
    for _ in range(12 * years + 1):
        paths.append(paths[-1] + least + (top - least) / (1 + np.exp((paths[-1] - middle) / scale)))
    clock = np.append(0, np.cumsum(np.tile(MONTHS, years)))
    born = np.interp(start.astype(float), days.astype(float), clock)

    def length_at(month, who):
        whole, part = np.divmod(np.maximum(month - born[who], 0), 1)
        early, late = (table[whole.astype(int) + k, who] for k in (0, 1))
        return early + part * (late - early)

    def migrate(t, month, free):
        was = area.copy()
        for route in routes(areas).query(f"step == {t % 7 + 1}").itertuples():
            peak, length, sd = PEAKS[route.depth]
            who = np.flatnonzero(free & (was == route.area))
            share = peak / 2 * np.exp(-((length_at(month, who) - length) ** 2) / (2 * sd**2))
            area[who[random.random(len(who)) < share]] = route.to_area

    table, alive, found = np.array(paths), random.random(n) < RETENTION, []
    for t in range(times):
        migrate(t, clock[t], alive & (start <= days[t]))
        who = np.flatnonzero(alive & (start < days[t + 1]))
        span = (days[t + 1] - days[t]).astype(int)
        entry = np.maximum((start[who] - days[t]).astype(int), 0) / span
        capture = entry + random.exponential(1 / fishing[t, area[who] - 1])
        loss = entry + random.exponential(1 / ((M / 12 + LOSS) * MONTHS[t % 7]), len(who))
        alive[who] = np.minimum(capture, loss) >= 1
        watched = random.random(len(who)) < (observed[t] / effort[t])[area[who] - 1]
        told = (capture < np.minimum(loss, 1)) & (watched | (random.random(len(who)) < REPORTING))
        who, day = who[told], (capture[told] * span).astype(int)
        length = length_at(clock[t] + day / span * MONTHS[t % 7], who)
        details = {
            "recapture_date": (days[t] + day).astype(str),
            "recapture_area": pd.array(area[who], "Int64"),
            "recapture_length": random.normal(length, SIGMA).round(1),
            "observed": pd.array(1 * watched[told], "Int64"),
        }
        found.append(pd.DataFrame(details, who))
        migrate(t, clock[t + 1], alive & (start < days[t + 1]))
    landed = (1 - HIGH_GRADING) * fishing.reshape(years, 7, areas)
    annual = landed.sum(axis=1)
    harvest = annual / (annual + M) * (1 - np.exp(-annual - M))
    cells = pd.MultiIndex.from_product(
        [2014 + np.arange(years), range(1, 8), range(1, areas + 1)], names=["year", "step", "area"]
    )
    columns = {
        "effort": effort.ravel(),
        "observed_effort": observed.ravel(),
        "catch": (BIOMASS * landed * (harvest / annual)[:, None]).ravel().round(2),
        "high_grading": HIGH_GRADING,
    }
    tables = {
        "tags": tags.join(pd.concat(found)),
        "effort": pd.DataFrame(columns, cells).reset_index(),
        "steps": pd.DataFrame(
            {"step": range(1, 8), "start_month_day": STARTS, "duration": MONTHS / 12}
        ),
        "trials": shedding(1000, RETENTION, LOSS),
        "routes": routes(areas),
    }
    return tables, harvest
