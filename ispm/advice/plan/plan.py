"""A file that plans advice, and what it adds to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from ispm.advice.plan import schema
from ispm.errors import ErrorCode, InputError
from ispm.spec.document.document import ResolvedSpec, revise
from ispm.spec.document.overrides import DEFINITIONS, Key
from ispm.spec.document.schema import Spec

Settings = TypeVar("Settings", bound=schema.Common, covariant=True)

_ADDED = ("axes", "tables", "quantities", "outputs")


@dataclass(frozen=True)
class Plan(Generic[Settings]):
    """Settings, with the name of their file for messages, and the folder that paths start from."""

    settings: Settings
    name: str
    folder: Path

    def place(self, key: str) -> str:
        return f"{self.name}, key '{key}'"

    def error(
        self, key: str, problem: str, fix: str = "", *, code: ErrorCode = "invalid_value"
    ) -> InputError:
        return InputError(problem, fix, code=code, place=self.place(key))

    def revised(
        self, document: ResolvedSpec, changes: Sequence[tuple[Key, Any]], key: str
    ) -> ResolvedSpec:
        """A document with some keys set, which messages then trace to this file."""
        if not changes:
            return document
        origin = self.place(key) if key else self.name
        return revise(document, None, changes, self.folder, origin)

    def added_to(self, document: ResolvedSpec, outputs: Sequence[str]) -> ResolvedSpec:
        """A document with this file's own axes, tables, quantities and outputs.

        Args:
            outputs: Those that it has already, which a spec that lists none has by default.
        """
        tree = document.tree
        changes: list[tuple[Key, Any]] = []
        if self.settings.outputs and not tree.get("outputs"):
            changes += [(("outputs", name), {}) for name in outputs]
        for section in _ADDED:
            for name, entry in getattr(self.settings, section).items():
                rivals = DEFINITIONS if section in DEFINITIONS else [section]
                if any(name in tree.get(rival, {}) for rival in rivals):
                    raise self.error(
                        f"{section}.{name}",
                        "the model has that name already.",
                        f"Choose another; to alter the model in the future, write changes.{name} "
                        "= ... in a scenario.",
                        code="duplicate",
                    )
                changes.append(((section, name), entry))
        revised = self.revised(document, changes, "")
        plan_keys = type(self.settings).model_fields.keys() - Spec.model_fields.keys()
        return replace(
            revised, origins={**revised.origins, **{(key,): self.name for key in plan_keys}}
        )
