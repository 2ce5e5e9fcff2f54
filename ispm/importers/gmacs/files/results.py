"""Find the published run among a folder's `.par` files and `Gmacsall.out`, which may be stale."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TypeVar

from ispm.errors import InputError, Message
from ispm.importers.gmacs.files.control import Control
from ispm.importers.gmacs.files.folder import Folder
from ispm.importers.gmacs.files.output import Output, read_output
from ispm.importers.gmacs.files.published import ParFile, positions, read_par, with_values
from ispm.importers.translation import MISMATCH

T = TypeVar("T")

_SAME_OBJECTIVE = 1e-3


@dataclass
class Results:
    """Reads the files of results. One that cannot be used is named in `warnings`.

    Attributes:
        sizes: The length of each vector of parameters.
    """

    folder: Folder
    control: Control
    sizes: Mapping[str, int]
    fleets: Sequence[str]
    warnings: list[Message] = field(default_factory=list)

    def published(self) -> tuple[ParFile | None, Output | None]:
        """The published values, and `Gmacsall.out` if it is of the same run."""
        output = self._optional(read_output, self.folder.named("Gmacsall.out"))
        files = [self._optional(read_par, file) for file in self.folder.ending(".par")]
        pars = [par for par in files if par is not None]
        candidates = list(filter(self._fits, pars))

        def is_of_output(par: ParFile) -> bool:
            if output is None or par.objective is None:
                return output is not None
            return abs(par.objective - output.objective) < _SAME_OBJECTIVE

        def preference(par: ParFile) -> tuple[bool, bool]:
            # GMACS overwrites gmacs.par in every run, so it is never older than Gmacsall.out.
            return par.file.lower() == "gmacs.par", is_of_output(par)

        if output is not None and not any(map(is_of_output, candidates)):
            pars += [ParFile(output.file, output.parameters, output.objective, has_dummies=False)]
        chosen = max(filter(self._fits, pars), key=preference, default=None)
        for other in pars:
            if other is not chosen:
                # A spare .par is harmless if the published run was found without it.
                self._pass_over(other, chosen, is_stale=chosen is None or not other.has_dummies)
        return chosen, output if chosen and is_of_output(chosen) else None

    def pin(self) -> ParFile | None:
        pin = self._optional(read_par, self.folder.named("gmacs.pin"))
        if pin is None or self._fits(pin):
            return pin
        self._pass_over(pin, None, is_stale=False)
        return None

    def control_with(self, **files: ParFile | None) -> Control:
        """The control file, with its parameters' `published` and `pin` values."""
        control = self.control
        for name, file in files.items():
            if file is not None:
                order = positions(self.sizes, self.fleets, has_dummies=file.has_dummies)
                control = with_values(control, name, dict(zip(order, file.values, strict=True)))
        return control

    def _optional(self, read: Callable[[Path], T], file: Path | None) -> T | None:
        try:
            return None if file is None else read(file)
        except InputError as fault:
            problem = f"{fault.problem} The file was not used."
            self.warnings.append(Message("unused_file", problem, fault.fix, place=fault.place))
            return None

    def _expected(self, file: ParFile) -> int:
        return len(positions(self.sizes, self.fleets, has_dummies=file.has_dummies))

    def _fits(self, file: ParFile) -> bool:
        return len(file.values) == self._expected(file)

    def _pass_over(self, file: ParFile, chosen: ParFile | None, *, is_stale: bool) -> None:
        if chosen is not None and self._fits(file):
            problem = f"it was not used: the published run is the one in {chosen.file}."
            fix = f"To use it, move {chosen.file} out of the folder."
        else:
            problem = (
                f"it has {len(file.values):,} parameters, but the inputs have "
                f"{self._expected(file):,}, so it is another model's and was not used."
            )
            fix = "Remove it, or replace it with this model's."
        if is_stale:
            problem += " The files do not belong together."
        code = MISMATCH if is_stale else "unused_file"
        self.warnings.append(Message(code, problem, fix, place=file.file))


def with_derived_mended(output: Output, control: Control, layout: str) -> Output:
    """The output with each derived value under its own name, and none that was not worked out."""
    # In layout A, each estimated dummy log_fdov moves the derived values down a row.
    dummies = sum(f.log_foff.is_estimated and not f.log_fdov for f in control.fishing.values())
    values = list(output.derived.values())[dummies if layout == "A" else 0 :]
    derived = dict(zip(output.derived, values, strict=False))
    if not any(value for value, _ in values[:6]):  # As in some runs with no Hessian.
        by_fleet = dict(list(derived.items())[6:])
        total = sum(value for name, (value, _) in by_fleet.items() if name.startswith("Ofl"))
        derived = {"OFL(tot)": (total, 0.0), **by_fleet} if total else {}
    return replace(output, derived=derived)
