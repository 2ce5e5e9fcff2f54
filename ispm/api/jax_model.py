"""The verb that gives a model as JAX functions."""

from ispm.api.inputs import Overrides, Spec, Tables, model_of, opened, truth_of
from ispm.runs.doubts import doubts_of, new_messages
from ispm.runs.jax_model import JaxModel
from ispm.runs.reproduction import recheck
from ispm.runs.result import Fit
from ispm.runs.runtime import require_64_bits
from ispm.spec.resolve.functions import UserFunctions


def model(
    spec: Spec,
    *,
    data: Tables | None = None,
    overrides: Overrides = (),
    functions: UserFunctions | None = None,
) -> JaxModel:
    """The objective and outputs of a spec or a fit, as pure JAX functions of named parameters.

    Its parameters are a fit's estimates, or a spec's starting values. The arguments are those of
    `check`.
    """
    require_64_bits()
    source = opened(spec)
    built = model_of(source, data, overrides, functions)
    warnings = list(built.warnings)
    if isinstance(source, Fit):
        recheck(source, functions or {})
        warnings = [*doubts_of(source), *new_messages(warnings, source)]
    return JaxModel(built, truth_of(source, built), warnings)
