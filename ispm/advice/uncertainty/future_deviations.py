"""Carry the parameters that vary by year into the future."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace

import jax
import numpy as np
from scipy.special import logsumexp

from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.shapes import ParameterDraws
from ispm.advice.uncertainty.autoregressed import Autoregressed
from ispm.advice.uncertainty.autoregression import Autoregression
from ispm.advice.uncertainty.mean_recruitment import Multiplier
from ispm.advice.uncertainty.parameter_draws import RandomStreams
from ispm.dynamics.recruitment import Recruitment
from ispm.dynamics.year import Schedule
from ispm.fields.axes import Label
from ispm.fields.graph import Node, walk
from ispm.numerics.arrays import Flags, Floats, Integers, ratio
from ispm.observations.parameters import Parameters
from ispm.spec import roles
from ispm.spec.population.parameters import Layout
from ispm.spec.resolve.scope import BuildContext

FEWEST_YEARS = 10
"""Of a plan's own window. From fewer, drawn means would be many times too high now and then."""


@dataclass(frozen=True, eq=False)
class Deviation:
    """A parameter that varies by year, and how it acts.

    Attributes:
        positions: Where it stands in the vector, by year and then by cell; -1 if nowhere.
        ahead: How many years after the stock's it was estimated for.
        is_step: Whether it is added up over the years, as in a random walk.
        is_lagged: Whether it acts in other years than its own.
        multiplier: What it multiplies recruits by, if it is a deviation of them and not a step.
        scaled_by: Earlier deviations, each of one cell, that multiply the same recruits.
        elsewhere: Its value where it has no position, if that is a number.
        autoregressed: Set if it is the innovations of a formula's own autoregression.
    """

    name: str
    positions: Integers
    ahead: int
    sets_recruits: bool
    is_step: bool
    is_lagged: bool
    multiplier: Multiplier | None = None
    scaled_by: tuple[str, ...] = ()
    elsewhere: float = np.nan
    autoregressed: Autoregressed | None = None

    def series(self, values: ParameterDraws, settings: Parameters) -> Floats:
        """On its working scale, by replicate, year and cell; NaN where it is not known.

        That of innovations is the series that the formula makes of them.
        """
        at = self.positions
        elsewhere = settings.working(np.full_like(settings.start, self.elsewhere))[at.max()]
        own = np.where(at >= 0, settings.working(values)[:, at], elsewhere)
        own = np.where(np.isfinite(own), own, np.nan)
        if self.autoregressed is None:
            return own
        return self.autoregressed.series(np.nan_to_num(own), values)


@dataclass(frozen=True, eq=False)
class DeviationProcess:
    """What a deviation is to do in the future, on its working scale.

    Attributes:
        span: The positions of the years that it is modelled on.
        past: Its values then, less their mean, by replicate, year and cell.
        centre: What it is held at, by replicate and cell.
        is_centred: By cell, whether that is its prior's centre or its start, and not its mean.
        autocorrelation: The plan's, if it replaces the past's.
        exponent: By replicate, the k by which recruits are `exp(k * deviation)`, or else 0.
        is_brief: Whether the plan gives too few years to draw the parameters of a process from.
    """

    deviation: Deviation
    span: range
    past: Floats
    centre: Floats
    is_centred: Flags
    has_prior: Flags
    is_random: bool
    autocorrelation: float | None
    exponent: Floats
    is_brief: bool

    @classmethod
    def of(
        cls,
        deviation: Deviation,
        values: ParameterDraws,
        settings: Parameters,
        rule: schema.FutureRecruitment,
        span: range,
    ) -> "DeviationProcess":
        """The process at each replicate's parameters, about the plain mean of its past."""
        positions = deviation.positions
        years = np.array(span)
        if deviation.sets_recruits and (positions[years] >= 0).any():
            # Years in which it was not estimated tell nothing of its spread.
            years = years[(positions[years] >= 0).any(axis=1)]
        is_fitted = positions[years] >= 0
        past = np.where(is_fitted, deviation.series(values, settings)[:, years], 0.0)
        mean = past.sum(axis=1) / np.maximum(is_fitted.sum(axis=0), 1)
        method = rule.method if deviation.sets_recruits else "curve"
        # A random walk's steps, or the departures from a curve, are centred where the spec says.
        has_prior = settings.prior_precision[positions[-1]] > 0
        is_centred = deviation.is_step | (has_prior & (method == "curve")) | ~is_fitted.any(axis=0)
        multiplier = deviation.multiplier
        return cls(
            deviation,
            span,
            past=np.where(is_fitted, past - mean[:, None], 0.0),
            centre=np.where(is_centred, _usual(positions[-1], settings), mean),
            is_centred=is_centred,
            has_prior=has_prior,
            is_random=method in ("resample", "curve"),
            autocorrelation=rule.autocorrelation if deviation.sets_recruits else None,
            exponent=multiplier.exponents(values) if multiplier else np.zeros(len(values)),
            is_brief=rule.years is not None and len(span) < FEWEST_YEARS,
        )

    @property
    def is_constant(self) -> bool:
        """Whether the past is the same in every year."""
        return bool(np.ptp(self.past, axis=1).max() < 1e-12)

    @property
    def resamples_recruits(self) -> bool:
        return self.deviation.sets_recruits and self.is_random and not self.is_constant

    @property
    def is_uncertain(self) -> bool:
        """Whether the parameters of its autoregression are drawn, rather than fitted."""
        return self.resamples_recruits and not self.is_brief

    def log_multipliers(self, values: ParameterDraws, settings: Parameters) -> Floats:
        """Of recruits, by replicate, year of the span and cell; NaN where they are not known."""
        past = self.deviation.series(values, settings)[:, self.span.start : self.span.stop]
        return past * self.exponent[:, None, None]

    def from_log_multiplier(self, log: Floats, otherwise: Floats | float) -> Floats:
        """The value that gives a log multiplier; `otherwise` if it is linear or is centred."""
        exponent = self.exponent[:, None]
        is_set = (exponent != 0) & ~self.is_centred
        return np.where(is_set, log / np.where(is_set, exponent, 1.0), otherwise)


