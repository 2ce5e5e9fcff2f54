"""A fitted model made ready to run on, and the uncertainty of its parameters."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import cached_property

import jax
import numpy as np

from ispm.advice.operating_model.extend_years import FutureRows, future_context
from ispm.advice.operating_model.sampling_design import Design
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.uncertainty.parameter_draws import Normal, Sample, Streams, Uncertainty
from ispm.errors import InputError
from ispm.fields.graph import walk
from ispm.numerics.arrays import Floats, Integers
from ispm.runs.frames import estimates_by_label
from ispm.runs.result import Fit
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.model import Model
from ispm.spec.population.parameters import Layout, lay_out_parameters
from ispm.spec.resolve.functions import UserFunctions
from ispm.spec.resolve.scope import BuildContext


@dataclass(frozen=True, eq=False)
class Subject:
    """What is projected, in a form that can be sent to a worker.

    Attributes:
        document: The fit's, with what the plan adds to it.
        posterior: The parameters of each draw of an MCMC, if they are to be used.
        doubts: What is wrong with those draws.
    """

    fit: Fit
    document: ResolvedSpec
    uncertainty: schema.Uncertainty
    posterior: Floats | None = None
    doubts: Sequence[str] = ()

    @property
    def cautions(self) -> list[str]:
        if self.uncertainty != "hessian" or self.fit.covariance is not None:
            return list(self.doubts)
        return ["The model has no standard errors, so its parameters are taken as known."]


@dataclass(frozen=True, eq=False)
class Extended:
    """A model that runs on after its history.

    Attributes:
        designs: The part in the future of each data set that it has.
        first_observed: The position of the first year with any data.
    """

    context: BuildContext
    layout: Layout
    designs: dict[str, Design]
    first_observed: int


def designs_of(model: Model, recent: int) -> dict[str, Design]:
    years = model.axes.years
    return {data.name: Design(data, years, min(recent, years)) for data in model.data}


def years_of_lead(model: Model) -> int:
    """How far beyond a year a model must run to predict all that it reports or fits of it."""
    roots = jax.tree.leaves([model.structure.terms, model.structure.outputs])
    return model.axes.years - min(
        [model.axes.years, *(x.shape["year"] for x in walk(roots) if "year" in x.shape)]
    )


def first_observed(designs: Collection[Design]) -> int:
    return min(
        (int(x.years[x.years >= 0].min()) for x in designs if (x.years >= 0).any()), default=0
    )


class Basis:
    """A subject's model, to the last year that a plan needs.

    Args:
        model: The subject's, as it was fitted.
        years: How many to add.
    """

    def __init__(
        self,
        subject: Subject,
        model: Model,
        plan: Plan[schema.Common],
        years: int,
        functions: UserFunctions,
    ) -> None:
        self.subject, self.model, document = subject, model, subject.document
        if not any(fleet.driven_by for fleet in model.spec.fleets.values()):
            raise InputError(
                f"{model.document.place('fleets')}: no fleet fishes, so there is nothing to "
                "advise on. Give one 'driven_by'."
            )
        designs = designs_of(model, plan.settings.recent_years)
        rows = {name: FutureRows(design.data) for name, design in designs.items()}
        added = max(years, 0) + years_of_lead(model)
        context = future_context(
            document, document.validated(), functions, added, rows, plan.settings.tables
        )
        self.extended = Extended(
            context, lay_out_parameters(context), designs, first_observed(designs.values())
        )
        self.estimates = estimates_by_label(subject.fit.parameters, model)

    @cached_property
    def _positions(self) -> tuple[Integers, Integers]:
        """Where the fitted parameters stand in their own vector, and in the longer one."""
        places = {str(cell): k for k, cell in enumerate(self.extended.layout.cells)}
        pairs = [(k, places[str(x)]) for k, x in enumerate(self.model.cells) if str(x) in places]
        return np.array([x for x, _ in pairs], int), np.array([x for _, x in pairs], int)

    @cached_property
    def normal(self) -> Normal | None:
        covariance, settings = self.subject.fit.covariance, self.model.arguments.parameters
        if covariance is None or not covariance.size:
            return None
        names = {str(cell): k for k, cell in enumerate(self.model.cells)}
        free = np.array([names[name] for name in covariance["parameter"].values])
        stretch = settings.stretch(self.estimates)[free]
        return Normal(
            settings, self.estimates, free, covariance.values / np.outer(stretch, stretch)
        )

    @property
    def uncertainty(self) -> Uncertainty:
        if self.subject.uncertainty == "mcmc" and self.subject.posterior is not None:
            return Sample(self.subject.posterior)
        if self.subject.uncertainty == "none" or self.normal is None:
            return Sample(self.estimates[None])
        return self.normal

    def draw(self, streams: Streams) -> Floats:
        return self.lengthened(self.uncertainty.draw(streams))

    @property
    def centre(self) -> Floats:
        """The estimates, lengthened, as one row."""
        return self.lengthened(self.estimates[None])

    def lengthened(self, fitted: Floats) -> Floats:
        """Rows of fitted parameters, with those of the future at their starts."""
        values = np.tile(self.extended.layout.settings.start, (len(fitted), 1))
        values[:, self._positions[1]] = fitted[:, self._positions[0]]
        return values
