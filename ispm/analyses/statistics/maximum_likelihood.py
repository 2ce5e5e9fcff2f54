"""Fit a small likelihood with the optimiser, Hessian and delta method of the main model."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.stats
from jax import Array

from ispm.analyses.framework.method import estimates
from ispm.analyses.statistics.profile_intervals import profile_limits
from ispm.errors import Message, as_message, listing
from ispm.inference.estimate import UNDETERMINED, Z95, estimate
from ispm.inference.intervals import ANY, POSITIVE, Support, wald_interval
from ispm.inference.problem import AtEach, Problem
from ispm.numerics.arrays import Floats, Values
from ispm.numerics.batches import end_to_end
from ispm.numerics.compilation import compiler_options
from ispm.numerics.information import information
from ispm.numerics.threads import in_parallel

NamedArrays: TypeAlias = Mapping[str, Array]

_ADVICE = "The data lack the contrast for that. Add rows, or fit a simpler model"


@dataclass(frozen=True)
class MLEParameter:
    """A parameter of a likelihood, or a vector of them.

    Attributes:
        log: Whether it is positive, and is estimated, and has its interval, on the log scale.
        fixed: Whether it is fixed at its start; for a vector, that may vary by element.
    """

    start: Values
    lower: Values = -np.inf
    upper: Values = np.inf
    log: bool = False
    fixed: Values = False

    @property
    def support(self) -> Support:
        return Support("log" if self.log else "linear", np.ravel(self.lower), np.ravel(self.upper))


@dataclass(frozen=True)
class MLEResult:
    """Maximum-likelihood estimates of parameters and derived quantities, by name.

    Attributes:
        errors: NaN if the fit failed, or for a parameter that is fixed or on a bound.
        supports: The scale of the interval and the bounds of each that has any.
        objective: The negative log-likelihood.
        terms: The negative log-likelihood of each record, before its count.
        quantile: The half-width of a 95% interval, in standard errors.
        limits: Profile-likelihood intervals, which take the place of Wald's.
    """

    values: Mapping[str, Floats]
    errors: Mapping[str, Floats]
    supports: Mapping[str, Support]
    objective: float
    terms: Floats
    n_parameters: int
    warnings: list[Message]
    failures: list[Message]
    quantile: float = Z95
    limits: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def rows(self, name: str, **labels: Any) -> pd.DataFrame:
        """The rows of estimates.csv for one parameter or derived quantity."""
        value = self.values[name].ravel()
        se = self.errors[name].ravel()
        support = self.supports.get(name, ANY)
        interval = self.limits.get(name) or wald_interval(value, se, support, self.quantile)
        return estimates(name, value, se, interval, **labels)

    def rescaled(self, n_residuals: int) -> "MLEResult":
        """The result with its errors scaled by the residual variance, and t intervals.

        It is for a fit to `n_residuals` residuals whose sds were known only up to a common factor.
        """
        df = n_residuals - self.n_parameters
        factor = np.sqrt(2 * self.objective / df)
        errors = {name: x * factor for name, x in self.errors.items()}
        return replace(self, errors=errors, quantile=float(scipy.stats.t.ppf(0.975, df)))

    @property
    def statistics(self) -> dict[str, float]:
        """The objective, the number of parameters and AIC, for summary.json."""
        count = self.n_parameters
        aic = 2 * (self.objective + count)
        return {"objective": self.objective, "n_parameters": count, "aic": aic}


def maximise(
    terms: Callable[[NamedArrays, Any], Array],
    parameters: Mapping[str, MLEParameter],
    data: Any,
    *,
    counts: Values = 1.0,
    derived: Callable[[NamedArrays, Any], NamedArrays] = lambda *_: {},
    positive: Sequence[str] = (),
    squared: bool = False,
    profiled: Sequence[str] = (),
) -> MLEResult:
    """Maximise a likelihood, by minimising the sum of `counts * terms(parameters, data)`.

    Args:
        terms: The negative log-likelihood of each record. Their outer products steer the search.
        data: Arrays, in any tuple or dict, that are passed on rather than compiled in.
        derived: Further quantities, which get standard errors by the delta method.
        positive: Those of them whose intervals are on the log scale.
        squared: Whether the terms are residuals, in sds, and half their squares are summed.
        profiled: Single parameters, not on the log scale, whose intervals are by profile.
    """
    shapes = {name: np.shape(x.start) for name, x in parameters.items()}
    cuts = np.cumsum([int(np.prod(shape)) for shape in shapes.values()])[:-1]

    def flat(key: str) -> Floats:
        parts = (np.broadcast_to(getattr(x, key), shapes[n]) for n, x in parameters.items())
        return np.concatenate([part.ravel() for part in parts]).astype(float)

    is_log = flat("log") > 0
    is_fixed = flat("fixed") > 0

    def transformed(values: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return np.where(is_log, np.log(np.maximum(values, 0)), values)

    def named(x: Array) -> NamedArrays:
        parts = jnp.split(jnp.where(is_log, jnp.exp(jnp.where(is_log, x, 0.0)), x), cuts)
        return {n: part.reshape(shapes[n]) for n, part in zip(shapes, parts, strict=True)}

    def objective(x: Array, arguments: Any) -> tuple[Array, Array]:
        term_data, term_counts = arguments
        record_terms = terms(named(x), term_data).ravel()
        nll = record_terms**2 / 2 if squared else record_terms
        return jnp.sum(term_counts * nll), record_terms

    @partial(jax.jit, compiler_options=compiler_options())
    def evaluate(x: Array, arguments: Any) -> tuple[Any, Array, NamedArrays]:
        quantities = {**named(x), **derived(named(x), arguments[0])}
        return *jax.value_and_grad(objective, has_aux=True)(x, arguments), quantities

    arguments = jax.device_put((data, np.ravel(counts).astype(float)))

    def value_and_gradient(x: Floats) -> tuple[float, Floats]:
        (value, _), gradient, _ = evaluate(x, arguments)
        return float(value), np.asarray(gradient)

    def at_each(pick: Callable[..., Sequence[Array]]) -> AtEach:
        def run(points: Sequence[Floats]) -> Iterator[Floats]:
            return in_parallel(lambda x: end_to_end(pick(*evaluate(x, arguments))), points)

        return run

    lower = transformed(flat("lower"))
    upper = transformed(flat("upper"))
    start = np.clip(transformed(flat("start")), lower, upper)
    scores = at_each(lambda scored, *_: [scored[1]])
    weights = np.broadcast_to(np.ravel(counts), len(next(scores([start])))).astype(float)
    names = [
        f"{name}[{k + 1}]" if shape else name
        for name, shape in shapes.items()
        for k in range(int(np.prod(shape)))
    ]
    problem = Problem(
        names,
        start,
        lower,
        upper,
        phase=np.where(is_fixed, 0, 1),
        value_and_gradient=value_and_gradient,
        information=lambda points, steps: information(scores(points), weights, steps),
        probes=at_each(lambda _, gradient, quantities: [gradient, *quantities.values()]),
        hessian_times=lambda _: iter(()),  # Only the exact Hessian asks for it.
    )
    result = estimate(problem)
    (_, record_terms), _, best = evaluate(result.point.x, arguments)
    values = {n: np.asarray(x) for n, x in best.items()}
    ends = np.cumsum([x.size for x in values.values()])
    flat_errors = (
        np.full(ends[-1], np.nan) if result.output_errors is None else result.output_errors
    )
    errors = {
        name: part.reshape(values[name].shape)
        for name, part in zip(values, np.split(flat_errors, ends[:-1]), strict=True)
    }
    errors.update({name: np.where(errors[name] > 0, errors[name], np.nan) for name in parameters})
    on_bound = problem.named(problem.on_bound(result.point.x))
    warning = Message(
        "on_bound", f"On a bound: {listing(on_bound)}.", "Standard errors are conditional on that."
    )
    return MLEResult(
        values,
        errors,
        dict.fromkeys(positive, POSITIVE) | {name: x.support for name, x in parameters.items()},
        result.point.value,
        np.asarray(record_terms),
        int((~is_fixed).sum()),
        [warning] if on_bound else [],
        # A method has no priors, which the main model's advice would suggest.
        [
            Message(x.code, x.problem, _ADVICE) if x.code == UNDETERMINED else x
            for x in map(as_message, result.failures)
        ],
        limits={
            name: profile_limits(problem, result, names.index(name))
            for name in profiled
            if np.isfinite(errors[name])
        },
    )
