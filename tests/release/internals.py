"""The only modules, outside the public ones, that these tests import. Mend them as code moves."""

from ispm.advice.plan import reference_schema
from ispm.advice.plan import schema as plans
from ispm.analyses.catalogue import find_method, method_names
from ispm.preparation.settings import PrepareSettings
from ispm.spec.document.schema import Spec
from ispm.spec.resolve.functions import LIBRARY

FORMULA_FUNCTIONS = LIBRARY
METHODS = {name: find_method(name) for name in method_names()}

# The pydantic model of each kind of TOML file, by the command that reads it.
SCHEMAS = {
    "fit": Spec,
    "refpoints": reference_schema.ReferencePoints,
    "project": plans.Projection,
    "advise": plans.Advice,
    "mse": plans.MSEPlan,
    "prepare": PrepareSettings,
}
