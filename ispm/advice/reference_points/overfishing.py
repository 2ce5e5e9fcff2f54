"""The overfishing limit by the sloping control rule, and the acceptable biological catch.

The rule is that of Tiers 3 and 4 for crab in the Bering Sea and Aleutian Islands. With B next
year's stock over Bmsy, F = Fmsy * min(1, (B - alpha) / (1 - alpha)); or 0 if B is at or under beta
even with none. B depends on F, so the two are solved together.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import ndtri

from ispm.advice.plan.reference_schema import AcceptableCatch, Overfishing
from ispm.advice.reference_points.baseline import (
    INDICATOR,
    STEP,
    Baseline,
    PointValues,
    ReferencePoint,
    shown_as,
)
from ispm.advice.reference_points.solve import root
from ispm.numerics.arrays import Floats, ratio


def tier_3_proxy(baseline: Baseline, target: PointValues | None) -> PointValues:
    """Fmsy and Bmsy: those of the whole stock's equilibrium at the first share."""
    if target is None:
        raise baseline.plan.error(
            "overfishing_limit",
            "no F gives the share of unfished that it rests on.",
            "Raise 'share' or 'max_F', or scale more 'fleets'.",
        )
    return _proxy(baseline, target["relative_effort"][:, -1:], target[INDICATOR])


def tier_4_proxy(baseline: Baseline, rule: Overfishing) -> PointValues:
    """Fmsy as gamma times M, in the recent pattern, and Bmsy as the mean stock of some years."""
    assert baseline.natural_mortality is not None
    stock = baseline.history()[:, baseline.biomass_years].mean(axis=1)
    rate = rule.gamma * baseline.run_next_year(0.0, baseline.count)[baseline.natural_mortality]
    for key, value in (("natural_mortality", rate[0]), ("biomass_years", stock[0, -1])):
        if not 0 < value < np.inf:
            raise baseline.plan.error(
                f"overfishing_limit.{key}", f"it gives {value:.4g}, which should be above 0."
            )
    return _proxy(baseline, (rate / baseline.recent_rate[:, -1])[:, None], stock)


def _proxy(baseline: Baseline, f_multiplier: Floats, stock: Floats) -> PointValues:
    """Fmsy as the rule applies it, which is with nothing closed, and Bmsy."""
    by_fleet = {
        ("F", name): baseline.fishing(baseline.drivers, k)
        * (f_multiplier if k in baseline.scaled else 1.0)
        for k, name in enumerate(baseline.om.accounts.fleets)
        if k not in baseline.held_at_catch
    }
    values: PointValues = {
        "F": f_multiplier * baseline.recent_rate,
        "relative_effort": f_multiplier * np.ones_like(stock),
        INDICATOR: stock,
    }
    values |= by_fleet.items()
    return values


def limit_points(
    baseline: Baseline, rule: Overfishing, proxy: PointValues
) -> Iterator[ReferencePoint]:
    """The points `msy_proxy` and `ofl`, and `abc` if the plan asks for it, of the whole stock."""
    whole = [len(baseline.regions) - 1]
    quantity = baseline.limit_quantity
    assert quantity is not None
    yield ReferencePoint("msy_proxy", proxy, whole)
    limit = _at_limit(baseline, rule, proxy)
    yield ReferencePoint("ofl", limit, whole)
    if (acceptable := baseline.plan.settings.acceptable_catch) is not None:
        buffer = _buffer(acceptable, limit[quantity][:, -1])
        values: PointValues = {
            quantity: (1 - buffer) * limit[quantity],
            "buffer": np.full_like(limit[quantity], buffer),
        }
        yield ReferencePoint("abc", values, whole)


def _at_limit(baseline: Baseline, rule: Overfishing, proxy: PointValues) -> PointValues:
    """Next year's values, under the F that the rule allows."""
    om = baseline.om
    at_msy = proxy["relative_effort"]

    def next_year(f_multiplier: float, n_perturbations: int) -> PointValues:
        read = baseline.run_next_year(f_multiplier, n_perturbations).__getitem__
        stock = baseline.status.indicator(baseline.blocks[0], read)
        values: PointValues = {
            "F": baseline.fishing(baseline.rates(f_multiplier, n_perturbations)),
            "relative_effort": np.full_like(stock, f_multiplier),
            INDICATOR: stock,
            "relative_to_target": ratio(stock, proxy[INDICATOR][:n_perturbations], np.nan),
            **baseline.fleet_values(om.accounts, read),
        }
        outputs = baseline.output_values(om.timely_outputs, read)
        if not baseline.status.settings.areas:
            outputs.pop(shown_as(baseline.status.quantity), None)
        return values | {key: x for key, x in outputs.items() if key not in values}

    def residual(f_multiplier: float, n_perturbations: int) -> tuple[Floats, PointValues]:
        values = next_year(f_multiplier, n_perturbations)
        allowed = np.clip((values["relative_to_target"] - rule.alpha) / (1 - rule.alpha), 0, 1)
        return at_msy[:n_perturbations] * allowed - f_multiplier, values

    unfished = next_year(0.0, 1)["relative_to_target"][0, -1]
    if not np.isfinite(unfished):
        raise baseline.plan.error(
            "overfishing_limit",
            f"{baseline.status.quantity} is not a number in {om.year(om.axes.history)}.",
            "Check the plan's formulas, and the model's inputs for that year.",
        )
    if unfished <= max(rule.beta, rule.alpha):
        return next_year(0.0, baseline.count)
    return root(residual, baseline.count, -1, 0.0, 1.01 * at_msy[0, -1])


def _buffer(rule: AcceptableCatch, limit: Floats) -> float:
    """The share of the limit that is held back.

    Under P*, the true limit is lognormal with its median at the estimate, and is below the
    acceptable catch with probability P*.
    """
    if rule.p_star is None:
        return rule.buffer or 0.0
    cv = np.linalg.norm(limit[1:] - limit[0]) / STEP / limit[0] if limit[0] > 0 else 0.0
    return float(1 - np.exp(ndtri(rule.p_star) * np.sqrt(np.log1p(cv**2) + rule.extra_sd**2)))
