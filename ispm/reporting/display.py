"""The label and display unit of each output, fleet and data set."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ispm.charts import Display, capitalised
from ispm.runs.labels import floats
from ispm.runs.result import Fit
from ispm.runs.study import Study
from ispm.spec.document.display_keys import display_settings, fleet_unit
from ispm.spec.document.units import MULTIPLES, conversion, split_multiple

_ACRONYMS = ("cpue", "mmb", "msy", "spr", "ssb")
_USUAL_LABELS = {"F": "Fishing mortality", "catch_taken": "Catch"}
_CATCHES = ("catch", "catch_taken", "catch_requested", "catch_limit")
_FEWEST_TONNES = 10
_MOST_PLAIN = 1e6


@dataclass(frozen=True)
class Displays:
    """How a model's results are shown: as its spec says, or else by their names and sizes.

    Attributes:
        settings: What the spec says, from `display_settings`.
        outputs: Those of the fit, so that its studies show each in the same unit.
    """

    settings: Mapping[str, Any] = field(default_factory=dict)
    outputs: Mapping[str, Display] = field(default_factory=dict)

    @property
    def headline(self) -> str | None:
        """The status output that the spec declares, which comes first."""
        status: str | None = self.settings.get("roles", {}).get("status")
        return status

    def output(self, name: str, model_unit: Any = None, values: ArrayLike = ()) -> Display:
        """The display of an output, or of any quantity in a study's tables.

        Args:
            model_unit: That of the values; by default, that of the fit's output.
            values: They choose the unit, unless the spec or the fit has done so.
        """
        known = self.outputs.get(name)
        unit = model_unit if isinstance(model_unit, str) else ""  # A table's blank is NaN.
        if known and (model_unit is None or unit == known.model_unit):
            return known
        declared = self._declared("outputs", name)
        label = declared.get("label") or default_label(name)
        if name in _CATCHES and "display_unit" not in declared:
            return self.catch(unit, values, label)
        # A factor is for the fit's own unit, which a run of another model may not have.
        return _display(label, unit, {} if known else declared, values)

    def of_rows(self, name: str, rows: pd.DataFrame, column: str = "estimate") -> Display:
        """The display of the output that these rows of a table hold."""
        return self.output(name, rows["unit"].iloc[0] if "unit" in rows else None, rows[column])

    def fleet(self, name: str) -> Display:
        """A fleet's label, with the display unit of its catch."""
        declared = self._declared("fleets", name)
        catch_unit = self.settings.get("roles", {}).get("catch_unit")
        unit = fleet_unit(declared.get("catch_in", ""), catch_unit)
        return _display(declared.get("label") or default_label(name), unit, declared, ())

    def data_set(self, name: str, values: ArrayLike = (), fleet: str | None = None) -> Display:
        """The display of a data set. A catch of one `fleet` follows that fleet's."""
        declared = self._declared("observations", name)
        label = declared.get("label") or default_label(name)
        unit = declared.get("unit", "")
        if fleet and declared.get("kind") == "catch" and "display_unit" not in declared:
            of_fleet = self.fleet(fleet)
            if unit and of_fleet.model_unit == unit != of_fleet.unit:
                return replace(of_fleet, label=label)
        return _display(label, unit, declared, values)

    def catch(self, model_unit: str, values: ArrayLike = (), label: str = "Catch") -> Display:
        """The display of an amount of catch: that of the fleets, if those that have one agree."""
        fleets = self.settings.get("fleets", {})
        stated = [self.fleet(name) for name, x in fleets.items() if "display_unit" in x]
        units = {(x.unit, x.factor) for x in stated if x.model_unit in (model_unit, "")}
        if len(units) == 1:
            return Display(label, *units.pop(), model_unit)
        if (known := self.outputs.get("catch")) and known.model_unit == model_unit:
            return replace(known, label=label)
        return _display(label, model_unit, {}, values)

    def _declared(self, section: str, name: str) -> Mapping[str, Any]:
        declared: Mapping[str, Any] = self.settings.get(section, {}).get(name, {})
        return declared


def displays_of(result: Fit | Study) -> Displays:
    """The displays of a fit; or those that a study kept of its fit, if it is not at hand."""
    if isinstance(result, Study):
        return Displays(result.summary.get("display", {}))  # The first release saved none.
    displays = Displays(display_settings(result.document.tree))
    outputs = {
        str(name): displays.output(str(name), rows["unit"].iloc[0], floats(rows["estimate"]))
        for name, rows in result.series.groupby("quantity", sort=False)
    }
    return replace(displays, outputs=outputs)


def default_label(name: str) -> str:
    """A name as words: "legal_biomass" is "Legal biomass"."""
    words = [x.upper() if x in _ACRONYMS else x for x in name.split("_") if x]
    return _USUAL_LABELS.get(name) or capitalised(" ".join(words)) or name


def _display(label: str, unit: str, declared: Mapping[str, Any], values: ArrayLike) -> Display:
    if to := declared.get("display_unit"):
        factor = conversion(unit, to) or declared.get("display_factor")
        if factor:
            return Display(label, to, factor, unit)
    sizes = np.abs(np.asarray(values, float))
    return Display(label, *_readable(unit, sizes[np.isfinite(sizes)].max(initial=0)), unit)


def _readable(unit: str, largest: float) -> tuple[str, float]:
    """A unit in which values up to `largest` have few digits, and the factor that gives them."""
    multiple, base = split_multiple(unit)
    if base in ("g", "kg") and (factor := conversion(unit, "t") or 0) * largest >= _FEWEST_TONNES:
        return "t", factor
    words = [word for word, size in MULTIPLES.items() if largest * multiple >= size]
    if largest < _MOST_PLAIN or base.startswith("per "):
        return unit, 1.0
    shown = f"{words[-1]}s" if base in ("", "animals") else f"{words[-1]} {base}"
    return shown, multiple / MULTIPLES[words[-1]]
