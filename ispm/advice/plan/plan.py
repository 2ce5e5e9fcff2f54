"""A file that plans advice, and what it adds to a model."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Generic, TypeVar

from ispm.advice.plan import schema
from ispm.errors import InputError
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

    def error(self, key: str, text: str) -> InputError:
        return InputError(f"{self.name}, key '{key}': {text}")

    def revised(
        self, document: ResolvedSpec, changes: Sequence[tuple[Key, Any]], key: str
    ) -> ResolvedSpec:
        """A document with some keys set, which messages then trace to this file."""
        try:
            found = revise(document, None, changes, self.folder) if changes else document
        except InputError as fault:
            raise InputError(str(fault).replace("--set ", f"{self.name}, key {key}")) from None
        origins = {k: self.name if x.startswith("--set ") else x for k, x in found.origins.items()}
        return replace(found, origins=origins)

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
            for name, given in getattr(self.settings, section).items():
                rivals = DEFINITIONS if section in DEFINITIONS else [section]
                if any(name in tree.get(rival, {}) for rival in rivals):
                    raise self.error(
                        f"{section}.{name}",
                        "the model has that name already. Choose another; to alter the model in "
                        f"the future, write changes.{name} = ... in a scenario.",
                    )
                changes.append(((section, name), given))
        found = self.revised(document, changes, "")
        own = type(self.settings).model_fields.keys() - Spec.model_fields.keys()
        return replace(found, origins={**found.origins, **{(key,): self.name for key in own}})
