"""Exploitation through a season, from the ratio of legal to undersize animals in logbooks."""

from functools import partial

from ispm.analyses.framework.method import Method
from ispm.analyses.removal._daily import SAMPLES, DailySettings, daily_removal

METHOD = Method(
    "Change in ratio, from daily logbooks",
    {"logbooks": "date, effort, catch and undersize; optionally mean_weight", "samples": SAMPLES},
    DailySettings,
    partial(daily_removal, by_ratio=True),
    optional=1,
)
