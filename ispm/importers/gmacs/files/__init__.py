"""Read a folder of GMACS's files into a `Run`. Nothing here knows about specs."""

from ispm.importers.gmacs.files.control import Control, Fishing, Settings, SizeSettings
from ispm.importers.gmacs.files.curves import Curve
from ispm.importers.gmacs.files.data import Composition, Data, Dimensions
from ispm.importers.gmacs.files.life_history import Growth, Mortality, Periods, Weight
from ispm.importers.gmacs.files.output import Output
from ispm.importers.gmacs.files.parameters import Block, Deviations, Parameter, Prior
from ispm.importers.gmacs.files.projection import Projection
from ispm.importers.gmacs.files.run import Run, read_run

__all__ = [
    "Block",
    "Composition",
    "Control",
    "Curve",
    "Data",
    "Deviations",
    "Dimensions",
    "Fishing",
    "Growth",
    "Mortality",
    "Output",
    "Parameter",
    "Periods",
    "Prior",
    "Projection",
    "Run",
    "Settings",
    "SizeSettings",
    "Weight",
    "read_run",
]
