"""Blocks and depths as areas."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from ispm.analyses.framework.records import Records
from ispm.errors import listing
from ispm.fields.labels import Label, label_key
from ispm.preparation.raw import Raw

_LIMITS = {"min_depth": -np.inf, "max_depth": np.inf}


class Areas:
    """The table of areas. A `place` is the labels, such as a block, that records share with it."""

    def __init__(self, raw: Raw, records: Sequence[Raw]) -> None:
        self.name = raw.name
        others = [x for x in raw.records.sheet.columns if x not in ("area", *_LIMITS)]
        self.keys = [x for x in others if any(x in table for table in records)] or others
        for column in self.keys:
            raw.records.labels(column)  # It refuses a blank.
        rows = pd.DataFrame({"place": raw.keys(self.keys), "area": raw.records.labels("area")})
        for column, limit in _LIMITS.items():
            rows[column] = (
                raw.read(column, Records.numbers).fillna(limit) if column in raw else limit
            )
        upside_down = rows.index[rows["min_depth"] >= rows["max_depth"]]
        raw.refuse(upside_down, "max_depth", "it must be above min_depth.", "Correct one of them.")
        ordered = rows.sort_values("min_depth", kind="stable")
        overlaps = ordered["min_depth"] < ordered.groupby("place")["max_depth"].shift()
        raw.refuse(
            ordered.index[overlaps],
            None,
            f"another row has its {listing([*self.keys, 'depths'])}.",
            "Give each to one area.",
            code="conflict",
        )
        self.labels: list[Label] = list(dict.fromkeys(rows["area"]))
        self._rows = rows

    def possible(self, raw: Raw, frame: pd.DataFrame) -> pd.DataFrame:
        """The frame with a line for each `area` that a row could be in."""
        if "area" in raw and not all(column in raw for column in self.keys or ["depth"]):
            return self._named(raw, frame)
        frame = raw.complete(frame.assign(place=raw.keys(self.keys)), "place", listing(self.keys))
        for place in set(frame["place"].unique()) - set(self._rows["place"]):
            rows = frame.index[frame["place"] == place].tolist()
            raw.records.left_out.update(dict.fromkeys(rows, f"{place} is not in {self.name}"))
        frame = frame[frame["place"].isin(self._rows["place"])]
        depth = raw.read("depth", Records.not_negative) if "depth" in raw else np.nan
        lines = frame.assign(depth=pd.Series(depth, raw.index).reindex(frame.index).to_numpy())
        lines = lines.reset_index().merge(self._rows, on="place").set_index("row")
        # A depth of 0 is in the range that starts at 0.
        is_above = (lines["depth"] <= lines["min_depth"]) & (lines["min_depth"] > 0)
        lines = lines[~(is_above | (lines["depth"] > lines["max_depth"]))]
        raw.without(
            frame, ~frame.index.isin(lines.index), f"no area of {self.name} has their depth"
        )
        lines = lines[[*frame.columns, "area"]].reset_index().drop_duplicates().set_index("row")
        return lines if self.keys else lines.drop(columns="place")

    def _named(self, raw: Raw, frame: pd.DataFrame) -> pd.DataFrame:
        known = {f"area {label_key(label, 'area')}": label for label in self.labels}
        areas = raw.keys(["area"]).map(pd.Series(known, dtype=object)).reindex(frame.index)
        frame = frame.assign(area=areas.to_numpy())
        return raw.without(frame, frame["area"].isna(), f"their area is not in {self.name}")


def located(raw: Raw, frame: pd.DataFrame, areas: Areas | None) -> pd.DataFrame:
    """The frame with the fleet and the possible areas of each row, where there are such."""
    for column in ("fleet", *(["area"] if areas is None else [])):
        if column in raw:
            labels = raw.read(column).reindex(frame.index).to_numpy()
            frame = raw.complete(frame.assign(**{column: labels}), column)
    return frame if areas is None else areas.possible(raw, frame)


def in_one_area(raw: Raw, frame: pd.DataFrame, areas: Areas | None) -> pd.DataFrame:
    """The located frame, without the rows that could be in several areas."""
    lines = located(raw, frame, areas)
    reason = "they have no depth, which their area depends on"
    return raw.without(lines, lines.index.duplicated(keep=False), reason)
