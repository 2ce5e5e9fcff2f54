"""Tell whether the plan that a saved study followed has been edited since."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from os.path import isfile
from pathlib import Path

from ispm.errors import InputError, Message
from ispm.runs.portable import resolved_origin, saved_origin
from ispm.spec.document.toml_files import read_toml, stamp

STALE_PLAN = "stale_plan"


@dataclass(frozen=True)
class PlanFile:
    """A plan's file, and a hash of what it said when it was read."""

    path: Path
    stamp: str

    @staticmethod
    def of(path: Path) -> "PlanFile":
        return PlanFile(path.resolve(), stamp(read_toml(path, "The plan")))

    def attributes(self, folder: Path) -> dict[str, str]:
        """What a study in this folder keeps of it."""
        return {"plan": saved_origin(str(self.path), folder.resolve()), "plan_stamp": self.stamp}


def plan_staleness(attributes: Mapping[str, str], folder: Path) -> list[Message]:
    """A warning if a study's plan has changed. One that is gone is passed over."""
    path = resolved_origin(attributes.get("plan", ""), folder.resolve())
    if path is None or not isfile(path):
        return []
    with suppress(InputError):
        if PlanFile.of(Path(path)).stamp == attributes["plan_stamp"]:
            return []
    problem = f"{Path(path).name} has changed since the study '{folder.resolve().name}' read it."
    return [Message(STALE_PLAN, problem, "Run that study again to use the new settings.")]
