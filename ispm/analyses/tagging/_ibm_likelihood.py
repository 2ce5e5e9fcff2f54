"""The individual-based model's parameters, likelihood and results."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from pydantic import Field

from ispm.analyses.framework import time_at_liberty as recaptures
from ispm.analyses.framework.records import Records
from ispm.analyses.growth._increments import Increments, logistic_unknowns, normal_misfit
from ispm.analyses.statistics.fixed_parameters import HoldingSettings, holding
from ispm.analyses.statistics.maximum_likelihood import Named, Unknown
from ispm.analyses.tagging import _ibm_data as tag_study
from ispm.analyses.tagging import _ibm_dynamics as tag_fates
from ispm.analyses.tagging import _shedding as shedding
from ispm.analyses.tagging._ibm_data import Animals, Returns
from ispm.analyses.tagging._ibm_dynamics import GROWTH, World, exposure
from ispm.errors import InputError
from ispm.numerics.arrays import Floats, Integers, Values
from ispm.spec.schema import Names

MOVEMENT = ("movement", "movement_length", "movement_sd")
TINY = 1e-300


class IbmSettings(HoldingSettings):
    M: float = Field(0.15, ge=0, description="Natural mortality, per year.")
    growth_by: Names | None = Field(
        None, description="Columns whose groups have their own growth; sex, if there is one."
    )


class Data(NamedTuple):
    """The animals, with those that were reported first, and the group and length of each curve."""

    animals: Animals
    returns: Returns
    groups: Integers
    lengths: Floats

    @property
    def reported(self) -> Animals:
        return Animals._make(x[: len(self.returns.time)] for x in self.animals)


class TagModel:
    """The model of one set of tables."""

    def __init__(
        self, settings: IbmSettings, tags: Records, effort: Records, steps: Records, *more: Records
    ) -> None:
        self.settings, self.fishery = settings, tag_study.read_fishery(effort, steps)
        self.trials = shedding.read_trials(more[:1]) if more and len(more[0]) else None
        self.routes = tag_study.read_routes(more[1] if more[1:] else None, self.fishery)
        self.warnings: list[str] = []
        self._read(tags)
        steps_a_year = len(self.fishery.steps)
        self.step = np.arange(len(self.fishery.days) - 1) % steps_a_year
        self.caught = np.bincount(self.step[self.data.returns.time], minlength=steps_a_year) > 0
        fished = np.bincount(self.step, self.fishery.effort.sum(axis=(0, 2))) > 0
        for step in np.array(self.fishery.steps, object)[fished & ~self.caught]:
            self.warnings.append(f"No tag was reported in step {step}, so its q is 0.")

    def _read(self, tags: Records) -> None:
        fishery, migrations = self.fishery, self.routes.migrations
        tags.refuse_counts()
        day = tags.dates("release_date")
        outside = (day < fishery.days[0]) | (day >= fishery.days[-1])
        tags = tags.without(outside, "they were released outside the years that have effort")
        by = self.settings.growth_by
        self.groups, group = tags.numbered(["sex"] * ("sex" in tags) if by is None else by)
        seen = ~tags.blank("recapture_date")
        for column in ("recapture_area", "recapture_length"):
            if column in tags:
                why = "it is blank, but the row has other details of a recapture. Fill it in."
                tags.refuse(~seen & ~tags.blank(column), "recapture_date", why)
        late = recaptures.dates_of(tags.where(seen))[1] >= fishery.days[-1]
        seen[seen] = ~late
        if late.any():
            self.warnings.append(f"{late.sum()} recaptures after the last year count as unseen.")
        tags.where(seen).need(len(fishery.steps) + 1, "the model, which counts recaptures here,")
        self.lengths = tags.positive("release_length")
        distinct, curve = np.unique(
            np.column_stack([group, self.lengths]), axis=0, return_inverse=True
        )
        animals = tag_study.read_releases(tags, fishery, migrations.order, curve)
        reported = Animals._make(x[seen] for x in animals)
        returns, astray = tag_study.read_returns(tags.where(seen), fishery, migrations, reported)
        if astray.any():
            self.warnings.append(
                f"No route leads in time to the area of {astray.sum()} recaptures, so it counts as "
                f"unknown: row {tags.where(seen).rows_among(astray)}. Add routes."
            )
        ordered = Animals._make(np.concatenate([x[seen], x[~seen]]) for x in animals)
        self.data = Data(ordered, returns, distinct[:, 0].astype(np.int64), distinct[:, 1])
        self.tags = tags

    def unknowns(self) -> dict[str, Unknown]:
        fixed, reported, returns = self.settings.fixed, self.data.reported, self.data.returns
        if not self.fishery.effort.any(axis=(1, 2)).all() and "reporting_rate" not in fixed:
            raise InputError(
                "There is no contrast between effort with observers and without, from which the "
                "reporting rate comes. Give observed_effort, or set fixed.reporting_rate."
            )
        if self.trials is None and not {"initial_retention", "shedding_rate"} <= set(fixed):
            raise InputError(
                "Tag loss needs a table of trials, or else fixed.initial_retention and "
                "fixed.shedding_rate."
            )
        measured = returns.length > 0
        group, length = self.data.groups[reported.curve], self.data.lengths[reported.curve]
        counts = np.bincount(group[measured], minlength=len(self.groups))
        if (free := len({*GROWTH, "sigma"} - set(fixed))) > counts.min():
            which = ", ".join(f"{k} {x}" for k, x in self.groups[counts.argmin()].items()) or "all"
            raise InputError(
                f"{self.tags.name} has too few rows with a length at recapture: {counts.min()} for "
                f"{which}, and growth needs {free}. Pool groups in growth_by, or hold growth fixed."
            )
        years = np.maximum(returns.month - reported.month, 1) / 12
        grown = np.where(measured, returns.length - length, 0.0)
        sample = Increments(length, grown, years, np.where(measured, 1.0, 1e-9))
        growth = logistic_unknowns(sample, 1 / 12)
        # As if a half were reported, and each animal met half of an area's effort.
        q = 4 * len(length) / len(self.tags) / self.fishery.effort.sum(axis=(0, 1)).mean()
        ones, depths = np.ones(len(self.routes.areas)), np.ones(len(self.routes.depths))
        moving = [
            Unknown(0.3 * ones, lower=0.0, upper=1.0),
            Unknown(np.median(self.lengths) * ones),
            Unknown(max(self.lengths.std(), 1.0) * depths, log=True),
        ]
        unknowns = {
            "reporting_rate": Unknown(0.5, lower=1e-6, upper=1.0),
            **shedding.loss_unknowns(self.trials),
            "q": Unknown(np.full(len(self.caught), q), log=True, fixed=~self.caught),
            **dict(zip(MOVEMENT, moving if len(ones) else [], strict=False)),
            **{k: replace(x, start=np.full(len(counts), x.start)) for k, x in growth.items()},
            "sigma": Unknown(sample.spread, log=True),
        }
        return holding(unknowns, fixed)

    def fishing(self, p: Named) -> Array:
        """F by fleet, time and area."""
        return (p["q"] * self.caught)[self.step][None, :, None] * self.fishery.effort

    def reporting(self, p: Named) -> Array:
        return self.fishing(p) * jnp.array([p["reporting_rate"], 1.0])[:, None, None]

    def world(self, p: Named, data: Data) -> World:
        months, routes = self.fishery.months, self.routes
        other = (self.settings.M + p["shedding_rate"]) / 12 * np.diff(months)[:, None]
        by_area = [jnp.ones(len(self.fishery.areas))] * 3
        if len(routes.areas):
            own = p["movement"], p["movement_length"], p["movement_sd"][routes.depth]
            by_area = [x.at[routes.areas].set(y) for x, y in zip(by_area, own, strict=True)]
        return World(
            jnp.asarray(months),
            self.fishing(p).sum(axis=0) + other,
            p["initial_retention"],
            tag_fates.trajectories(p, data.groups, data.lengths, int(np.ceil(months[-1]))),
            jax.tree.map(jnp.asarray, routes.migrations),
            *by_area,
        )

    def components(self, p: Named, data: Data) -> dict[str, Array]:
        """The negative log-likelihood of each record, by its kind."""
        world, rate, (animals, returns, *_) = self.world(p, data), self.reporting(p), data
        reported, count = data.reported, len(returns.time)
        until = jnp.pad(returns.moment, (0, len(animals.time) - count))
        ever, after_moving = tag_fates.follow(world, animals, rate.sum(axis=0), until)
        by_area = tag_fates.reported_in(world, reported, returns, rate, after_moving[:count])
        anywhere = jnp.log(by_area.sum(axis=0) + TINY)
        gap = returns.length - world.length(reported, returns.month)
        parts = {
            "capture": jnp.concatenate([-anywhere, -jnp.log1p(-ever[count:])]),
            "movement": anywhere - jnp.log(jnp.sum(by_area * returns.where, axis=0) + TINY),
            "growth": jnp.where(returns.length > 0, normal_misfit(gap, p["sigma"]), 0.0),
        }
        if self.trials is not None:
            parts["tag_loss"] = -jnp.log(shedding.chances(p, self.trials)).ravel()
        return parts

    def by_year(self, values: Values) -> Values:
        return values.reshape(len(self.fishery.years), -1, values.shape[-1]).sum(axis=1)

    def results(self, p: Named, _: Data) -> Named:
        fishing = self.by_year(self.fishery.kept * self.fishing(p).sum(axis=0))
        rate = fishing * exposure(fishing + self.settings.M)
        found = {"harvest_rate": rate}
        if "movement" in p:
            found["peak_share"] = 1 - (1 - p["movement"] / 2) ** 2
        if self.fishery.catch is not None:
            catch = self.by_year(self.fishery.catch)
            biomass = catch / jnp.where(rate > 0, rate, np.inf)
            total = biomass.sum(axis=1, keepdims=True)
            overall = catch.sum(axis=1, keepdims=True) / jnp.where(total > 0, total, np.inf)
            found["legal_biomass"] = jnp.hstack([biomass, total])
            found["harvest_rate"] = jnp.hstack([rate, overall])
        return found

    def tally(self, p: Named, data: Data) -> tuple[dict[str, Array], Array, Array]:
        """The animals expected to meet each fate, the reports by time and area, and the growth."""
        world, everyone = self.world(p, data), data.animals

        def total(rate: Array, at_the_end: Array) -> Array:
            return tag_fates.follow(world, everyone, rate, everyone.moment, at_the_end)[0].sum()

        # The total is linear in the rate, so its slope is the animals exposed in each cell.
        exposed, alive = jax.grad(total, (0, 1))(jnp.zeros(world.z.shape), 0.0)
        reports = exposed * self.reporting(p).sum(axis=0)
        animal_years = jnp.sum(exposed * np.diff(self.fishery.months)[:, None]) / 12
        at_once = len(everyone.area) * (1 - p["initial_retention"])
        fates = {
            "reported": reports.sum(),
            "unreported": jnp.sum(exposed * self.fishing(p).sum(axis=0) - reports),
            "dead": animal_years * self.settings.M,
            "shed": at_once + animal_years * p["shedding_rate"],
            "surviving": alive,
        }
        return fates, reports, world.length(data.reported, data.returns.month)
