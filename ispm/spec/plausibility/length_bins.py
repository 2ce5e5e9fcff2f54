"""Midpoints of length bins that were given as their lower edges."""

import re
from collections.abc import Iterator

import numpy as np

from ispm.spec.document.sources import Sources
from ispm.spec.model import Model
from ispm.spec.plausibility.slips import Origin, Slip

_OF_A_MIDPOINT = re.compile("mid|cent(re|er)", re.IGNORECASE)
_LOWER_EDGES = "ispm takes each length as the lower edge of its bin"


def midpoints_as_edges(model: Model, sources: Sources) -> Iterator[Slip]:
    """The warnings of lengths that lie midway between round numbers, or are headed as midpoints."""
    settings = model.spec.axes["length"]
    sheets = [table.keyed.sheet for table in model.inputs.tables.values()]
    sheets += [data.keyed.sheet for data in model.data]
    origin = Origin(model.document.place("axes.length"))
    if settings.file is not None:
        sheets.append(sources.open(settings, "axes.length"))
        origin = Origin.of(sheets[-1], "length")
    lower = model.axes.edges[:-1]
    widths = np.diff(lower)
    # Listing the edges says that they are edges. Bins of 2 mm often start at odd lengths.
    if settings.edges is None and widths.size and np.ptp(widths) < 1e-9:
        width = float(widths[0])
        is_midway = np.isclose(lower[0] % width, width / 2)
        if is_midway and (width in (2.5, 5) or (width >= 4 and settings.file is not None)):
            yield origin.slip(
                "length_midpoints",
                f"{lower[0]:g}, {lower[1]:g} and so on look like midpoints, but {_LOWER_EDGES}.",
                f"If they are, take {width / 2:g} off every length, in the tables too. If not, "
                "list them in axes.length.edges.",
            )
            return
    for sheet in sheets:
        if "length" in sheet.columns and _OF_A_MIDPOINT.search(sheet.heading("length")):
            yield Origin.of(sheet, "length").slip(
                "length_midpoints",
                f"its heading says midpoints, but {_LOWER_EDGES}.",
                "Give lower edges, under another heading.",
            )
