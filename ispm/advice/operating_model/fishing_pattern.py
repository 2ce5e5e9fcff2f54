"""The past fishing by which a catch, an effort or an F is shared among steps, fleets and areas."""

from dataclasses import dataclass

import numpy as np

from ispm.advice.operating_model.fishing_controls import BY_CATCH, FishingControl
from ispm.advice.operating_model.trajectories import Trajectories
from ispm.advice.shapes import ByArea, ByCell
from ispm.numerics.arrays import Flags, Floats, ratio

_REOPENING = ("catch", "effort", "F", "harvest_rate", "rule")


@dataclass(frozen=True)
class FishingPattern:
    """The mean landings, rate and effort of the recent years, or of those before a closure.

    Attributes:
        is_closed: By replicate and region, where the recent years had no fishing; None if nowhere.
        years: By replicate, year and region, the years that stand in for them there.
    """

    landed: ByCell
    rate: ByCell
    effort: ByCell
    is_closed: Flags | None = None
    years: Flags | None = None

    def area_weights(self, fleets: list[int]) -> ByArea:
        """The areas' weights in a mean F: some fleets' catch, or their rate if they land none."""
        catch, rate = (x[:, :, fleets].sum(axis=(1, 2)) for x in (self.landed, self.rate))
        return np.asarray(np.where(catch.any(axis=1, keepdims=True), catch, rate))


def pattern_of(
    control: FishingControl, recent: FishingPattern, trajectories: Trajectories
) -> FishingPattern:
    """The recent pattern, or where none of a control's fleets fished then, the last that they had.

    That is of their last `recent_years` years of fishing. But a rule that reopens only some of its
    zones fishes those as in all past years.
    """
    regions = control.regions
    entry = "landed" if control.kind in BY_CATCH else "rate"

    def total(cells: Floats) -> Floats:
        return regions.total(cells[..., control.fleets, :].sum(axis=(-3, -2)))

    is_closed = total(getattr(recent, entry)) <= 0
    if control.kind not in _REOPENING or not is_closed.any():
        return recent
    om = trajectories.om
    records = trajectories.between(0)
    past = {name: om.accounts.read(name, records) for name in ("landed", "rate")}
    past["effort"] = om.accounts.effort(records)
    is_fished = total(past[entry]) > 0
    is_last = is_fished[:, ::-1].cumsum(axis=1)[:, ::-1] <= om.plan.settings.recent_years
    if control.kind == "rule":
        is_last |= np.reshape(~is_closed.all(axis=1), (-1, 1, 1))
    years = is_fished & is_last & is_closed[:, None]
    weights = regions.spread(ratio(years.astype(float), years.sum(axis=1, keepdims=True)))
    is_reopened = regions.spread(is_closed.astype(float))[:, None, None] > 0
    means = {
        name: np.where(is_reopened, np.einsum("rysfa,rya->rsfa", x, weights), getattr(recent, name))
        for name, x in past.items()
    }
    return FishingPattern(**means, is_closed=is_closed, years=years)
