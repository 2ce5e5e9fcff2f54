"""The growth matrix that tagged animals follow, in each growth event at liberty."""

from ispm.dynamics.growth import with_moult
from ispm.dynamics.plus_groups import pooled_matrix
from ispm.errors import listing
from ispm.fields.graph import Node
from ispm.spec.document import schema
from ispm.spec.likelihood.rows import Rows
from ispm.spec.population.transitions import state_changes

_GIVE_MATRIX = "Give 'matrix': the growth of the tagged animals in one event, moulting or not."


def tag_matrix(rows: Rows, settings: schema.TagGrowth, most_moults: int) -> Node:
    """The data set's own matrix; by default `growth`, with the `moult` of its growth event."""
    key = f"{rows.key}.matrix"
    matrix = rows.scope.resolve(settings.matrix, key)
    if not {"length", "to_length"} <= set(matrix.shape):
        raise rows.context.error(key, "it should vary by length and to_length.")
    if "matrix" not in settings.model_fields_set:
        matrix = with_moult(matrix, _moult(rows, key), rows.axes.size("length"))
        changing = sorted({x.axis for x in state_changes(rows.context.spec)} & set(matrix.shape))
        if changing and (most_moults > 1 or not set(changing) <= set(rows.cells[0])):
            raise rows.context.error(
                key,
                f"growth varies by {listing(changing)}, which can change at liberty.",
                _GIVE_MATRIX,
                code="missing",
            )
    return pooled_matrix(matrix, rows.axes) if "sex" in rows.cells[0] else matrix


def _moult(rows: Rows, key: str) -> Node | None:
    """The probability of moulting, on which the growth events must agree."""
    events = [x for x in rows.context.spec.events.values() if isinstance(x, schema.GrowthSettings)]
    if len({event.moult for event in events}) > 1:
        raise rows.context.error(
            key,
            f"the growth events {listing(event.name for event in events)} differ in 'moult'.",
            _GIVE_MATRIX,
            code="missing",
        )
    if not events or (moult := events[0].moult) is None:
        return None
    return rows.scope.resolve(moult, f"events.{events[0].name}.moult", events[0].name)
