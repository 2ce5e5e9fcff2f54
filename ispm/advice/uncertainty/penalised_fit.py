"""Whether a fit's recruitment deviations are penalised, and where integrating would move it."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ispm.errors import Message, listing
from ispm.inference.shift import integrated_estimates
from ispm.numerics.arrays import Flags, Floats
from ispm.numerics.trace_cache import cached
from ispm.runs.parallel.jobs import Worker
from ispm.runs.result import Fit
from ispm.runs.runtime import quiet_blas
from ispm.runs.warm_start import warm_start
from ispm.spec.document.schema import Spec
from ispm.spec.model import Model

_MATTERS = 0.05  # In a probability, or as a share of a catch, an F or a status.

_LATEST: dict[tuple[str, bytes], "PenalisedFit"] = {}


@dataclass(frozen=True)
class Effect:
    """What integrating would do to one figure of the advice."""

    figure: str
    change: float
    is_probability: bool = False

    def __str__(self) -> str:
        size = f"{abs(self.change):.2f}" if self.is_probability else f"{abs(self.change):.0%}"
        return f"{'raise' if self.change > 0 else 'lower'} {self.figure} by about {size}"


@dataclass(frozen=True, eq=False)
class PenalisedFit:
    """A fit that does not integrate over its recruitment deviations by Laplace's method.

    Attributes:
        names: The parameters that are such deviations.
        integrated: Roughly, the estimates if it did; None if they could not be found.
    """

    spec: Spec
    names: list[str]
    integrated: Floats | None

    @staticmethod
    def of(fit: Fit, model: Model, worker: Worker) -> "PenalisedFit | None":
        """None for any other run. The last fit's search is kept, since it gives much advice."""
        settings = model.arguments.parameters
        parameters = np.array([cell.parameter for cell in model.cells], str)
        is_free = ~(fit.parameters["fixed"] | fit.parameters["at_bound"]).to_numpy(bool)
        is_deviation = is_free & np.isin(parameters, model.roles.recruitment_deviations)
        is_penalised = is_deviation & ~(settings.random & (model.spec.fit.random == "laplace"))
        if not (fit.converged and is_penalised.any()):
            return None
        key = fit.document.digest, fit.parameters["estimate"].to_numpy(float).tobytes()
        if (penalised := _LATEST.get(key)) is None:
            held, random = ~is_free | model.spreads, is_deviation | settings.random
            search = partial(_integrated, fit, model, held, random, worker)
            inputs = [key, held.tobytes(), fit.covariance is None]
            # A user's function may read values that no key shows.
            integrated = search() if model.functions else _saved(inputs, search)
            names = list(dict.fromkeys(parameters[is_penalised].tolist()))
            penalised = PenalisedFit(model.spec, names, integrated)
            _LATEST.clear()
            _LATEST[key] = penalised
        return penalised

    def warnings(self, effects: Iterable[Effect], place: str = "") -> Iterator[Message]:
        """A warning of the largest effects that matter, or that there is no knowing."""
        mattering = [x for x in effects if abs(x.change) > _MATTERS]
        if self.integrated is None:
            outcome = "could move this advice, by an amount that could not be worked out"
        elif mattering:
            largest = {x.is_probability: x for x in sorted(mattering, key=lambda x: abs(x.change))}
            outcome = f"would {', and '.join(str(largest[x]) for x in sorted(largest))}"
        else:
            return
        yield Message(
            "penalised_fit",
            "The fit estimates its recruitment deviations like any other parameter, which biases "
            f"the rest. Integrating over them {outcome}.",
            f"{self._fix()}, and fit again. Or run mcmc, and draw from its posterior.",
            place=place,
        )

    def _fix(self) -> str:
        spec = self.spec
        declared = {name: spec.parameters[name] for name in self.names}
        steps = []
        if fixed_effects := [f"parameters.{k}" for k, x in declared.items() if not x.random]:
            steps.append(f"give {listing(fixed_effects)} random = true")
        barred = [
            key
            for key, default in (("bounds", None), ("scale", "linear"), ("sum_to_zero", False))
            if any(getattr(x, key) != default for x in declared.values())
        ]
        if barred:
            steps.append(f"remove {'its' if len(declared) == 1 else 'their'} {listing(barred)}")
        if spec.fit.random != "laplace":
            steps.append("set fit.random = 'laplace'")
        return f"In the spec, {', '.join(steps)}"


def _saved(key: object, search: Callable[[], Floats | None]) -> Floats | None:
    """A search's result, from the cache on disk if an earlier command left it there."""
    content = cached("search", key, lambda: b"" if (x := search()) is None else x.tobytes())
    return np.frombuffer(content).copy() if content else None


@quiet_blas()
def _integrated(
    fit: Fit, model: Model, held: Flags, random: Flags, worker: Worker
) -> Floats | None:
    """The estimates under Laplace's approximation, roughly, on their natural scale."""
    worker.progress("checking how far integrating over recruitment would move the fit")
    model, curvature = warm_start(model, fit)
    model = model.holding(held)
    problem = replace(model.problem(model.calls(worker.devices)), curvature=curvature)
    x = integrated_estimates(problem, random & problem.estimated)
    settings = model.arguments.parameters
    return None if x is None else np.asarray(settings.balanced(settings.natural(x)))
