"""An index of the animals in a range of lengths (de Lestang et al. 2012, section 4.2)."""

from pydantic import Field

from ispm.analyses.framework.method import Method, MethodResult
from ispm.analyses.framework.records import Records
from ispm.analyses.indices._cpue_glm import ErrorDistribution, IndexSettings, Weights
from ispm.analyses.indices._pot_samples import COLUMNS, sampled_index
from ispm.numerics.arrays import Floats


class JuvenileIndexSettings(IndexSettings):
    """The settings of `juvenile_index`."""

    min_length: float = Field(0.0, description="Count animals of this length or more.")
    max_length: float = Field(description="Count animals below this length.")
    distribution: ErrorDistribution = "poisson"
    weights: Weights = "effort"


def juvenile_index(settings: JuvenileIndexSettings, measurements: Records) -> MethodResult:
    """Standardise the number of animals per pot lift within a range of lengths."""

    def is_juvenile(animals: Records) -> Floats:
        length = animals.positive("length")
        return ((settings.min_length <= length) & (length < settings.max_length)).astype(float)

    return sampled_index(settings, measurements, is_juvenile, "juveniles")


METHOD = Method("Juvenile index", {"measurements": COLUMNS}, JuvenileIndexSettings, juvenile_index)
