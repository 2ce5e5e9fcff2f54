"""Say in words what reference points rest on, and what they are."""

from collections.abc import Iterator, Mapping
from typing import Any

import pandas as pd

from ispm.advice.operating_model.stock_status import status_name
from ispm.advice.operating_model.units import amount, catch_unit
from ispm.advice.reference_points.baseline import Baseline, shown_as
from ispm.advice.reference_points.equilibrium import Equilibria
from ispm.advice.simulation.recruitment_statement import initial_difference
from ispm.advice.simulation.wording import years_of
from ispm.errors import listing
from ispm.spec.population.outputs import ALL


def premises(baseline: Baseline) -> Iterator[str]:
    """The recruitment, fishing and other inputs that are assumed, and the rule of any limit."""
    om = baseline.om
    changes = listing(dict.fromkeys(x.key for x in om.scope.changes if x.mean_of is None))
    means: dict[str, dict[str, None]] = {}
    for change in om.scope.changes:
        if change.mean_of is not None and change not in om.scope.already_constant:
            name = "the fleets' curves" if change.key == "averaging_years.fleets" else None
            name = name or change.key.removeprefix("averaging_years.")
            means.setdefault(years_of(om, change.mean_of), {})[name] = None
    averaged = "; ".join(f"{listing(names)} over {years}" for years, names in means.items())
    year = om.year(om.axes.history)
    yield (
        f"Recruitment {_recruitment(baseline)}. {_fishing(baseline)} "
        + (f"These are averaged: {averaged}. " if averaged else "")
        + f"Other inputs are those of {year}{f', under {changes}' if changes else ''}."
    )
    if isinstance(baseline, Equilibria):
        yield f"Shares of the unfished, and the eggs per recruit, are of {status_name(om)}."
    yield from _rule(baseline)


def _recruitment(baseline: Baseline) -> str:
    recruits = baseline.recruits
    years = years_of(baseline.om, recruits.years)
    if (formula := baseline.plan.settings.recruits) is not None:
        return f"is constant, at {formula}"
    if isinstance(baseline, Equilibria) and baseline.has_curve:
        return f"follows the stock-recruit curve, with its inputs at their means for {years}"
    om = baseline.om
    if not recruits.is_constant and any(x.reads_stock for x in om.recruits):
        return (
            f"follows the stock-recruit curve, with any deviations at their mean effect of {years}"
        )
    mean = float(sum(x[0].sum() for x in baseline.mean_recruits))
    text = f"the arithmetic mean of {years}, {amount(mean)} a year"
    if isinstance(baseline, Equilibria) or recruits.is_constant:
        return f"is {text}{initial_difference(baseline.conditioned, om, mean)}"
    return f"follows the model, with any deviations at the value that gives {text}"


def _fishing(baseline: Baseline) -> str:
    om = baseline.om
    settings = baseline.plan.settings
    fleets = om.accounts.fleets
    years = years_of(om, baseline.fishing_years)
    scaled = listing(fleets[k] for k in baseline.scaled)
    source = " by the plan's fishing_pattern" if settings.fishing_pattern else ""
    if baseline.was_closed:
        text = f"There was no fishing by {scaled} in {years}, so it has the pattern of all years"
    else:
        text = f"Fishing by {scaled} is scaled in the pattern of {years}"
    by_rate = [
        k for k in range(len(fleets)) if k not in (*baseline.scaled, *baseline.held_at_catch)
    ]
    held = [
        f"that by {listing(fleets[k] for k in positions)} stays at its {what} of "
        + (years if baseline.was_closed else "those years")
        for what, positions in (("rate", by_rate), ("catch", baseline.held_at_catch))
        if positions
    ]
    text += source + (f", while {' and '.join(held)}." if held else ".")
    if idle := [fleets[k] for k in baseline.scaled if not baseline.drivers[0, :, k].any()]:
        text += f" There was none by {listing(idle)} then, so it stays at 0."
    if settings.closed_at_equilibrium:
        text += f" At equilibrium there is none where {settings.closed_at_equilibrium}."
    return text


def _rule(baseline: Baseline) -> Iterator[str]:
    settings = baseline.plan.settings
    rule = settings.overfishing_limit
    if rule is None:
        return
    if rule.biomass_years is None:
        proxies = f"Fmsy and Bmsy are those of spr_{100 * settings.share[0]:g}"
    else:
        years = "-".join(dict.fromkeys(map(str, rule.biomass_years)))
        proxies = (
            f"Fmsy is {rule.gamma:g} times {rule.natural_mortality}, and Bmsy is the mean "
            f"{status_name(baseline.om)} of {years}"
        )
    yield (
        f"The overfishing limit is of Tier {rule.tier}, with alpha {rule.alpha:g} and beta "
        f"{rule.beta:g}: {proxies}. The limit is the {baseline.limit_quantity} at ofl."
    )
    if (acceptable := settings.acceptable_catch) is not None and acceptable.p_star is not None:
        sources = ["the limit's standard error"] if baseline.count > 1 else []
        sources += [f"an extra log sd of {acceptable.extra_sd:g}"] if acceptable.extra_sd else []
        yield (
            f"The acceptable biological catch is by a P* of {acceptable.p_star:g}, under a "
            f"lognormal distribution with {' and '.join(sources)}."
        )


def leading_quantities(baseline: Baseline) -> list[str]:
    """The quantities that the console and the page give for each point."""
    stock = shown_as(baseline.om.status_output.name)
    names = ["F", stock, "indicator", "relative_to_target", "catch", "profit", "dead_catch"]
    return list(dict.fromkeys([*names, baseline.limit_quantity or "dead_catch"]))


def _with_error(row: Mapping[Any, Any]) -> str:
    return f"{row['estimate']:.5g}" + (f" (se {row['se']:.3g})" if row["se"] > 0 else "")


def headlines(baseline: Baseline, points: pd.DataFrame, by_fleet: pd.DataFrame) -> Iterator[str]:
    """The whole stock at each point. Only the unfished leaves out its zeros."""
    om = baseline.om
    year = om.year(om.axes.history)
    whole = points[points["area"] == ALL]
    shown = whole[whole["quantity"].isin([*leading_quantities(baseline), "buffer"])]
    for point, rows in shown.groupby("point", sort=False):
        parts = [
            f"{x['quantity']} {_with_error(x)}"
            for x in rows.to_dict("records")
            if x["estimate"] or point != "unfished"
        ]
        if point == "msy" and len(baseline.scaled) < len(om.accounts.fleets):
            catches = by_fleet.query("point == 'msy' and quantity == 'catch' and area == @ALL")
            parts += [f"catch of {x['fleet']} {_with_error(x)}" for x in catches.to_dict("records")]
        yield f"{point}: {', '.join(parts)}; for {year}."
    if (quantity := baseline.limit_quantity) is None:
        return
    estimates = whole.set_index(["point", "quantity"])["estimate"].to_dict()
    catches_in_words = [
        f"{name} {amount(estimates[point, quantity])} {catch_unit(om)}".rstrip()
        for point, name in (("ofl", "overfishing limit"), ("abc", "acceptable biological catch"))
        if (point, quantity) in estimates
    ]
    yield (
        f"For {year}: {'; '.join(catches_in_words)}. Fished at the limit, {status_name(om)} would "
        f"be {estimates['ofl', 'relative_to_target']:.3f} of Bmsy."
    )
