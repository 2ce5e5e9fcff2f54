"""Commercial catch from settlement and effort (de Lestang et al. 2012, sections 5.1 and 5.2)."""

from ispm.analyses.forecasts import PUERULUS, CatchSettings, predict_catch
from ispm.analyses.method import Method

METHOD = Method(
    "Commercial catch predicted from puerulus",
    {"catches": "year, catch, and perhaps effort and covariates", "puerulus": PUERULUS},
    CatchSettings,
    predict_catch,
)
