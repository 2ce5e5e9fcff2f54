"""Take the mean of an input over some past years, for the future to go on with."""

from collections.abc import Iterable, Mapping

from ispm.fields.graph import Applied, Node, Reads, frontier, number
from ispm.fields.operations import calculate, product, sum_over, swap_for, window
from ispm.spec.resolve.scope import Scope

_PAST = "_averaged_year"


def curve_weight(scope: Scope, fleet: str, curve: str) -> Node | None:
    """The weights under which a fleet's rates of capture, landing and death are each their mean.

    Retention is weighted by what is caught, and discard mortality by what is discarded.
    """
    if curve == "selectivity":
        return None
    caught = scope.fleet_curve(fleet, "selectivity")
    if curve == "retention":
        return caught
    return product(caught, calculate("-", number(1), scope.fleet_curve(fleet, "retention")))


def mean_over_years(
    node: Node, weight: Node | None, years: range, switches: Iterable[Node]
) -> Node:
    """A node's mean over some years. Where the weights are all 0, the years count alike.

    Args:
        switches: Those of a scenario's changes, which are taken to have held in those years too.
    """
    always = {switch: number(1) for switch in switches}

    def mean(part: Node) -> Node:
        part = _substituted(part, always)
        # What reads a control is worked out a year at a time, so the past gets an axis of its own.
        inputs = frontier([part], lambda x: Reads.CONTROL not in x.reads)
        past = {
            x: swap_for(window(x, "year", years.start, len(years)), "year", _PAST)
            for x in inputs
            if "year" in x.shape
        }
        total = sum_over(_substituted(part, past), [_PAST])
        return calculate("/", total, number(len(years))) if past else part

    if weight is None or "year" not in weight.shape:
        return mean(node)
    divisor = mean(weight)
    has_weight = calculate(">", divisor, number(0))
    divisor = calculate("where", has_weight, divisor, number(1))
    weighted = calculate("/", mean(product(node, weight)), divisor)
    return calculate("where", has_weight, weighted, mean(node))


def _substituted(node: Node, replacements: Mapping[Node, Node]) -> Node:
    """The same formula, with some of its parts replaced."""
    done = dict(replacements)

    def visit(part: Node) -> Node:
        if part not in done:
            done[part] = (
                Applied(part.operation, *map(visit, part.arguments))
                if isinstance(part, Applied)
                else part
            )
        return done[part]

    return visit(node)