def processes_of(
    values: ParameterDraws,
    deviations: Sequence[Deviation],
    settings: Parameters,
    rule: schema.FutureRecruitment,
    spans: tuple[range, range],
) -> dict[str, DeviationProcess]:
    """Each deviation's process. Recruitment's are centred where they give mean recruitment.

    `draw_future_deviations` explains the arguments.
    """

    def mean(logs: Floats) -> Floats:
        is_known = np.isfinite(logs) | np.isnan(logs).all(axis=1, keepdims=True)
        weights = is_known / is_known.sum(axis=1, keepdims=True)
        return np.asarray(logsumexp(np.nan_to_num(logs), axis=1, b=weights))

    processes = {}
    logs = {}
    for x in deviations:
        process = DeviationProcess.of(x, values, settings, rule, spans[0 if x.sets_recruits else 1])
        logs[x.name] = process.log_multipliers(values, settings)
        centre = process.from_log_multiplier(_own_part(mean, x, logs), process.centre)
        processes[x.name] = replace(process, centre=centre)
    return processes


def _own_part(
    mean: Callable[[Floats], Floats], deviation: Deviation, logs: dict[str, Floats]
) -> Floats:
    """What a deviation adds to the log of a mean multiplier, beyond those that also scale it."""
    own = logs[deviation.name]
    others = [
        x for name, x in logs.items() if name in deviation.scaled_by and x.shape[1] == own.shape[1]
    ]
    if not others:
        return mean(own)
    shared = np.sum(others, axis=0)
    return mean(own + shared) - mean(shared)


