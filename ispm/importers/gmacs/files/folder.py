"""Find a run's files, and read `gmacs.dat`, which names them."""

from dataclasses import dataclass
from pathlib import Path, PureWindowsPath

from ispm.errors import InputError, listing
from ispm.importers.gmacs.files.tokens import Source, Tokens

_INPUTS = {".dat": "data", ".ctl": "control", ".prj": "projection"}
_EVERY_PHASE = 1000


@dataclass(frozen=True)
class Starter:
    """What `gmacs.dat` says. The units are only labels, and may be wrong."""

    data: Path
    control: Path
    projection: Path | None
    stock: str
    weight_unit: str = ""
    number_unit: str = ""
    last_phase: int = _EVERY_PHASE


class Folder:
    """A folder's files, by names in any case."""

    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            self.files = sorted(
                file for file in path.iterdir() if file.is_file() and file.name[0] != "."
            )
        except OSError as fault:
            raise InputError(
                f"it cannot be opened as a folder ({fault.strerror}).",
                "Give the folder that holds GMACS's .dat, .ctl and .prj files.",
                code="unreadable",
                place=path,
            ) from None

    def named(self, name: str) -> Path | None:
        alike = [file for file in self.files if file.name.lower() == name.lower()]
        return min(alike, key=lambda file: file.name != name, default=None)

    def ending(self, suffix: str) -> list[Path]:
        return [file for file in self.files if file.suffix.lower() == suffix]

    def starter(self) -> Starter:
        path = self.named("gmacs.dat")
        if path is not None:
            return self._read_starter(Tokens(Source.read(path)))
        projection = self._only(".prj") if self.ending(".prj") else None
        return Starter(self._only(".dat"), self._only(".ctl"), projection, self.path.resolve().name)

    def _only(self, suffix: str) -> Path:
        # GMACS writes copies of its inputs, and other tables, under these names.
        written = ("gmacs_in.", "gmacs_files_in.", "gmacs_out.")
        found = [f for f in self.ending(suffix) if not f.name.lower().startswith(written)]
        if len(found) == 1:
            return found[0]
        if found:
            problem = f"it has no gmacs.dat to choose among {listing(f.name for f in found)}."
            fix = "Add the run's gmacs.dat, or move the other files away."
            raise InputError(problem, fix, code="ambiguous", place=self.path)
        problem = f"it has no gmacs.dat, and no {_INPUTS[suffix]} file ending in {suffix}."
        fix = "Give the folder that holds GMACS's .dat, .ctl and .prj files."
        raise InputError(problem, fix, code="missing", place=self.path)

    def _read_starter(self, tokens: Tokens) -> Starter:
        data, control = self._input(tokens, "data"), self._input(tokens, "control")
        projection = self._input(tokens, "projection") if self.ending(".prj") else None
        if projection is None:
            projection = self.named(tokens.word("the projection file's name"))
        weight, number, stock = (
            tokens.word(what) for what in ("the unit of weight", "the unit of numbers", "the stock")
        )
        tokens.numbers("a setting for jitter", 2)
        tokens.numbers("a flag for standard errors", 5)
        if tokens.integer("the years to peel off", 0):
            fix = "Set the years to peel off to 0, and use `ispm retro` on the imported model."
            raise tokens.unsupported("a retrospective peel", fix)
        last_phase = tokens.integer("the last phase")
        for what in ("evaluations", "reference points", "a .pin file", "verbosity"):
            tokens.integer(f"the setting for {what}")
        tokens.end()
        return Starter(data, control, projection, stock, weight, number, last_phase)

    def _input(self, tokens: Tokens, kind: str) -> Path:
        name = PureWindowsPath(tokens.word(f"the {kind} file's name")).name
        path = self.named(name)
        if path is None:
            there = listing(f.name for f in self.files if f.suffix.lower() in _INPUTS)
            fix = f"Copy it into the folder, or name one of: {there}."
            raise tokens.error(f"the {kind} file '{name}' is not in the folder.", fix, "missing")
        return path
