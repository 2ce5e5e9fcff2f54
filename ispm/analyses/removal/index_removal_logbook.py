"""Exploitation through a season, from the fall in the catch rate of legal animals in logbooks."""

from functools import partial

from ispm.analyses.framework.method import Method
from ispm.analyses.removal._daily import SAMPLES, DailySettings, daily_removal

METHOD = Method(
    "Index removal, from daily logbooks",
    {"logbooks": "date, effort and catch; optionally mean_weight", "samples": SAMPLES},
    DailySettings,
    partial(daily_removal, by_ratio=False),
    optional=1,
)
