"""Read a GMACS run, translate it, and say what was published of it."""

import re
from dataclasses import replace
from pathlib import Path

import pandas as pd

from ispm.importers.gmacs.files import Run, read_run
from ispm.importers.gmacs.files.run import VERSIONS, layout_of
from ispm.importers.gmacs.spec import translate
from ispm.importers.translation import Assessment, PublishedRun


def read_assessment(folder: Path) -> Assessment:
    """The GMACS assessment in a folder, as specs and tables."""
    run = read_run(folder)
    translation = translate(run)
    warnings = list(dict.fromkeys([*run.warnings, *translation.warnings]))
    version = run.output.version if run.output else None
    files = (run.data.file, run.control.file, run.projection and run.projection.file, run.pin_from)
    return Assessment(
        program="GMACS",
        version=".".join(map(str, version)) if version else None,
        stock=run.stock.replace("_", " "),
        files=tuple(file for file in files if file),
        translation=replace(translation, warnings=warnings),
        published=_published(run),
    )


def _published(run: Run) -> PublishedRun | None:
    if run.published_from is None:
        return None
    output = run.output
    doubt = ""
    if output and output.version and layout_of(output.version) != run.layout:
        doubt = (
            f"They are in the layout of GMACS {VERSIONS[run.layout]}, but {output.file} is from "
            f"{'.'.join(map(str, output.version))}."
        )
    return PublishedRun(
        values_file=run.published_from,
        objective=run.published_objective,
        output="mature_male_biomass",
        biomass=output.biomass if output else {},
        reference_points=_reference_points(run),
        doubt=doubt,
    )


def _reference_points(run: Run) -> pd.DataFrame:
    """Those that are not 0, with fleets by name. A standard error of 0 was not worked out."""
    fleets = {str(number): fleet for number, fleet in enumerate(run.dimensions.fleets, start=1)}
    rows = [
        (re.sub(r"(?<=\()\d+(?=\))", lambda n: fleets.get(n[0], n[0]), name), value, se or None)
        for name, (value, se) in (run.output.derived if run.output else {}).items()
        if value
    ]
    return pd.DataFrame(rows, columns=["quantity", "estimate", "se"]).astype({"se": float})
