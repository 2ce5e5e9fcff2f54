"""Effort that stands in for a missing catch."""

from collections.abc import Mapping
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from ispm.fields.field import Field
from ispm.fields.graph import Evaluator, Node
from ispm.numerics.arrays import Floats
from ispm.observations.term import Score
from ispm.observations.values import Groups, ValueTerm


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Calibration:
    """The rows with a catch, from which q is solved: ln q is the mean of ln(C / E).

    Attributes:
        catch: C, each row's prediction.
        at_effort: E, that prediction at a rate of fishing equal to the row's effort.
        counts: 1 for the rows that have an effort and are not masked.
        groups: The sets of rows that share a q.
        wanted: The group of each stand-in.
    """

    catch: Node
    at_effort: Node
    counts: Node
    groups: Groups
    wanted: Node

    def log_q(self, value: Evaluator) -> Array:
        """For each stand-in."""
        counts = value.array(self.counts) > 0
        catch, at_effort = (
            jnp.where(counts, value.array(x), 1.0) for x in (self.catch, self.at_effort)
        )
        total, count = (
            jax.ops.segment_sum(x, value(self.groups.of_row).values, self.groups.count)
            for x in (jnp.log(catch / at_effort), jnp.where(counts, 1.0, 0.0))
        )
        wanted = value(self.wanted).values
        return total[wanted] / count[wanted]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class StandInTerm:
    """Scores the rows that have an effort and no catch, as if q E had been observed.

    Attributes:
        rows: Their term, whose `observed` is E.
    """

    rows: ValueTerm
    calibration: Calibration

    @property
    def name(self) -> str:
        return self.rows.name

    def score(self, value: Evaluator) -> Score:
        log_q = self.calibration.log_q(value)
        from_effort = jnp.exp(log_q) * value.array(self.rows.observed)
        known = {node: value(node) for node in jax.tree.leaves(self.rows)}
        known[self.rows.observed] = Field(from_effort, ("row",))
        score = self.rows.score(Evaluator(value, known))
        # What is scored moves with the parameters too, so only the gap carries information.
        (log_catch, precision), *others = score.information
        information = [(log_catch - jnp.log(from_effort), precision), *others]
        details = {**score.details, "catchability": jnp.exp(log_q), "from_effort": from_effort}
        return Score(score.value, information, details)

    def simulate(self, key: Array, details: dict[str, Array]) -> Array:
        """Blanks, since nothing was observed."""
        return jnp.full_like(details["predicted"], jnp.nan)

    def quantile_residuals(
        self, observed: Floats, details: Mapping[str, Floats], random: np.random.Generator
    ) -> Floats:
        return np.full(len(observed), np.nan)
