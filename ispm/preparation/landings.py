"""Share each landing among the steps and areas that it could be from."""

from collections.abc import Mapping, Sequence
from itertools import product

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.errors import Message
from ispm.fields.labels import label_key
from ispm.numerics.arrays import Floats, Values
from ispm.preparation.areas import Areas, located
from ispm.preparation.calendar import OTHER_YEARS, TIME, dated, is_outside, monthly
from ispm.preparation.raw import Raw
from ispm.preparation.settings import PrepareSettings

AMOUNTS = ("catch", "effort", "catch_numbers")
_BY_DAYS = "steps by their days in the month"
_WHOLE = "not split"
_TOGETHER = "split by logbooks of the same block and month"
_BY_MONTH = "steps by all logbooks of that month"
_BY_OTHER_YEARS = "steps by that month's logbooks in other years"
_BY_BLOCK_AND_MONTH = "areas by the block's logbooks of that month, in all years"
_BY_BLOCK = "areas by all the block's logbooks"
_MOST_MISSED = 0.1  # Of a usual season's catch.


def _apart(by_time: str, by_place: str) -> str:
    """The name of the rule that finds the shares of steps and of areas apart."""
    return f"split into {', and '.join(filter(None, (by_time, by_place)))}"


RULES_BY_DAYS = [_apart(_BY_DAYS, by_place) for by_place in ("", _BY_BLOCK_AND_MONTH, _BY_BLOCK)]
"""The rules that spread a month's catch over its days."""

RULES_WITHOUT_LOGBOOKS = [_WHOLE, _apart(_BY_DAYS, "")]


def split_landings(
    raw: Raw, logbooks: pd.DataFrame | None, areas: Areas | None, settings: PrepareSettings
) -> pd.DataFrame:
    """A line for each part of each row, with its amounts and the `rule` that split its catch."""
    is_monthly = settings.landings.monthly or "date" not in raw
    times = (monthly if is_monthly else dated)(raw, settings)
    names = [x for x in AMOUNTS if x == "catch" or x in raw]
    amounts = pd.DataFrame({x: raw.read(x, Records.not_negative) for x in names})
    times = raw.without(times, amounts["catch"].reindex(times.index).isna(), "they have no catch")
    lines = located(raw, times, areas)
    share, rule = _shares(lines, logbooks, "catch")
    has_effort = "effort" in names and logbooks is not None and "effort" in logbooks
    effort = _shares(lines, logbooks, "effort")[0] if has_effort else share
    shares = {
        x: np.where(np.isnan(effort), share, effort) if x == "effort" else share for x in names
    }
    parts = {x: amounts[x].reindex(lines.index).fillna(0).to_numpy() * shares[x] for x in names}
    lines = lines.assign(**parts, rule=rule, is_part=sum(shares.values()) > 0)
    reason = "they span areas, with no depth and no logbooks to split them by"
    lines = raw.without(lines, np.isnan(share), reason)
    lines = lines[lines["is_part"]]
    outside = is_outside(lines, settings)
    is_shared = lines.index.isin(lines.index[~outside])
    raw.without_parts(lines.loc[outside & is_shared, names], OTHER_YEARS)
    lines = raw.without(lines, ~is_shared, OTHER_YEARS)
    return lines[~is_outside(lines, settings)].drop(columns=["is_part", "days"])


def totals_at(lines: pd.DataFrame, source: pd.DataFrame, keys: Sequence[str], of: str) -> Floats:
    """For each line, the source's total where it agrees in those of the keys that both have."""
    shared = [key for key in keys if key in lines and key in source]
    if not shared:
        return np.full(len(lines), source[of].sum(), np.float64)
    totals = _alike(source[[*shared, of]]).groupby(shared, sort=False, as_index=False).sum()
    matched = _alike(lines[shared]).merge(totals, on=shared, how="left")
    return matched[of].fillna(0).to_numpy(np.float64)


def _alike(frame: pd.DataFrame) -> pd.DataFrame:
    """The frame with one spelling for each label, which two files may spell differently."""
    for column in (x for x in ("fleet", "area") if x in frame):
        codes, labels = pd.factorize(frame[column])
        keys = np.array([str(label_key(x, column)) for x in labels], object)
        frame = frame.assign(**{column: pd.Series(keys[codes], frame.index, object)})
    return frame


