"""Read a folder's files together, in whichever layout they have."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TypeVar

from ispm.errors import InputError, Message
from ispm.importers.gmacs.files.control import Control, read_control
from ispm.importers.gmacs.files.data import Data, Dimensions, read_data
from ispm.importers.gmacs.files.folder import Folder, Starter
from ispm.importers.gmacs.files.output import Output, read_output
from ispm.importers.gmacs.files.parameters import Rows
from ispm.importers.gmacs.files.projection import Projection, read_projection
from ispm.importers.gmacs.files.published import ParFile, positions, read_par, with_values
from ispm.importers.gmacs.files.splicing import splicing_rule
from ispm.importers.gmacs.files.tokens import Source, Tokens

T = TypeVar("T")

_VERSIONS = {"A": "2.20.16 to 2.20.25", "B": "2.20.29 to 2.20.31", "C": "2.20.32"}
_SAME_OBJECTIVE = 1e-3


@dataclass(frozen=True)
class Run:
    """A GMACS run: its inputs, and whatever was published of its results.

    Attributes:
        weight_unit, number_unit: Labels from `gmacs.dat`, which may be wrong or empty.
        layout: "A", "B" or "C".
        projection: None if the folder has no projection file.
        output: What `Gmacsall.out` says, if it is there.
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
        return bool(is_that_build) and len(self.dimensions.sexes) == 2


def read_run(path: str | Path) -> Run:
    """Read the GMACS run in a folder."""
    folder = Folder(Path(path))
    starter = folder.starter()
    layout, data, control, sizes = _read_inputs(starter)
    model = data.dimensions
    warnings = list(data.warnings)
    projection = None
    if starter.projection is None:
        problem = "the projection file is missing, so there are no settings for reference points."
        warnings.append(Message("missing", problem, "Add it, and import the run again."))
    else:
        projection = read_projection(Tokens(Source.read(starter.projection)), model)

    def optional(read: Callable[[Path], T], file: Path | None) -> T | None:
        try:
            return None if file is None else read(file)
        except InputError as fault:
            problem = f"{fault.problem} The file was not used."
            warnings.append(Message("unused_file", problem, fault.fix, place=fault.place))
            return None

    def fits(file: ParFile, *, is_par: bool = True) -> bool:
        expected = len(positions(sizes, model.fleets, is_par=is_par))
        if len(file.values) != expected:
            problem = (
                f"it has {len(file.values):,} parameters, but {control.file} has {expected:,}, "
                "so it is from another model. Its values were not used."
            )
            fix = "Remove it, or replace it with this model's."
            warnings.append(Message("unused_file", problem, fix, place=file.file))
        return len(file.values) == expected

    def filled(field: str, file: ParFile, *, is_par: bool = True) -> Control:
        order = positions(sizes, model.fleets, is_par=is_par)
        return with_values(control, field, dict(zip(order, file.values, strict=True)))

    output = optional(read_output, folder.named("Gmacsall.out"))
    pars = [par for file in folder.ending(".par") if (par := optional(read_par, file))]
    published = _choose_par([par for par in pars if fits(par)], output, warnings)
    if published is not None:
        control = filled("published", published)
    elif output is not None:
        table = ParFile(output.file, output.parameters, output.objective)
        if fits(table, is_par=False):
            published, control = table, filled("published", table, is_par=False)
    pin = optional(read_par, folder.named("gmacs.pin"))
    pin = pin if pin is not None and fits(pin) else None
    if pin is not None:
        control = filled("pin", pin)
    if output is not None and layout == "A":
        output = _with_derived_in_place(output, control)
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
        published_objective=published.objective if published else None,
        pin_from=pin.file if pin else None,
        splicing=splicing,
        warnings=(*warnings, *doubts),
    )


def _read_inputs(starter: Starter) -> tuple[str, Data, Control, Mapping[str, int]]:
    """Try each layout. If none fits, report the fault of the one that got furthest."""
    sources = Source.read(starter.data), Source.read(starter.control)
    faults = []
    for layout in _VERSIONS:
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
        f"{furthest.fix} The files read furthest as those of GMACS {_VERSIONS[layout]}; "
        "those before 2.20.16 or after 2.20.32 cannot be read."
    )
    raise InputError.of([Message(furthest.code, furthest.problem, fix, place=furthest.place)])


def _choose_par(
    pars: list[ParFile], output: Output | None, warnings: list[Message]
) -> ParFile | None:
    """The `.par` of the run in `Gmacsall.out`, or else `gmacs.par`, or else the first by name."""

    def is_of_output(par: ParFile) -> bool:
        if output is None or par.objective is None:
            return False
        return abs(par.objective - output.objective) < _SAME_OBJECTIVE

    chosen = max(pars, key=lambda p: (is_of_output(p), p.file.lower() == "gmacs.par"), default=None)
    for par in pars:
        if chosen is not None and par is not chosen:
            problem = f"it was not used: the published values are those of {chosen.file}."
            fix = "To use it, move the other .par files away."
            warnings.append(Message("unused_file", problem, fix, place=par.file))
    return chosen


def _with_derived_in_place(output: Output, control: Control) -> Output:
    """In layout A, each estimated dummy `log_fdov` moves the derived values down a row."""
    shift = sum(f.log_foff.is_estimated and not f.log_fdov for f in control.fishing.values())
    values = list(output.derived.values())[shift:]
    return replace(output, derived=dict(zip(output.derived, values, strict=False)))
