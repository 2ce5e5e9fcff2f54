"""Warn where future recruitment may lack the mean or the uncertainty that it is said to have."""

from collections.abc import Iterator

from ispm.advice.operating_model.model import OperatingModel
from ispm.advice.uncertainty.future_deviations import FEWEST_YEARS
from ispm.errors import Message, counted


def recruitment_doubts(om: OperatingModel) -> Iterator[Message]:
    """The warnings of one operating model's recruitment."""
    deviations = [x for x in om.deviations if x.sets_recruits]
    rule = om.period.recruitment
    for x in deviations:
        is_spread = x.is_lagged and x.multiplier and x.multiplier.acts_in_several_years()
        if is_spread or (x.autoregressed and x.autoregressed.is_shared):
            yield Message(
                "recruitment_spread_over_years",
                "each value acts on the recruits of several years, so future recruitment may not "
                "have the mean or the variance of the past.",
                "Write an autoregression as a penalty, or by autoregress() with one rho for each "
                "series of deviations; or set the future's recruits with 'changes'.",
                place=f"parameters.{x.name}",
            )
    years = len(om.recruitment_years(om.axes.history))
    if deviations and rule.years and rule.method in ("resample", "curve") and years < FEWEST_YEARS:
        yield Message(
            "few_recruitment_years",
            f"it covers {counted(years, 'year')}, whose mean, variance and autocorrelation are "
            "taken as known. The risks leave out their uncertainty.",
            f"Give {FEWEST_YEARS} years or more, unless these are meant as a scenario.",
            place=om.plan.place("recruitment.years"),
        )