def _shares(lines: pd.DataFrame, logbooks: pd.DataFrame | None, of: str) -> tuple[Floats, Values]:
    """Each line's share of its row, or NaN; and the rule that gave it."""
    share = np.ones(len(lines))
    rule = np.full(len(lines), _WHOLE, object)
    is_split = lines.index.duplicated(keep=False)
    lines = lines[is_split]
    rows = pd.factorize(lines.index)[0]

    def logged(*keys: str) -> Floats:
        if logbooks is None or ("area" in keys and "area" in lines and "area" not in logbooks):
            return np.zeros(len(lines))
        # `late` tells apart the two parts of the month in which the season starts.
        asked, recorded = (x.assign(late=x["calendar_year"] - x["year"]) for x in (lines, logbooks))
        return totals_at(asked, recorded, ["fleet", *keys], of)

    def is_single(columns: Sequence[str]) -> Floats:
        varies = lines[[x for x in columns if x in lines]].groupby(rows).transform("nunique") > 1
        return np.where(varies.any(axis=1), 0.0, 1.0)

    def first_of(rules: Mapping[str, Floats]) -> tuple[Floats, Values]:
        shares = np.full(len(lines), np.nan)
        names = np.full(len(lines), "", object)
        for name, weights in rules.items():
            totals = np.bincount(rows, weights)[rows]
            chosen = np.isnan(shares) & (totals > 0)
            shares[chosen] = weights[chosen] / totals[chosen]
            names[chosen] = name
        return shares, names

    if not is_split.any():
        return share, rule
    when, by_time = first_of(
        {
            "": is_single(TIME),
            _BY_MONTH: logged(*TIME),
            _BY_OTHER_YEARS: logged("month", "step", "late"),
            _BY_DAYS: lines["days"].to_numpy(np.float64),
        }
    )
    where, by_place = first_of(
        {
            "": is_single(["area"]) if "area" in lines else np.ones(len(lines)),
            _BY_BLOCK_AND_MONTH: logged("place", "area", "month"),
            _BY_BLOCK: logged("place", "area"),
        }
    )
    share[is_split], names = first_of({_TOGETHER: logged("place", "area", *TIME), "": when * where})
    rule[is_split] = np.where(names == _TOGETHER, names, list(map(_apart, by_time, by_place)))
    return share, rule


def by_cell(
    lines: pd.DataFrame, amount: str, areas: Areas | None, settings: PrepareSettings
) -> pd.DataFrame:
    """An amount in every cell, with 0 where there is none."""
    years = lines["year"]
    first = years.min()
    last = years.max()
    if settings.year:
        first = settings.year.first
        last = settings.year.last
    axes: dict[str, Values] = {"year": range(first, last + 1), "step": range(len(settings.starts))}
    for column in (x for x in ("fleet", "area") if x in lines):
        axes[column] = areas.labels if areas and column == "area" else lines[column].unique()
    cells = pd.DataFrame(product(*axes.values()), columns=list(axes))
    return cells.assign(**{amount: totals_at(cells, lines, list(axes), amount)})


def cut_short(lines: pd.DataFrame) -> list[Message]:
    """Warnings of a first or last season that lacks months, as in a file of calendar years."""
    lines = lines[lines["catch"] > 0]
    years = lines["year"]
    months = 12 * (lines["calendar_year"] - lines["year"]) + lines["month"]
    warnings = []
    for year, side, sign in ((years.min(), "start late", -1), (years.max(), "end early", 1)):
        beyond = sign * months > (sign * months)[years == year].max()
        missed = lines["catch"][beyond].sum()
        usual = lines["catch"][years != year].sum()
        if missed > _MOST_MISSED * usual:
            warnings.append(
                Message(
                    "season_cut_short",
                    f"The landings of {year} {side}: other seasons take {missed / usual:.0%} of "
                    "their catch in the months that it lacks.",
                    "If the records are cut short, set 'year' to leave it out.",
                )
            )
    return warnings
