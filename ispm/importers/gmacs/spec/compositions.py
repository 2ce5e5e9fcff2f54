"""The length compositions, spliced as GMACS splices them."""

from dataclasses import dataclass
from itertools import product

import numpy as np
import pandas as pd
from scipy.special import gammaln, xlogy

from ispm.errors import InputError
from ispm.importers.gmacs.files import Composition, SizeSettings
from ispm.importers.gmacs.spec.catches_and_indices import IndexWriter, common, part_caught
from ispm.importers.gmacs.spec.draft import Draft, choice, quirk, quirky, unless, unsupported
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.spec_text import lines, number

_CONSTANT = 1e-8
_STATES = ("sex", "maturity", "shell")


@dataclass(frozen=True)
class _Part:
    """One of the tables that are joined end to end."""

    table: Composition
    settings: SizeSettings

    @property
    def width(self) -> int:
        return int(self.table.values.shape[1])

    def label(self, column: str) -> str:
        return str(self.table.rows[column].iloc[0])


class CompositionWriter:
    """Writes a data set for each splice number."""

    def __init__(self, draft: Draft, parameters: ParameterWriter, indices: IndexWriter) -> None:
        self.draft = draft
        self.parameters = parameters
        self.indices = indices
        self._survival = ""
        self._discarded = ""

    def write(self) -> None:
        draft = self.draft
        splices: dict[int, list[_Part]] = {}
        for table, settings in zip(draft.run.data.compositions, draft.control.sizes, strict=True):
            if len(table.rows):
                splices.setdefault(settings.splice, []).append(_Part(table, settings))
        output = draft.run.output
        is_numbered = output is not None and len(output.sizes) == len(draft.control.dispersion)
        for position, (splice, parts) in enumerate(sorted(splices.items())):
            ours, offset = self._write_splice(splice, parts)
            published = draft.published("sizes", splice - 1 if is_numbered else position)
            draft.component(f"Size composition {splice}", [ours], offset, published)

    def _place(self, part: _Part, row: int = 0) -> str:
        return f"{self.draft.run.data.file}, line {part.table.rows['line'].iloc[row]}"

    def _write_splice(self, splice: int, parts: list[_Part]) -> tuple[str, float]:
        draft = self.draft
        self._check(parts)
        rows = pd.concat([part.table.rows for part in parts])
        kinds = rows["part"].unique() if parts[0].settings.is_catch else []
        words = common(draft, rows, "fleet", *_STATES)
        name = draft.name(*words, kinds[0] if len(kinds) == 1 else "", "lengths")
        observed, sizes = self._spliced(parts)
        joint = self._joint_axes(parts)
        if joint is None:
            joint = [axis := draft.name(name, "part")]
            labels = [{axis: f"part_{n + 1}"} for n in range(len(parts))]
            draft.text.add("axes", axis, {"labels": [x[axis] for x in labels]})
            columns = ["year"]
            formulas = [self._selected(part) for part in parts]
        else:
            labels = [{axis: part.label(axis) for axis in joint} for part in parts]
            stated = [x for x in draft.states if parts[0].label(x) != "all"]
            columns = ["year", "season", "fleet", *stated]
            formulas = [self._predicted(part) for part in parts]
        frames = []
        ends = np.cumsum([part.width for part in parts])
        for part, own, values in zip(parts, labels, np.hsplit(observed, ends[:-1]), strict=True):
            known = part.table.rows[columns].assign(**own, sample_size=sizes).to_dict("records")
            frames.append(draft.by_length(zip(known, values, strict=True)))  # type: ignore[arg-type]
        table = pd.concat(frames).sort_index(kind="stable")
        path = draft.file(f"data/{name}.csv", table)
        has_repeats = table.duplicated(list(dict.fromkeys([*columns, *joint]))).any()
        if has_repeats and joint:
            what = "spliced tables that have two rows for one year and season"
            raise unsupported(what, self._place(parts[0]), "Add the two up.")

        def by_part(values: list[str]) -> str:
            return _by_labels(joint, list(zip(labels, values, strict=True)))

        last = by_part([draft.edge(part.width) for part in parts])
        is_short = any(part.width < draft.model.classes for part in parts)
        keys: dict[str, object] = {
            "kind": "lengths",
            "label": draft.label(name),
            "data": {"file": path, "repeats": True} if has_repeats else path,
            "predicted": by_part(formulas),
            "joint": joint or None,
            "last_bin": (last if "where" in last else float(last)) if is_short else None,
        }
        if (threshold := parts[-1].settings.tail_threshold) is not None:
            keys["pool_tails"] = threshold
            observed = np.hstack([_pooled(x, threshold) for x in np.hsplit(observed, ends[:-1])])
        likelihood, offset = self._likelihood(name, splice, parts[-1].settings, observed, sizes)
        draft.text.block("observations", name, keys | likelihood, f"size composition {splice}")
        return name, offset

    def _check(self, parts: list[_Part]) -> None:
        last = parts[-1].settings
        for part in parts:
            rows = part.table.rows
            threshold = part.settings.tail_threshold
            # GMACS keeps the emptied bins, which matters to the other likelihoods.
            can_pool = "multinomial" in last.likelihood and (threshold or 0) < 0.5
            if threshold != last.tail_threshold or (threshold is not None and not can_pool):
                what = "tails that are compressed unevenly in a splice, or under this likelihood"
                fix = "Turn that off, and then give the spec's data set 'pool_tails'."
                raise unsupported(what, part.settings.place, fix)
            alike = ["part", *(x for x in self.draft.states if x != "sex")]
            alike += ["sex"] if len(parts) > 1 else []
            alike += ["fleet", "season"] if self._joint_axes(parts) is None else []
            for column in alike:
                if rows[column].nunique() > 1:
                    what = f"a composition table whose rows differ in {column}"
                    raise unsupported(what, self._place(part), "Give each a table of its own.")

    def _spliced(self, parts: list[_Part]) -> tuple[np.ndarray, np.ndarray]:
        """The joined proportions, and the joined sample sizes before any weighting."""
        sizes = [part.table.rows["sample_size"].to_numpy(float) for part in parts]
        pieces = []
        for part, size in zip(parts, sizes, strict=True):
            values = part.table.values
            if self.draft.run.splicing == "shares":
                totals = values.sum(axis=1, keepdims=True)
                values = values / np.where(totals > 0, totals, 1)
            pieces.append(values * size[:, None])
        joined = np.hstack(pieces)
        totals = joined.sum(axis=1, keepdims=True)
        if not totals.all():
            place = self._place(parts[0], int(np.argmin(totals)))
            raise InputError("the sample is empty, or has no size.", "Delete its row.", place=place)
        return joined / totals, np.sum(sizes, axis=0)

    def _joint_axes(self, parts: list[_Part]) -> list[str] | None:
        """The axes of the stock whose states the parts are; None if they differ in more."""
        states = self.draft.states
        joint = [axis for axis in states if len({part.label(axis) for part in parts}) > 1]
        found = sorted(tuple(part.label(axis) for axis in joint) for part in parts)
        times = [part.table.rows[["fleet", "season"]].to_numpy() for part in parts]
        is_alike = all((own == times[0]).all() for own in times)
        is_whole = found == sorted(product(*(states[axis] for axis in joint)))
        return joint if is_alike and is_whole else None

    def _predicted(self, part: _Part) -> str:
        """Numbers in proportion to a part, by all the model's axes."""
        draft = self.draft
        retention = self.indices.retention
        rows = part.table.rows
        curves = [draft.control.retention[x] for x in zip(rows["fleet"], rows["sex"], strict=True)]
        keeps_none = all(curve.kind == "zero" for curve in curves)
        kind = "total" if keeps_none and part.label("part") == "discarded" else part.label("part")
        share = (
            f" * {self._not_retained()}" if kind == "discarded" else part_caught(kind, retention)
        )
        formula = f"before(deaths) * fleet.selectivity{share}"
        if part.settings.is_catch and not self._survival_cancels(part):
            formula += f" * {self._mean_survival()}"
        if part.settings.series is not None and self._is_spliced(part):
            formula += f" * {self.indices.catchability(part.settings.series)}"
        return formula

    def _survival_cancels(self, part: _Part) -> bool:
        """Whether a sample marked as a catch runs into the year after the last, as a survey does.

        That year has no mortality, so it is refused unless its own would be the same in all bins.
        """
        draft = self.draft
        if part.table.rows["year"].max() <= draft.model.last_year:
            return False
        seasons = set(part.table.rows["season"])
        splice = [x for x in draft.control.sizes if x.splice == part.settings.splice]
        is_level = len(splice) == 1 and not any(x.breaks for x in draft.control.mortality.values())
        is_instant = not draft.model.durations[:, [season - 1 for season in seasons]].any()
        if draft.run.data.catches["season"].isin(seasons).any() or not (is_level or is_instant):
            what = "a sample of a catch in the year after the last"
            raise unsupported(what, self._place(part, -1), "Mark its table as a survey's (2).")
        return True

    def _is_spliced(self, part: _Part) -> bool:
        """Whether it is joined to a part with another catchability, which so does not cancel."""
        alike = (x for x in self.draft.control.sizes if x.splice == part.settings.splice)
        return len({x.series for x in alike}) > 1

    def _selected(self, part: _Part) -> str:
        """A part's prediction by year and length alone."""
        draft = self.draft
        chosen = [f"step == {part.label('season')}"]
        chosen.append(f"fleet == '{draft.fleets[part.label('fleet')]}'")
        chosen += [f"{x} == '{part.label(x)}'" for x in draft.states if part.label(x) != "all"]
        formula = f"({self._predicted(part)})[{', '.join(chosen)}]"
        summed = [axis for axis in draft.states if part.label(axis) == "all"]
        return f"sum({formula}, over = [{', '.join(summed)}])" if summed else formula

    def _not_retained(self) -> str:
        if not self._discarded:
            self.draft.text.topic = "The share of a catch that samples of discards see"
            formula = lines(f"1 - {self.indices.retention}", quirk("+ 1e-8", "it is never 0"))
            self._discarded = self.draft.quantity("discarded_in_samples", formula)
        return self._discarded

    def _mean_survival(self) -> str:
        draft = self.draft
        if not self._survival:
            draft.text.topic = "Samples of a catch see the mean numbers in its step, whatever the F"
            rate = "deaths.Z"
            if "maturity" in draft.states:
                mature = quirk("[maturity == 'mature']", "the Z of the mature stands for all")
                rate = draft.quantity("Z_in_samples", lines(rate, mature))
            formula = f"where({rate} > 1e-8, (1 - exp(-{rate})) / max({rate}, 1e-8), 1)"
            self._survival = draft.quantity("mean_survival", formula)
        return self._survival

    def _likelihood(
        self,
        name: str,
        splice: int,
        settings: SizeSettings,
        observed: np.ndarray,
        sizes: np.ndarray,
    ) -> tuple[dict[str, object], float]:
        """The keys of the distribution, and the constant that GMACS's has beyond ispm's."""
        dispersion = self.draft.control.dispersion[splice]
        kind = settings.likelihood
        emphasis = 0.0 if kind == "none" else settings.emphasis
        factor = settings.weight
        keys: dict[str, object] = {}
        if kind == "dirichlet_multinomial":
            self.draft.text.topic = "Dispersion of the compositions"
            theta = self.parameters.scalar(f"{name}_dispersion", dispersion)
            keys = {"distribution": kind, "theta": theta, "constant": 0}
        elif kind == "dirichlet":
            fix = "Use another, and then give the spec's data set distribution = 'dirichlet'."
            raise unsupported("GMACS's Dirichlet likelihood", settings.place, fix)
        elif dispersion.is_estimated and emphasis:
            what = f"an estimated dispersion under the {kind} likelihood"
            raise unsupported(what, dispersion.place, "Fix it, or use the Dirichlet-multinomial.")
        else:
            factor *= self.parameters.held_value(dispersion)
        if factor <= 0:
            problem = f"the sample sizes of composition {splice} are multiplied by {factor:g}."
            raise InputError(problem, "To leave it out, give it no emphasis.", place=settings.place)
        size = factor * sizes[:, None]
        constant = 0.0
        if kind == "robust":
            keys = {"distribution": "robust_normal"}
            keys["constant"] = quirky(_CONSTANT, "added to all the proportions")
            bins = observed.shape[1]
            padded = (observed + _CONSTANT) / (1 + bins * _CONSTANT)
            variance = (padded * (1 - padded) + 0.1 / bins) / size
            constant = (np.log(variance) / 2 - np.log(1.01)).sum()
        elif not keys:
            keys = {"constant": _CONSTANT, "constant_observed": 0}
            counts = size * observed
            constant = gammaln(counts[counts > 0]).sum() - gammaln(size).sum()
            constant -= xlogy(counts, observed).sum()
        keys["sample_size"] = None if factor == 1 else f"{number(factor)} * data.sample_size"
        return keys | {"weight": unless(1, emphasis)}, emphasis * constant


def _pooled(values: np.ndarray, threshold: float) -> np.ndarray:
    """Each row with its tails moved into the first class at which they exceed the threshold."""
    limit = threshold * values.sum(axis=1, keepdims=True)
    low = (values.cumsum(axis=1) > limit).argmax(axis=1)
    width = values.shape[1]
    high = width - 1 - (values[:, ::-1].cumsum(axis=1) > limit).argmax(axis=1)
    targets = np.clip(np.arange(width), low[:, None], high[:, None])
    return np.array([np.bincount(to, x, width) for to, x in zip(targets, values, strict=True)])


def _by_labels(axes: list[str], parts: list[tuple[dict[str, str], str]]) -> str:
    """One formula, from that of each combination of some axes' labels."""
    if not axes:
        return parts[0][1]
    axis, *others = axes
    return choice(
        axis,
        {
            label: _by_labels(others, [part for part in parts if part[0][axis] == label])
            for label in dict.fromkeys(labels[axis] for labels, _ in parts)
        },
    )
