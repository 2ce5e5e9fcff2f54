"""Record a release: its interface, what its commands write, and a run that it saved.

Run it once, in a checkout of the release: `python -m tests.release.record`. It writes the folder
tests/release/VERSION, which is never edited afterwards.
"""

import json
import shutil
import sys
import tempfile
from contextlib import chdir, contextmanager
from pathlib import Path

import ispm
from tests.release import outputs
from tests.release.comparison import HOME
from tests.release.interface import describe_interface

# Pages and figures are large, and ispm never reads them back.
NOT_SAVED = shutil.ignore_patterns("report.html", "figures", "*.unfinished")


def record(release):
    with empty_folder() as folder:
        shutil.copytree(HOME / "inputs", folder / "inputs")
        for line in outputs.SAVING:
            outputs.run(line)
        shutil.copytree(folder / "run", release / "saved", ignore=NOT_SAVED)
    written = {}
    for line in outputs.COMMANDS:
        print(f"ispm {line}", flush=True)
        with empty_folder() as folder:
            outputs.copy_project(release, folder)
            written[line] = outputs.run_and_describe(line)
    for name, described, depth in [("outputs", written, 2), ("interface", describe_interface(), 3)]:
        (release / f"{name}.json").write_text(as_json(described, depth) + "\n", encoding="utf-8")


@contextmanager
def empty_folder():
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        yield Path(folder)


def as_json(value, depth, indent=""):
    """JSON with a line for each key down to this depth: one for each file, argument or flag."""
    if depth == 0 or not value:
        return json.dumps(value, ensure_ascii=False)
    inner = indent + " "
    lines = [
        f"{inner}{as_json(key, 0)}: {as_json(x, depth - 1, inner)}" for key, x in value.items()
    ]
    return "{\n" + ",\n".join(lines) + f"\n{indent}}}"


if __name__ == "__main__":
    target = HOME / ispm.__version__
    if target.exists():
        sys.exit(f"{target} is recorded already. Raise ispm.__version__ for a new release.")
    record(target)
