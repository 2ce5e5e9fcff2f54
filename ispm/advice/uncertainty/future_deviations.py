"""Carry the parameters that vary by year into the future."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass

import jax
import numpy as np

from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.shapes import ParameterDraws
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.dynamics.year import Schedule
from ispm.fields.axes import Label
from ispm.fields.graph import Node
from ispm.numerics.arrays import Flags, Floats, Integers, ratio
from ispm.observations.parameters import Parameters
from ispm.spec import roles
from ispm.spec.population.parameters import ParameterElement
from ispm.spec.resolve.scope import BuildContext


@dataclass(frozen=True, eq=False)
class Deviation:
    """A parameter that varies by year, and how it acts.

    Attributes:
        positions: Where it stands in the vector, by year and then by cell; -1 if nowhere.
        ahead: How many years after the stock's it was estimated for.
        is_step: Whether it is added up over the years, as in a random walk.
        is_lagged: Whether it acts in other years than its own.
    """

    name: str
    positions: Integers
    ahead: int
    sets_recruits: bool
    is_step: bool
    is_lagged: bool


@dataclass(frozen=True, eq=False)
class DeviationProcess:
    """The autoregression that a deviation follows in the future, on its working scale.

    Attributes:
        span: The positions of the years that it is modelled on.
        past: Its values then, less their mean, by replicate, year and cell.
        centre: What it varies about, by replicate and cell.
        is_centred: By cell, whether that is its prior's centre or its start, and not its mean.
        autocorrelation: The plan's, if it replaces the fitted one.
    """

    deviation: Deviation
    span: range
    past: Floats
    centre: Floats
    is_centred: Flags
    has_prior: Flags
    is_random: bool
    autocorrelation: float | None

    @classmethod
    def of(
        cls,
        deviation: Deviation,
        working: Floats,
        settings: Parameters,
        rule: schema.FutureRecruitment,
        spans: tuple[range, range],
    ) -> "DeviationProcess":
        """The process at each replicate's parameters. `draw_future_deviations` explains `spans`."""
        positions = deviation.positions
        span = spans[0] if deviation.sets_recruits else spans[1]
        is_fitted = positions[span.start : span.stop] >= 0
        past = np.where(is_fitted, working[:, positions[span.start : span.stop]], 0.0)
        mean = past.sum(axis=1) / np.maximum(is_fitted.sum(axis=0), 1)
        method = rule.method if deviation.sets_recruits else "curve"
        # A random walk's steps, or the departures from a curve, are centred where the spec says.
        has_prior = settings.prior_precision[positions[-1]] > 0
        is_centred = deviation.is_step | (has_prior & (method == "curve")) | ~is_fitted.any(axis=0)
        return cls(
            deviation,
            span,
            past=np.where(is_fitted, past - mean[:, None], 0.0),
            centre=np.where(is_centred, _usual(positions[-1], settings), mean),
            is_centred=is_centred,
            has_prior=has_prior,
            is_random=method in ("resample", "curve"),
            autocorrelation=rule.autocorrelation if deviation.sets_recruits else None,
        )

    @property
    def is_constant(self) -> bool:
        """Whether the past is the same in every year."""
        return bool(np.ptp(self.past, axis=1).max() < 1e-12)

    @property
    def fitted_autocorrelation(self) -> Floats:
        """The past's at a lag of one year, by replicate."""
        past = self.past
        return ratio((past[:, 1:] * past[:, :-1]).sum((1, 2)), (past**2).sum((1, 2)))

    def innovations(self) -> tuple[Floats, Floats]:
        """Each replicate's autocorrelation, and innovations that keep each cell's variance."""
        past = self.past
        fitted = self.fitted_autocorrelation[:, None, None]
        residuals = past[:, 1:] - fitted * past[:, :-1] if past.shape[1] > 2 else past
        residuals = residuals - residuals.mean(axis=1, keepdims=True)
        rho = fitted if self.autocorrelation is None else np.full_like(fitted, self.autocorrelation)
        wanted = (1 - rho**2) * past.var(axis=1, keepdims=True)
        return rho[:, 0], residuals * np.sqrt(ratio(wanted, residuals.var(axis=1, keepdims=True)))


def deviations_of(
    context: BuildContext,
    cells: Sequence[ParameterElement],
    schedule: Schedule,
    read: Collection[Node],
) -> list[Deviation]:
    """Each parameter by year among the nodes that are read, with its roles."""
    of_recruitment = roles.recruitment_deviations(context, schedule)
    steps = roles.random_walk_steps(context, read)
    lagged = roles.lagged_parameters(context, read)
    used = context.inputs.parameters_in(read)
    years = context.axes["year"].labels
    last = context.axes.years
    by_parameter: dict[str, dict[tuple[Label, ...], dict[int, int]]] = {}
    for at, cell in enumerate(cells):
        if "year" in cell.labels and cell.parameter in used:
            others = tuple(x for axis, x in cell.labels.items() if axis != "year")
            year = int(cell.labels["year"]) - int(years[0])
            by_parameter.setdefault(cell.parameter, {}).setdefault(others, {})[year] = at
    deviations = []
    for name, series in by_parameter.items():
        count = max(last, 1 + max(max(x) for x in series.values()))
        positions = np.array([[x.get(year, -1) for x in series.values()] for year in range(count)])
        deviations.append(
            Deviation(
                name,
                positions,
                ahead=count - last,
                sets_recruits=name in of_recruitment,
                is_step=name in steps,
                is_lagged=name in lagged,
            )
        )
    return deviations


