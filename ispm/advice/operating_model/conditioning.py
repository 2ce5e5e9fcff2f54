"""A fitted model made ready to run on, and the uncertainty of its parameters."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ispm.advice.operating_model.extended_model import extend_model
from ispm.advice.plan import schema
from ispm.advice.plan.plan import Plan
from ispm.advice.shapes import ParameterDraws
from ispm.advice.uncertainty.parameter_draws import (
    PosteriorDraws,
    RandomStreams,
    TruncatedNormal,
    Uncertainty,
)
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats, Integers
from ispm.runs.frames import estimates_by_label
from ispm.runs.result import Fit
from ispm.spec.document.document import ResolvedSpec
from ispm.spec.model import Model
from ispm.spec.resolve.functions import UserFunctions


@dataclass(frozen=True, eq=False)
class ProjectionInputs:
    """A fit and the source of its uncertainty, in a form that can be sent to a worker.

    Attributes:
        document: The fit's, with what the plan adds to it.
        posterior: The parameters of each draw of an MCMC, if they are to be used.
        mcmc_warnings: Reasons to doubt those draws.
    """

    fit: Fit
    document: ResolvedSpec
    uncertainty: schema.Uncertainty
    posterior: Floats | None = None
    mcmc_warnings: Sequence[Message] = ()

    @property
    def is_fitted(self) -> bool:
        """Whether the parameters are estimates, and not starting values."""
        return bool(self.fit.summary["command"] == "fit")

    @property
    def source(self) -> schema.Uncertainty:
        """The uncertainty that is really used, which is none for want of standard errors."""
        covariance = self.fit.covariance
        has_errors = covariance is not None and covariance.size > 0
        return "none" if self.uncertainty == "hessian" and not has_errors else self.uncertainty

    def warnings(self, place: str = "") -> list[Message]:
        """Warnings about the uncertainty that is used, at a place that tells the model apart."""
        if self.source == self.uncertainty:
            return [message.at(place) if place else message for message in self.mcmc_warnings]
        problem = "The model has no standard errors, so its parameters are taken as known."
        return [Message("no_standard_errors", problem, place=place)]


class ConditionedModel:
    """A fit extended to the projection horizon, with its parameter uncertainty.

    Args:
        model: The model as it was fitted.
        years: How many to add.
    """

    def __init__(
        self,
        inputs: ProjectionInputs,
        model: Model,
        plan: Plan[schema.Common],
        years: int,
        functions: UserFunctions,
    ) -> None:
        self.inputs = inputs
        self.model = model
        document = inputs.document
        if not any(fleet.driven_by for fleet in model.spec.fleets.values()):
            raise InputError(
                "no fleet fishes, so there is nothing to advise on.",
                "Give one 'driven_by'.",
                code="missing",
                place=model.document.place("fleets"),
            )
        self.extended = extend_model(model, document, plan, functions, max(years, 0))
        self.estimates = estimates_by_label(inputs.fit.parameters, model)

    @cached_property
    def _positions(self) -> tuple[Integers, Integers]:
        """Where the fitted parameters stand in their own vector, and in the longer one."""
        places = {str(cell): k for k, cell in enumerate(self.extended.layout.cells)}
        pairs = [(k, places[str(x)]) for k, x in enumerate(self.model.cells) if str(x) in places]
        return np.array([x for x, _ in pairs], int), np.array([x for _, x in pairs], int)

    @cached_property
    def normal(self) -> TruncatedNormal | None:
        """The distribution that the Hessian implies; None if the fit has no standard errors."""
        covariance = self.inputs.fit.covariance
        if covariance is None or not covariance.size:
            return None
        held = np.isnan(estimates_by_label(self.inputs.fit.parameters, self.model, missing=np.nan))
        settings = self.model.holding(held).arguments.parameters
        names = {str(cell): k for k, cell in enumerate(self.model.cells)}
        free = np.array([names[name] for name in covariance["parameter"].values])
        stretch = settings.stretch(self.estimates)[free]
        return TruncatedNormal(
            settings, self.estimates, free, covariance.values / np.outer(stretch, stretch)
        )

    @property
    def uncertainty(self) -> Uncertainty:
        if self.inputs.uncertainty == "mcmc" and self.inputs.posterior is not None:
            return PosteriorDraws(self.inputs.posterior)
        if self.inputs.uncertainty == "none" or self.normal is None:
            return PosteriorDraws(self.estimates[None])
        return self.normal

    def draw(self, streams: RandomStreams) -> ParameterDraws:
        """Each replicate's parameters, with those of the future at their starts."""
        return self.lengthened(self.uncertainty.draw(streams))

    @property
    def centre(self) -> Floats:
        """The estimates, lengthened, as one row."""
        return self.lengthened(self.estimates[None])

    def lengthened(self, fitted: Floats) -> ParameterDraws:
        """Rows of fitted parameters, with those of the future at their starts."""
        values = np.tile(self.extended.layout.settings.start, (len(fitted), 1))
        values[:, self._positions[1]] = fitted[:, self._positions[0]]
        return values
