"""What `check` finds in a spec."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
import pandas as pd

from ispm.errors import Message, listing
from ispm.fields.axes import DESTINATIONS
from ispm.runs.summaries import heading
from ispm.spec.model import Model


@dataclass(frozen=True, eq=False, repr=False)
class Outline:
    """A model's shape, parameters and data. Printing it gives what `ispm check` prints.

    Attributes:
        axes: A row for each axis and grouping.
        events: What happens in each step, in order.
        parameters: A row for each parameter of the spec.
        rows: For each data set and table, the rows used and unused, and why.
        outputs: The names of the outputs.
        roles: A row for each key of `[roles]`: its `value`, and whether it is declared or guessed.
        unread_columns: By file, the columns that the model does not read.
        interval_scales: The scale on which each output's intervals are made.
    """

    title: str
    simulated: bool
    axes: pd.DataFrame
    events: pd.DataFrame
    parameters: pd.DataFrame
    rows: pd.DataFrame
    outputs: list[str]
    warnings: list[Message]
    roles: pd.DataFrame
    unread_columns: dict[str, list[str]] = field(default_factory=dict)
    interval_scales: dict[str, str] = field(default_factory=dict)

    def __repr__(self) -> str:
        estimated = int(self.parameters["estimated"].sum())
        sections = {
            "Axes": self.axes,
            "Events": self.events,
            f"Parameters ({estimated} estimated)": self.parameters,
            "Rows of data": self.rows,
            "Roles": self.roles,
        }
        parts = [heading(self.title, self.simulated)]
        parts += [f"{name}\n{_as_text(frame)}" for name, frame in sections.items()]
        parts += unread_lines(self.unread_columns)
        scales = ", ".join(f"{name} ({scale})" for name, scale in self.interval_scales.items())
        parts.append(f"Outputs: {', '.join(self.outputs)}\nScales of their intervals: {scales}")
        parts += [f"Warning: {warning}" for warning in self.warnings]
        return "\n\n".join(parts)


def unread_lines(unread_columns: Mapping[str, Sequence[str]]) -> list[str]:
    """A line that lists the columns that a model does not read, if there are any."""
    files = [f"{listing(columns)} in {file}" for file, columns in unread_columns.items()]
    return [f"Columns not read: {'; '.join(files)}"] if files else []


def _as_text(frame: pd.DataFrame) -> str:
    lines = [list(frame.columns), *frame.astype(str).to_numpy().tolist()]
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  " + "  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def _span(values: np.ndarray) -> str:
    low = values.min()
    high = values.max()
    return f"{low:.4g}" if low == high else f"{low:.4g}..{high:.4g}"


def outline(model: Model) -> Outline:
    """What `check` says of a model."""
    spec = model.spec
    rows = [
        (
            name,
            count.file,
            count.used,
            count.unused,
            listing((f"{n} as {why}" for why, n in count.reasons.items()), 3),
        )
        for name, count in model.rows.items()
    ]
    return Outline(
        spec.title or model.document.name,
        model.document.simulated,
        _axes(model),
        _events(model),
        _parameters(model),
        pd.DataFrame(rows, columns=["name", "file", "used", "unused", "why"]),
        [output.name for output in model.outputs],
        list(model.warnings),
        _roles(model),
        {file: list(columns) for file, columns in model.unread_columns.items()},
        {name: str(support.scale) for name, support in model.output_supports.items()},
    )


def _roles(model: Model) -> pd.DataFrame:
    roles = model.roles
    status = roles.headline or "none"
    if roles.status not in (None, roles.headline):
        status += f"; in advice, {roles.status}"
    values = {
        "status": status,
        "recruitment_deviations": ", ".join(roles.recruitment_deviations) or "none",
        "random_walk_steps": ", ".join(roles.random_walk_steps) or "none",
        "catch_unit": roles.catch_unit or "unknown",
    }
    rows = [
        (role, value, "guessed" if getattr(model.spec.roles, role) is None else "declared")
        for role, value in values.items()
    ]
    return pd.DataFrame(rows, columns=["role", "value", "source"])


def _axes(model: Model) -> pd.DataFrame:
    rows = []
    for name, axis in model.axes.by_name.items():
        labels = axis.labels[: model.axes.size(name)]
        in_brief = len(labels) > 8 and not isinstance(labels[0], str)
        shown = f"{labels[0]} to {labels[-1]} {axis.unit}".strip() if in_brief else listing(labels)
        if name == "year" and model.axes.next_start:
            shown += f", and the start of {model.axes.last_year + 1}"
        if name not in DESTINATIONS:
            rows.append((name, len(labels), axis.base if axis.is_grouping else "", shown))
    return pd.DataFrame(rows, columns=["axis", "size", "groups", "labels"])


def _events(model: Model) -> pd.DataFrame:
    steps = model.axes["step"].labels if "step" in model.axes else (1,)
    happening: dict[int, list[str]] = {step: [] for step in range(len(steps))}
    for moment in model.structure.dynamics.schedule:
        if moment.event is not None:
            fleets = [
                list(model.spec.fleets)[f.position] for f in getattr(moment.event, "fleets", ())
            ]
            happening[moment.step].append(
                moment.name + (f" ({', '.join(fleets)})" if fleets else "")
            )
    return pd.DataFrame({"step": steps, "events": [", ".join(x) for x in happening.values()]})


def _parameters(model: Model) -> pd.DataFrame:
    settings = model.arguments.parameters
    rows = []
    names = np.array([cell.parameter for cell in model.cells])
    for name, declared in model.spec.parameters.items():
        if not (elements := names == name).any():
            continue
        prior = "".join(family for family, pair in declared.prior or () if pair)
        if prior in ("normal", "lognormal") and not settings.prior_precision[elements].any():
            prior = ""  # An infinite sd is a way to have none.
        spans = [
            _span(x[elements])
            for x in (settings.start, settings.lower, settings.upper, settings.phase)
        ]
        counts = int(elements.sum()), int((settings.phase[elements] > 0).sum())
        rows.append((name, ", ".join(declared.by), *counts, *spans, declared.scale, prior))
    columns = [
        "parameter",
        "by",
        "count",
        "estimated",
        "start",
        "lower",
        "upper",
        "phase",
        "scale",
        "prior",
    ]
    return pd.DataFrame(rows, columns=columns)
