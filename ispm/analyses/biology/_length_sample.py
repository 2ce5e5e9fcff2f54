"""Read a sample of lengths, from single animals or from counts, and put it in even bins."""

from dataclasses import dataclass

import numpy as np

from ispm.analyses.biology._length_frequency import LengthFrequency, LengthSettings
from ispm.analyses.framework.length_classes import ROUNDING, LengthClasses
from ispm.analyses.framework.records import Records
from ispm.errors import InputError, Message
from ispm.numerics.arrays import Floats
from ispm.option_names import override

_DEFAULT_WIDTH = 2.0
_MAX_BINS = 5000
_LEAST_IN_CLASSES = 0.5
_FINEST_CLASS = 1 / 500  # Of l_inf. Lengths that are recorded more finely count as exact.


@dataclass(frozen=True)
class LengthSample:
    """The animals of a table, which give one result however its rows group them.

    Attributes:
        middle: The midpoint of each row's class, or its length if that is exact.
        origin: The first edge of a class at or above the legal size, or some edge if there is none.
        width: Of the bins of `frequency`.
    """

    place: str
    middle: Floats
    counts: Floats
    origin: float
    width: float
    notes: list[str]
    warnings: list[Message]

    @staticmethod
    def read(lengths: Records, settings: LengthSettings, *, only_legal: bool) -> "LengthSample":
        """The sample in a table. `only_legal` leaves out classes that start below legal_size."""
        lengths = lengths.complete("length")
        recorded = lengths.not_negative("length")
        counts = lengths.counts()
        classes = _classes(lengths, settings)
        shift = classes.width / 2 if settings.length_is == "midpoint" else 0.0
        if classes.slack and settings.legal_size and classes.fit(settings.legal_size + shift):
            classes = classes._replace(anchor=settings.legal_size + shift)
        lower = classes.unrounded(recorded) - shift
        origin = settings.legal_size or 0.0
        if classes.width:
            edge = classes.anchor - shift
            if settings.legal_size is None:
                origin = lower.min()
            position = (origin - edge) / classes.width
            origin = edge + classes.width * np.ceil(position - classes.tolerance)
        is_kept = counts > 0
        if only_legal:
            is_below = lower < origin - ROUNDING * classes.width
            lengths.without(is_below, "they are below legal_size")
            is_kept &= ~is_below
        if len(np.unique(lower[is_kept])) < 2:
            raise InputError(
                f"{lengths.name} has too few rows, or no contrast: the animals must be of two "
                "lengths or more.",
                code="insufficient_data",
                place=lengths.name,
            )
        return LengthSample(
            lengths.name,
            lower[is_kept] + classes.width / 2,
            counts[is_kept],
            float(origin),
            settings.bin_width or classes.width or _DEFAULT_WIDTH,
            [classes.finding(settings.length_is)] if classes.width else [],
            [
                *_midpoint_warnings(lengths, classes, settings),
                *classes.unevenness(recorded, counts, lengths.sheet.place(None, "length")),
            ],
        )

    def frequency(self) -> LengthFrequency:
        """The counts in even bins, from the first with any animals to the last."""
        bins = np.floor((self.middle - self.origin) / self.width + ROUNDING)
        if np.ptp(bins) > _MAX_BINS:
            raise InputError(
                f"lengths from {self.middle.min():g} to {self.middle.max():g} make too many bins "
                f"{self.width:g} wide.",
                "Look for a slip, or widen the bins.",
                code="too_large",
                place=self.place,
            )
        totals = np.bincount((bins - bins.min()).astype(int), self.counts).astype(float)
        lower = self.origin + self.width * (bins.min() + np.arange(len(totals)))
        return LengthFrequency(lower, self.width, totals)


def _classes(lengths: Records, settings: LengthSettings) -> LengthClasses:
    """The classes that the lengths were recorded in, checked against the settings."""
    recorded = lengths.numbers("length")
    counts = lengths.counts()
    steps = np.diff(recorded)
    if not lengths.has_counts and len(steps) > 4 and steps[0] and np.allclose(steps, steps[0]):
        raise InputError(
            "its lengths are evenly spaced, like bins, but it has no column 'count' of the "
            "animals in each.",
            f"Name that with {override('rename.OLD', 'count')}.",
            code="missing",
            place=lengths.name,
        )
    classes = LengthClasses.of(recorded, counts)
    is_declared = "length_is" in settings.model_fields_set
    finest = 0.0 if is_declared else _FINEST_CLASS * (settings.l_inf or 0.0)
    if classes.width <= finest and classes.width != settings.bin_width:
        return LengthClasses(0.0)
    # Whole classes may be pooled into wider bins. Any other bin_width is the classes' own.
    must_fit = counts != 1
    if settings.bin_width and not classes.fit(classes.anchor + settings.bin_width):
        classes = classes._replace(width=settings.bin_width)
        must_fit = np.ones(len(lengths), bool)
    # A few single animals may have been measured more finely than the rest.
    must_fit |= np.average(classes.fit(recorded), weights=counts + ROUNDING) < _LEAST_IN_CLASSES
    lengths.refuse(
        must_fit & ~classes.fit(recorded),
        "length",
        f"it is not the {settings.length_is.replace('_', ' ')} of a bin {classes.width:g} wide.",
        "Correct it or bin_width. The bins must be even.",
    )
    return classes


def _midpoint_warnings(
    lengths: Records, classes: LengthClasses, settings: LengthSettings
) -> list[Message]:
    """A warning, if lengths that are read as lower edges by default look like midpoints."""
    if not classes.width or "length_is" in settings.model_fields_set:
        return []
    legal = settings.legal_size
    # Edges are usually multiples of the width, or else include the legal size.
    is_halfway = bool(classes.offset(0.0) > 0.35)
    if legal is not None:
        is_coarse = classes.width > legal / 50
        is_halfway |= is_coarse and bool(classes.offset(legal) > 0.35)
        is_halfway &= not classes.fit(legal)
    if not is_halfway and "mid" not in lengths.sheet.heading("length").lower():
        return []
    return [
        Message(
            "midpoints_as_edges",
            f"lengths such as {classes.anchor:g} look like the midpoints of bins "
            f"{classes.width:g} wide, but were read as lower edges.",
            f"Give {override('length_is', 'midpoint')}, or lower_edge to stop this warning.",
            place=lengths.sheet.place(None, "length"),
        )
    ]
