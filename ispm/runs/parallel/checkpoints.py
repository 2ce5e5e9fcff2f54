"""Keep the results of a batch as they come, so that it can go on after an interruption."""

import hashlib
import json
import shutil
import uuid
import zipfile
from contextlib import suppress
from pathlib import Path

import numpy as np

from ispm.errors import InputError
from ispm.runs import storage
from ispm.runs.parallel.jobs import Result
from ispm.runs.result import Fit, versions


class Checkpoints:
    """A hidden folder beside the one that the batch will write."""

    def __init__(self, out: Path, device: str) -> None:
        target = out.resolve()
        self.folder = target.with_name(f".{target.name}.unfinished")
        self.setting = (device, versions())

    def _file(self, key: object, suffix: str) -> Path:
        text = json.dumps([key, self.setting], sort_keys=True)
        return self.folder / (hashlib.sha256(text.encode()).hexdigest()[:32] + suffix)

    def recall(self, key: object) -> Result | None:
        """A result that is missing or damaged is worked out again."""
        with suppress(InputError):
            return storage.read_run(self._file(key, ".nc"))
        with (
            suppress(OSError, ValueError, zipfile.BadZipFile),
            self._file(key, ".npz").open("rb") as file,
        ):
            return dict(np.load(file, allow_pickle=False))
        return None

    def keep(self, key: object, result: Result) -> None:
        suffix = ".nc" if isinstance(result, Fit) else ".npz"
        draft = self.folder / f"draft-{uuid.uuid4().hex[:8]}{suffix}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if isinstance(result, Fit):
                storage.write_netcdf(result, draft)
            else:
                np.savez(draft, allow_pickle=False, **result)
            draft.replace(self._file(key, suffix))
        except OSError as fault:
            raise InputError(
                f"Cannot keep a finished run in {self.folder} ({fault.strerror or fault}).",
                "Make room, and give the same command to go on.",
            ) from None

    def discard(self) -> None:
        shutil.rmtree(self.folder, ignore_errors=True)