def check_recruitment(
    plan: Plan[schema.Common], rule: schema.FutureRecruitment, deviations: Sequence[Deviation]
) -> None:
    """Refuse settings that would have no effect, or another than they say."""
    of_recruits = [x for x in deviations if x.sets_recruits]
    is_held = rule.method in ("hold", "low")
    instead = "Set the recruits themselves with 'changes'."
    if is_held and rule.autocorrelation is not None:
        raise plan.error(
            "recruitment.autocorrelation", "held recruits have none.", "Remove it.", code="conflict"
        )
    if not of_recruits and (rule.method == "low" or rule.years or rule.autocorrelation is not None):
        raise plan.error(
            "recruitment", f"the model has no deviations of it by year. {instead}", code="no_effect"
        )
    for x in of_recruits:
        if (rule.method == "low" and (x.is_lagged or x.is_step)) or (
            x.is_step and is_held and rule.years
        ):
            raise plan.error(
                "recruitment.method",
                f"'{x.name}' acts in later years too, so holding it would not give the recruits "
                f"of those years. {instead}",
                code="unsupported",
            )


def draw_future_deviations(
    values: ParameterDraws,
    deviations: Sequence[Deviation],
    settings: Parameters,
    rule: schema.FutureRecruitment,
    spans: tuple[range, range],
    streams: RandomStreams | None,
) -> ParameterDraws:
    """Each replicate's parameters, with the deviations of future years filled in.

    A deviation follows a first-order autoregression, fitted to that replicate's own values. Its
    innovations are bootstrapped by year, jointly across cells and parameters, which keeps the
    correlation between them. Where the past does not vary, they come from the prior.

    Args:
        spans: The years that recruitment is modelled on, and those that all else is, which end
            with the last that was fitted.
        streams: None holds every deviation at its mean.
    """
    values = values.copy()
    working = settings.working(values)
    known = spans[1].stop
    for deviation in deviations:
        positions = deviation.positions
        first = known + deviation.ahead
        process = DeviationProcess.of(deviation, working, settings, rule, spans)
        centre = process.centre
        future = np.repeat(centre[:, None], len(positions) - first, axis=1)
        if streams is not None and process.is_random:
            rho, innovations = process.innovations()
            uniforms = streams.uniform("deviations", len(positions) - known)[:, deviation.ahead :]
            picked = (uniforms * innovations.shape[1]).astype(int)
            shocks = np.take_along_axis(innovations, picked[..., None], axis=1)
            if process.is_constant:
                normal = streams.normal(f"prior of {deviation.name}", *future.shape[1:])
                shocks = (
                    normal
                    * _prior_sd(positions[-1], settings, values)
                    * np.sqrt(1 - rho**2)[..., None]
                )
            last = np.where(
                positions[first - 1] >= 0, working[:, positions[first - 1]] - centre, 0.0
            )
            for k in range(future.shape[1]):
                last = rho * last + shocks[:, k]
                future[:, k] += last
            if process.is_constant:
                future = _as_skewed(future, process, settings, values)
        at = positions[first:][positions[first:] >= 0]
        working[:, at] = future[:, positions[first:] >= 0]
        values[:, at] = settings.natural(working)[:, at].clip(
            settings.lower[at], settings.upper[at]
        )
    return values


def _as_skewed(
    future: Floats, process: DeviationProcess, settings: Parameters, values: Floats
) -> Floats:
    """Normal draws about a prior's centre, as the same quantiles of a gamma or a beta prior."""
    if settings.skewed is None:
        return future
    at = process.deviation.positions[-1]
    cells: Parameters = jax.tree.map(lambda x: x[at][None, None], settings._replace(zero_sums=None))
    assert cells.skewed is not None
    z = ratio(future - process.centre[:, None], _prior_sd(at, settings, values))
    is_skewed = cells.skewed.is_given & process.is_centred
    return np.where(is_skewed, cells.working(cells.skewed.quantile(z)), future)


def _usual(at: Integers, settings: Parameters) -> Floats:
    has_prior = settings.prior_precision > 0
    return settings.working(np.where(has_prior, settings.prior_centre, settings.start))[at]


def _prior_sd(at: Integers, settings: Parameters, values: Floats) -> Floats:
    """On the working scale, by replicate, year and cell; 0 where there is no prior."""
    precision = settings.prior_precision[at]
    source = settings.prior_sd_from[at]
    sd = np.where(
        source >= 0, values[:, source], np.where(precision > 0, precision, np.inf) ** -0.5
    )
    natural = np.where(settings.prior_on_log, settings.start, 1.0) / settings.stretch(
        settings.start
    )
    return np.asarray((sd * natural[at])[:, None])
