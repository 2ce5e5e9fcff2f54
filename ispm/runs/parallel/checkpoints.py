"""Keep the results of a batch as they come, so that it can go on after an interruption."""

import hashlib
import io
import json
import shutil
import uuid
from contextlib import suppress
from pathlib import Path

import numpy as np

from ispm.errors import InputError
from ispm.runs import storage
from ispm.runs.integrity import verified, with_checksum
from ispm.runs.parallel.jobs import Result
from ispm.runs.result import Fit, versions
from ispm.runs.retries import retried


class Checkpoints:
    """A batch's finished results, in a hidden folder beside the one that it will write.

    A result is recalled only by the same code, on the same kind of device.
    """

    def __init__(self, out: Path, device: str) -> None:
        target = out.resolve()
        self.folder = target.with_name(f".{target.name}.unfinished")
        self.setting = (device, versions())

    def _file(self, key: object, suffix: str) -> Path:
        text = json.dumps([key, self.setting], sort_keys=True)
        return self.folder / (hashlib.sha256(text.encode()).hexdigest()[:32] + suffix)

    def recall(self, key: object) -> Result | None:
        """A result that was kept; None if it is missing or damaged, so that it is done again."""
        with suppress(InputError):
            return storage.read_run(self._file(key, ".nc"))
        with suppress(OSError, ValueError):
            content = verified(self._file(key, ".npz").read_bytes())
            return dict(np.load(io.BytesIO(content), allow_pickle=False))
        return None

    def keep(self, key: object, result: Result) -> None:
        """Save a result, whole or not at all."""
        suffix = ".nc" if isinstance(result, Fit) else ".npz"
        draft = self.folder / f"draft-{uuid.uuid4().hex[:8]}{suffix}"
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            if isinstance(result, Fit):
                storage.write_netcdf(result, draft)
            else:
                # NumPy 2.1 would save `allow_pickle` as one more array.
                np.savez(arrays := io.BytesIO(), **result)  # type: ignore[arg-type]
                draft.write_bytes(with_checksum(arrays.getbuffer()))
            retried(draft.replace, self._file(key, suffix))
        except OSError as fault:
            raise InputError(
                f"Cannot keep a finished run in {self.folder} ({fault.strerror or fault}).",
                "Make room, and run the study again: it goes on from the runs that were kept.",
                code="unwritable",
            ) from None

    def discard(self) -> None:
        """Delete the folder, once the study is saved."""
        shutil.rmtree(self.folder, ignore_errors=True)
