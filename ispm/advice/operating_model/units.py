"""Name the unit of a catch, and write amounts of it."""

from ispm.advice.operating_model.model import OperatingModel
from ispm.fields.graph import Applied, Node, number, walk


def catch_unit(om: OperatingModel) -> str:
    """A model states no unit of weight, but an output of catch or biomass may share it."""
    if not om.accounts.is_weighed:
        return "animals"
    for word in ("catch", "biomass"):
        for name, output in om.outputs.items():
            if name.endswith(word) and output.unit and _is_unscaled_weight(om, output.node):
                return output.unit
    return ""


def _is_unscaled_weight(om: OperatingModel, node: Node) -> bool:
    """False of an output in tonnes, say, where the weights and the catch are in kg."""
    weight = om.accounts.weight(om.accounts.fleets[0])
    harmless = {number(1), *(number(om.axes.size(x)) for x in om.axes.by_name)}  # Of means.

    def is_product(x: Node) -> bool:
        return isinstance(x, Applied) and x.operation.key[0] in ("*", "/") and x != weight

    parts = list(walk([node], lambda x: not (x.reads_stock or is_product(x))))
    factors = {x for part in parts if is_product(part) for x in part.arguments}
    return weight in parts and all(x.shape or x == weight or x in harmless for x in factors)


def amount_format(value: float) -> str:
    """To the unit if that is four digits or more, and otherwise to four digits."""
    return ",.0f" if abs(value) >= 1000 else ".4g"


def amount(value: float) -> str:
    return format(value, amount_format(value))
