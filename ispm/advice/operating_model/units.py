"""Name the unit of a catch, and write amounts of it."""

from ispm.advice.operating_model.model import OperatingModel
from ispm.spec import roles


def catch_unit(om: OperatingModel) -> str:
    """The unit of the operating model's catches; empty if it is not known."""
    return roles.catch_unit(om.scope, om.outputs.values())


def amount_format(value: float) -> str:
    """To the unit if that is four digits or more, and otherwise to four digits."""
    return ",.0f" if abs(value) >= 1000 else ".4g"


def amount(value: float) -> str:
    """An amount of catch or biomass as text, to a precision that suits its size."""
    return format(value, amount_format(value))
