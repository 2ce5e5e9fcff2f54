"""Read a folder's files together, in whichever layout they have."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from ispm.errors import InputError, Message
from ispm.importers.gmacs.files.checks import check_inputs
from ispm.importers.gmacs.files.control import Control, read_control
from ispm.importers.gmacs.files.data import Data, Dimensions, read_data
from ispm.importers.gmacs.files.folder import Folder, Starter
from ispm.importers.gmacs.files.output import Output
from ispm.importers.gmacs.files.parameters import Rows
from ispm.importers.gmacs.files.projection import Projection, read_projection
from ispm.importers.gmacs.files.results import Results, with_derived_mended
from ispm.importers.gmacs.files.splicing import splicing_rule
from ispm.importers.gmacs.files.tokens import Source, Tokens

VERSIONS = {"A": "2.20.16 to 2.20.25", "B": "2.20.29 to 2.20.31", "C": "2.20.32"}


@dataclass(frozen=True)
class Run:
    """A GMACS run: its inputs, and whatever was published of its results.

    Attributes:
        weight_unit, number_unit: Labels from `gmacs.dat`, which may be wrong or empty.
        layout: "A", "B" or "C".
        projection: None if the folder has no projection file.
        output: What `Gmacsall.out` says, if it is there and is of the published run.
        published_from: The file that gave each parameter its `published` value, if any did.
        published_objective: The objective that goes with those values, if it is known.
        pin_from: The file that gave each parameter its `pin` value, if any did.
        splicing: What each part's sample size multiplies before parts are joined: its "shares",
            which sum to 1 (before 2.20.20), or its "values" as written.
    """

    stock: str
    weight_unit: str
    number_unit: str
    layout: str
    data: Data
    control: Control
    projection: Projection | None
    output: Output | None
    published_from: str | None
    published_objective: float | None
    pin_from: str | None
    splicing: str
    warnings: tuple[Message, ...]

    @property
    def dimensions(self) -> Dimensions:
        return self.data.dimensions

    @property
    def scores_increments(self) -> bool:
        """Whether moult increments count in the objective, as they have since 2.20.22."""
        version = self.output.version if self.output else None
        return self.layout != "A" or (version is not None and version >= (2, 20, 22))

    @property
    def shifts_recruitment(self) -> bool:
        """Whether the recruitment residuals are shifted by ln 2, as in some builds."""
        output = self.output
        is_that_build = output and output.is_wts and output.version in ((2, 20, 30), (2, 20, 31))
        return bool(is_that_build) and self.layout == "B" and len(self.dimensions.sexes) == 2


def read_run(path: str | Path) -> Run:
    """Read the GMACS run in a folder."""
    folder = Folder(Path(path))
    starter = folder.starter()
    layout, data, control, sizes = _read_inputs(starter)
    check_inputs(data, control)
    model = data.dimensions
    warnings = list(data.warnings)
    projection = None
    if starter.projection is None:
        problem = "The projection file is missing, so there are no settings for reference points."
        warnings.append(Message("missing", problem, "Add it, and import the run again."))
    else:
        projection = read_projection(Tokens(Source.read(starter.projection)), model)

    results = Results(folder, control, sizes, model.fleets)
    published, output = results.published()
    pin = results.pin()
    control = results.control_with(published=published, pin=pin)
    output = output and with_derived_mended(output, control, layout)
    objective = output.objective if output else published.objective if published else None
    splicing, doubts = splicing_rule(data, control, output, layout)
    return Run(
        stock=starter.stock,
        weight_unit=starter.weight_unit,
        number_unit=starter.number_unit,
        layout=layout,
        data=data,
        control=control,
        projection=projection,
        output=output,
        published_from=published.file if published else None,
        published_objective=objective,
        pin_from=pin.file if pin else None,
        splicing=splicing,
        warnings=(*warnings, *results.warnings, *doubts),
    )


def layout_of(version: tuple[int, ...]) -> str:
    """The layout that a version of GMACS reads, or the nearest."""
    return "A" if version <= (2, 20, 25) else "B" if version <= (2, 20, 31) else "C"


def _read_inputs(starter: Starter) -> tuple[str, Data, Control, Mapping[str, int]]:
    """Try each layout. If none fits, report the fault of the one that got furthest."""
    sources = Source.read(starter.data), Source.read(starter.control)
    faults = []
    for layout in VERSIONS:
        data_tokens, control_tokens = map(Tokens, sources)
        try:
            data = read_data(data_tokens, layout)
            rows = Rows(control_tokens, data.dimensions, layout, starter.last_phase)
            return layout, data, read_control(rows, data), rows.sizes
        except InputError as fault:
            reach = (control_tokens.position, data_tokens.position, fault.code == "unsupported")
            faults.append((reach, layout, fault))
    _, layout, furthest = max(faults, key=lambda found: found[0])
    if furthest.code == "unsupported" or len({str(found[2]) for found in faults}) == 1:
        raise furthest
    fix = (
        f"{furthest.fix} The files read furthest as those of GMACS {VERSIONS[layout]}; "
        "those before 2.20.16 or after 2.20.32 cannot be read."
    )
    raise InputError.of([Message(furthest.code, furthest.problem, fix, place=furthest.place)])