def deviations_of(
    context: BuildContext,
    layout: Layout,
    schedule: Schedule,
    read: Collection[Node],
) -> list[Deviation]:
    """Each parameter by year among the nodes that are read, with its roles.

    Those of one cell come first.
    """
    of_recruitment = roles.recruitment_deviations(context, schedule)
    steps = roles.random_walk_steps(context, read)
    lagged = roles.lagged_parameters(context, read)
    used = context.inputs.parameters_in(read)
    years = context.axes["year"].labels
    last = context.axes.years
    by_parameter: dict[str, dict[tuple[Label, ...], dict[int, int]]] = {}
    for at, cell in enumerate(layout.cells):
        if "year" in cell.labels and cell.parameter in used:
            others = tuple(x for axis, x in cell.labels.items() if axis != "year")
            year = int(cell.labels["year"]) - int(years[0])
            by_parameter.setdefault(cell.parameter, {}).setdefault(others, {})[year] = at
    recruits = [x.event.recruits for x in schedule if isinstance(x.event, Recruitment)]
    deviations: list[Deviation] = []
    for name, series in sorted(by_parameter.items(), key=lambda x: len(x[1]) > 1):
        count = max(last, 1 + max(max(x) for x in series.values()))
        positions = np.array([[x.get(year, -1) for x in series.values()] for year in range(count)])
        multiplier = None
        if name in of_recruitment and name not in steps:
            known = context.axes.history + count - last
            multiplier = Multiplier.of(name, positions, known, recruits, context, layout.settings)
        cells = [layout.cells[at].labels for at in positions.max(axis=0)]
        shared = {x.name: x.multiplier for x in deviations if x.positions.shape[1] == 1}
        elsewhere = context.spec.parameters[name].elsewhere
        deviations.append(
            Deviation(
                name,
                positions,
                ahead=count - last,
                sets_recruits=name in of_recruitment,
                is_step=name in steps,
                is_lagged=name in lagged,
                multiplier=multiplier,
                scaled_by=tuple(
                    n for n, x in shared.items() if x and multiplier and multiplier.is_scaled_by(x)
                ),
                elsewhere=elsewhere if isinstance(elsewhere, float | int) else np.nan,
                autoregressed=Autoregressed.of(name, cells, [*walk(recruits), *read], context),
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

    A deviation follows a first-order autoregression, given that replicate's own values. Its
    innovations are bootstrapped by year, jointly across cells and parameters, which keeps the
    correlation between them. Where the past does not vary, they come from the prior.

    Args:
        spans: The years that recruitment is modelled on, and those that all else is, which end
            with the last that was fitted.
        streams: None holds every deviation at its centre.
    """
    values = values.copy()
    working = settings.working(values)
    known = spans[1].stop
    responses: dict[str, Floats] = {}
    for process in processes_of(values, deviations, settings, rule, spans).values():
        deviation = process.deviation
        positions = deviation.positions
        first = known + deviation.ahead
        future = np.repeat(process.centre[:, None], len(positions) - first, axis=1)
        latest = deviation.series(values, settings)[:, first - 1]
        if streams is not None and process.is_random:
            centre, (rho, innovations, _) = _autoregression(process, streams, responses)
            uniforms = streams.uniform("deviations", len(positions) - known)[:, deviation.ahead :]
            picked = (uniforms * innovations.shape[1]).astype(int)
            shocks = np.take_along_axis(innovations, picked[..., None], axis=1)
            if process.is_constant:
                if deviation.autoregressed and process.autocorrelation is None:
                    rho = deviation.autoregressed.rho(values)
                normal = streams.normal(f"prior of {deviation.name}", *future.shape[1:])
                shocks = (
                    normal
                    * _prior_sd(positions[-1], settings, values)
                    * np.sqrt(1 - rho**2)[:, None]
                )
            last = np.where(positions[first - 1] >= 0, latest - centre, 0.0)
            for k in range(future.shape[1]):
                last = rho * last + shocks[:, k]
                future[:, k] = centre + last
            if process.is_constant:
                future = _as_skewed(future, process, settings, values)
        if deviation.autoregressed:
            onward = np.concatenate([latest[:, None], future], axis=1)
            future = deviation.autoregressed.innovations(onward, values)
        at = positions[first:][positions[first:] >= 0]
        working[:, at] = future[:, positions[first:] >= 0]
        values[:, at] = settings.natural(working)[:, at].clip(
            settings.lower[at], settings.upper[at]
        )
    return values


def _autoregression(
    process: DeviationProcess, streams: RandomStreams, responses: dict[str, Floats]
) -> tuple[Floats, Autoregression]:
    """What a deviation varies about, and how.

    A replicate's recruits have a long-run mean that differs from mean recruitment only by the drawn
    error of that mean, whatever variance is drawn.

    Args:
        responses: Those of the log multipliers of earlier deviations. This one's are added.
    """
    if process.is_uncertain:
        drawn = Autoregression.drawn(process.past, process.autocorrelation, streams)
    else:
        drawn = Autoregression.fitted(process.past, process.autocorrelation)
    if not process.resamples_recruits:
        return process.centre, drawn
    responses[process.deviation.name] = drawn.responses * process.exponent[:, None, None, None]

    def long_run(logs: Floats) -> Floats:
        return np.asarray(np.log(np.exp(logs).mean(axis=1)).sum(axis=1))

    excess = process.from_log_multiplier(_own_part(long_run, process.deviation, responses), 0.0)
    return process.centre + np.where(process.is_centred, 0.0, drawn.mean_error) - excess, drawn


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
