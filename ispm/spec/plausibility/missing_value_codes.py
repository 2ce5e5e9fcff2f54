"""Numbers such as 999 and -99, in any column that a model reads."""

import re
from collections.abc import Iterator

import numpy as np

from ispm.errors import listing
from ispm.numerics.arrays import Flags, Floats
from ispm.spec.model import Model
from ispm.spec.plausibility.slips import Origin, Slip
from ispm.spec.unread_columns import columns_read
from ispm.tables.numbers import as_numbers, is_number
from ispm.tables.sheet import Sheet
from ispm.tables.suspect_values import suspect_numbers

_NINES = [10.0**n - 1 for n in range(3, 10)]
_BY_CHANCE = 0.01
_NO_LIMIT = re.compile("max|upper", re.IGNORECASE)  # There, 999 is a way to write "none".


def missing_value_codes(model: Model) -> Iterator[Slip]:
    """A warning for each column, or each wide table, that holds likely codes."""
    for keyed, read in columns_read(model.inputs, model.data, model.read_whole):
        sheet = keyed.sheet
        columns = [x for x in keyed.other_columns if x in read and not _NO_LIMIT.search(x)]
        bins = [x for x in columns if is_number(x)]
        for group in filter(None, [bins, *([x] for x in columns if x not in bins)]):
            values = np.array([_numbers(sheet, column) for column in group]).T
            is_code = _are_codes(values.ravel(), are_bins=group is bins).reshape(values.shape)
            if is_code.any():
                codes = [f"{code:.10g}" for code in np.unique(values[is_code])]
                yield Origin.of(sheet, group[int(is_code.any(axis=0).argmax())]).slip(
                    "missing_value_code",
                    f"{listing(codes)} {'looks' if len(codes) == 1 else 'look'} like a code for a "
                    "missing value, but the model takes it as it stands.",
                    "Give the real value or an estimate; or, in a data set, leave the row out.",
                    np.array(list(sheet.rows))[is_code.any(axis=1)],
                )


def _numbers(sheet: Sheet, column: str) -> Floats:
    numbers = as_numbers(sheet.texts(column))  # A wide table that nothing uses may hold words.
    return np.full(len(sheet.rows), np.nan) if numbers is None else numbers


def _are_codes(values: Floats, *, are_bins: bool) -> Flags:
    """Which values are codes: those apart from the rest, or unlikely to be all nines by chance."""
    is_code = suspect_numbers(values, is_amount=False).possible_codes
    if are_bins:
        is_code = is_code & (np.abs(values) > 100)  # The count in a mode may well be 99.
    rest = values[np.isfinite(values) & ~np.isin(np.abs(values), _NINES)]
    is_whole = (rest == rest.round()).all()
    for code in np.intersect1d(np.abs(values), _NINES):
        # About how many of the column's values would be expected to hit it.
        chance = np.sum((np.abs(rest) > code / 2) & (np.abs(rest) < 2 * code)) / (1.5 * code)
        if chance * (1 if is_whole else 0.1) < _BY_CHANCE:
            is_code = is_code | (np.abs(values) == code)
    is_apart = (rest[rest != -99] >= -30).all()
    return np.asarray(is_code | ((values == -99) & is_apart))
