"""The individual-based model's parameters, likelihood and results."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from ispm.analyses.framework import time_at_liberty
from ispm.analyses.framework.records import Records
from ispm.analyses.growth._increments import Increments, logistic_parameters, normal_nll
from ispm.analyses.statistics.fixed_parameters import FixedParameterSettings, fix_parameters
from ispm.analyses.statistics.maximum_likelihood import MLEParameter, NamedArrays
from ispm.analyses.tagging import _ibm_data as ibm_data
from ispm.analyses.tagging import _ibm_dynamics as ibm_dynamics
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._ibm_data import IbmRecaptures, IbmReleases
from ispm.analyses.tagging._ibm_dynamics import GROWTH, SharedRates, exposure
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Integers, Values
from ispm.spec.document.schema import Names

MOVEMENT = ("movement", "movement_length", "movement_sd")
TINY = 1e-300


class IbmSettings(FixedParameterSettings):
    """The settings of `tag_ibm`."""

    M: float = Field(0.15, ge=0, description="Natural mortality, per year.")
    growth_by: Names | None = Field(
        None, description="Columns whose groups have their own growth; sex, if there is one."
    )


class IbmData(NamedTuple):
    """The animals, with those that were reported first, and the group and length of each curve."""

    animals: IbmReleases
    recaptures: IbmRecaptures
    groups: Integers
    lengths: Floats

    @property
    def reported(self) -> IbmReleases:
        """The releases of the animals that were reported."""
        return IbmReleases._make(x[: len(self.recaptures.time)] for x in self.animals)


class TagModel:
    """The individual-based model of one set of tables."""

    def __init__(
        self, settings: IbmSettings, tags: Records, effort: Records, steps: Records, *more: Records
    ) -> None:
        self.settings = settings
        self.effort_data = ibm_data.read_effort(effort, steps)
        self.trials = shedding.read_trials(more[:1]) if more and len(more[0]) else None
        self.routes = ibm_data.read_routes(more[1] if more[1:] else None, self.effort_data)
        self.warnings: list[Message] = []
        self._read(tags)
        steps_a_year = len(self.effort_data.steps)
        self.step = np.arange(len(self.effort_data.days) - 1) % steps_a_year
        self.caught = np.bincount(self.step[self.data.recaptures.time], minlength=steps_a_year) > 0
        fished = np.bincount(self.step, self.effort_data.effort.sum(axis=(0, 2))) > 0
        for step in np.array(self.effort_data.steps, object)[fished & ~self.caught]:
            problem = f"No tag was reported in step {step}, so its q is 0."
            self.warnings.append(Message("few_tags", problem))

    def _read(self, tags: Records) -> None:
        """Read the releases and recaptures into `data`, with the reported animals first."""
        effort_data = self.effort_data
        migrations = self.routes.migrations
        tags.refuse_counts()
        day = tags.dates("release_date")
        outside = (day < effort_data.days[0]) | (day >= effort_data.days[-1])
        tags = tags.without(outside, "they were released outside the years that have effort")
        by = self.settings.growth_by
        if by is None:
            by = ["sex"] if "sex" in tags else []
        self.groups, group = tags.numbered(by)
        is_reported = ~tags.blank("recapture_date")
        for column in ("recapture_area", "recapture_length"):
            if column in tags:
                tags.refuse(
                    ~is_reported & ~tags.blank(column),
                    "recapture_date",
                    "it is blank, but the row has other details of a recapture.",
                    "Fill it in.",
                )
        late = time_at_liberty.dates_of(tags.where(is_reported))[1] >= effort_data.days[-1]
        is_reported[is_reported] = ~late
        if late.any():
            problem = f"{late.sum()} recaptures after the last year count as unseen."
            self.warnings.append(Message("left_out", problem))
        tags.where(is_reported).need(
            len(effort_data.steps) + 1, "the model, which counts recaptures here,"
        )
        self.lengths = tags.positive("release_length")
        distinct, curve = np.unique(
            np.column_stack([group, self.lengths]), axis=0, return_inverse=True
        )
        animals = ibm_data.read_releases(tags, effort_data, migrations.order, curve)
        reported = IbmReleases._make(x[is_reported] for x in animals)
        recaptures, unreachable = ibm_data.read_recaptures(
            tags.where(is_reported), effort_data, migrations, reported
        )
        if unreachable.any():
            problem = (
                f"No route leads in time to the area of {unreachable.sum()} recaptures, so it "
                f"counts as unknown: row {tags.where(is_reported).rows_among(unreachable)}."
            )
            self.warnings.append(Message("unreachable_area", problem, "Add routes."))
        ordered = IbmReleases._make(
            np.concatenate([x[is_reported], x[~is_reported]]) for x in animals
        )
        self.data = IbmData(ordered, recaptures, distinct[:, 0].astype(np.int64), distinct[:, 1])
        self.tags = tags

    def parameters(self) -> dict[str, MLEParameter]:
        """The model's parameters, with starting values from the data."""
        fixed = self.settings.fixed
        reported = self.data.reported
        recaptures = self.data.recaptures
        if not self.effort_data.effort.any(axis=(1, 2)).all() and "reporting_rate" not in fixed:
            raise InputError(
                "There is no contrast between effort with observers and without, from which the "
                "reporting rate comes.",
                "Give observed_effort, or set fixed.reporting_rate.",
                code="insufficient_data",
            )
        if self.trials is None and not {"initial_retention", "shedding_rate"} <= set(fixed):
            raise InputError(
                "Tag loss needs a table of trials, or else fixed.initial_retention and "
                "fixed.shedding_rate.",
                code="missing",
            )
        measured = recaptures.length > 0
        group = self.data.groups[reported.curve]
        length = self.data.lengths[reported.curve]
        counts = np.bincount(group[measured], minlength=len(self.groups))
        if (n_estimated := len({*GROWTH, "sigma"} - set(fixed))) > counts.min():
            which = ", ".join(f"{k} {x}" for k, x in self.groups[counts.argmin()].items()) or "all"
            raise InputError(
                f"{self.tags.name} has too few rows with a length at recapture: {counts.min()} "
                f"for {which}, and growth needs {n_estimated}.",
                "Pool groups in growth_by, or hold growth fixed.",
                code="insufficient_data",
                place=self.tags.name,
            )
        years = np.maximum(recaptures.month - reported.month, 1) / 12
        increment = np.where(measured, recaptures.length - length, 0.0)
        sample = Increments(length, increment, years, np.where(measured, 1.0, 1e-9))
        growth = logistic_parameters(sample, 1 / 12)
        # As if a half were reported, and each animal met half of an area's effort.
        q = 4 * len(length) / len(self.tags) / self.effort_data.effort.sum(axis=(0, 1)).mean()
        ones = np.ones(len(self.routes.areas))
        depths = np.ones(len(self.routes.depths))
        moving = [
            MLEParameter(0.3 * ones, lower=0.0, upper=1.0),
            MLEParameter(np.median(self.lengths) * ones),
            MLEParameter(max(self.lengths.std(), 1.0) * depths, log=True),
        ]
        parameters = {
            "reporting_rate": MLEParameter(0.5, lower=1e-6, upper=1.0),
            **shedding.loss_parameters(self.trials),
            "q": MLEParameter(np.full(len(self.caught), q), log=True, fixed=~self.caught),
            **dict(zip(MOVEMENT, moving if len(ones) else [], strict=False)),
            **{k: replace(x, start=np.full(len(counts), x.start)) for k, x in growth.items()},
            "sigma": MLEParameter(sample.sd, log=True),
        }
        return fix_parameters(parameters, fixed)

    def fishing(self, p: NamedArrays) -> Array:
        """F by fleet, time and area."""
        return (p["q"] * self.caught)[self.step][None, :, None] * self.effort_data.effort

    def reporting(self, p: NamedArrays) -> Array:
        """The rate of captures that are reported, by fleet, time and area. Observers report all."""
        return self.fishing(p) * jnp.array([p["reporting_rate"], 1.0])[:, None, None]

    def shared_rates(self, p: NamedArrays, data: IbmData) -> SharedRates:
        """The mortality, growth and migration at these parameters."""
        months = self.effort_data.months
        routes = self.routes
        other = (self.settings.M + p["shedding_rate"]) / 12 * np.diff(months)[:, None]
        by_area = [jnp.ones(len(self.effort_data.areas))] * 3
        if len(routes.areas):
            of_sources = p["movement"], p["movement_length"], p["movement_sd"][routes.depth]
            by_area = [x.at[routes.areas].set(y) for x, y in zip(by_area, of_sources, strict=True)]
        return SharedRates(
            jnp.asarray(months),
            self.fishing(p).sum(axis=0) + other,
            p["initial_retention"],
            ibm_dynamics.growth_trajectories(
                p, data.groups, data.lengths, int(np.ceil(months[-1]))
            ),
            jax.tree.map(jnp.asarray, routes.migrations),
            *by_area,
        )

    def components(self, p: NamedArrays, data: IbmData) -> dict[str, Array]:
        """The negative log-likelihood of each record, by its kind."""
        shared = self.shared_rates(p, data)
        rate = self.reporting(p)
        animals, recaptures, *_ = data
        reported = data.reported
        n_reported = len(recaptures.time)
        until = jnp.pad(recaptures.moment, (0, len(animals.time) - n_reported))
        ever, after_moving = ibm_dynamics.fate_probabilities(
            shared, animals, rate.sum(axis=0), until
        )
        by_area = ibm_dynamics.reported_in(
            shared, reported, recaptures, rate, after_moving[:n_reported]
        )
        anywhere = jnp.log(by_area.sum(axis=0) + TINY)
        residual = recaptures.length - shared.length(reported, recaptures.month)
        parts = {
            "capture": jnp.concatenate([-anywhere, -jnp.log1p(-ever[n_reported:])]),
            "movement": anywhere - jnp.log(jnp.sum(by_area * recaptures.where, axis=0) + TINY),
            "growth": jnp.where(recaptures.length > 0, normal_nll(residual, p["sigma"]), 0.0),
        }
        if self.trials is not None:
            parts["tag_loss"] = -jnp.log(shedding.outcome_probabilities(p, self.trials)).ravel()
        return parts

    def by_year(self, values: Values) -> Values:
        """Values by time and area, added up by year."""
        return values.reshape(len(self.effort_data.years), -1, values.shape[-1]).sum(axis=1)

    def results(self, p: NamedArrays, _: IbmData) -> NamedArrays:
        """The harvest rates, the peak shares that migrate and, given catch, the legal biomass."""
        fishing = self.by_year(self.effort_data.kept * self.fishing(p).sum(axis=0))
        rate = fishing * exposure(fishing + self.settings.M)
        outputs = {"harvest_rate": rate}
        if "movement" in p:
            outputs["peak_share"] = 1 - (1 - p["movement"] / 2) ** 2
        if self.effort_data.catch is not None:
            catch = self.by_year(self.effort_data.catch)
            biomass = catch / jnp.where(rate > 0, rate, np.inf)
            total = biomass.sum(axis=1, keepdims=True)
            overall = catch.sum(axis=1, keepdims=True) / jnp.where(total > 0, total, np.inf)
            outputs["legal_biomass"] = jnp.hstack([biomass, total])
            outputs["harvest_rate"] = jnp.hstack([rate, overall])
        return outputs

    def tally(self, p: NamedArrays, data: IbmData) -> tuple[dict[str, Array], Array, Array]:
        """The animals expected to meet each fate, the reports by time and area, and the growth."""
        shared = self.shared_rates(p, data)
        everyone = data.animals

        def total(rate: Array, at_the_end: Array) -> Array:
            return ibm_dynamics.fate_probabilities(
                shared, everyone, rate, everyone.moment, at_the_end
            )[0].sum()

        # The total is linear in the rate, so its slope is the animals exposed in each cell.
        exposed, alive = jax.grad(total, (0, 1))(jnp.zeros(shared.z.shape), 0.0)
        reports = exposed * self.reporting(p).sum(axis=0)
        animal_years = jnp.sum(exposed * np.diff(self.effort_data.months)[:, None]) / 12
        initially_shed = len(everyone.area) * (1 - p["initial_retention"])
        fates = {
            "reported": reports.sum(),
            "unreported": jnp.sum(exposed * self.fishing(p).sum(axis=0) - reports),
            "dead": animal_years * self.settings.M,
            "shed": initially_shed + animal_years * p["shedding_rate"],
            "surviving": alive,
        }
        return fates, reports, shared.length(data.reported, data.recaptures.month)
