"""Draw the manual's pictures, from fits that are kept in a working folder and reused.

    python docs/tools/pictures.py WORK [--shared DIR]

The case studies need the reference data in DIR. They show estimates, and never those data.
"""

import argparse
import re
import shutil
from collections.abc import Callable, Iterator
from itertools import chain
from pathlib import Path

import diagrams
import matplotlib
from matplotlib.figure import Figure

import ispm

DOCS = Path(__file__).resolve().parents[1]
SPECS = DOCS.parent / "model_specs"

Pictures = Iterator[tuple[str, Figure]]


def saved(out: Path, function: Callable[..., object], *inputs: object, **options: object):
    """The result in a folder, which the function makes if it is not there yet."""
    if not out.exists():
        function(*inputs, out=out, **options)
    return ispm.load(out)


def example_of(page: str, file: Path, number: int = 0) -> Path:
    """Save one of a page's TOML examples, so that its picture is of what the page shows."""
    text = (DOCS / f"{page}.md").read_text("utf-8")
    file.parent.mkdir(parents=True, exist_ok=True)
    file.write_text(re.findall(r"```toml\n(.*?)```", text, re.DOTALL)[number], "utf-8")
    return file


def simulated(work: Path) -> Pictures:
    run = work / "example"
    fit = saved(run, ispm.fit, "example")
    yield "fit", fit.plot("stock/summary")
    yield "lengths", fit.plot("fit/lengths")
    yield "residuals", fit.plot("fit/index/residuals")
    yield "retro", saved(run / "retro", ispm.retro, run, peels=3).plot("legal_biomass")
    profile = saved(run / "profile-legal_biomass", ispm.profile, run, "legal_biomass", points=4)
    yield "profile", profile.plot("likelihood")
    plan = SPECS / "example" / "refpoints.toml"
    yield "refpoints", saved(run / "refpoints", ispm.refpoints, run, plan).plot("phase")
    plan = example_of("plans", work / "projection.toml")
    yield "projection", saved(work / "projection", ispm.project, run, plan).plot("status")
    plan = example_of("plans", work / "mse.toml", 2)
    yield "mse", saved(work / "mse", ispm.mse, run, plan).plot("poor_recruitment/status")

    spec = example_of("small_model", work / "small" / "model.toml")
    shutil.copy(DOCS / "fishery.xlsx", spec.parent)
    yield "small", saved(spec.parent / "fit", ispm.fit, spec).plot("fit/cpue")


def real(work: Path, shared: Path) -> Pictures:
    spec, run = work / "stm_spec", work / "stm"
    if not spec.exists():
        ispm.import_gmacs(shared / "gmacs" / "st_matthew_blue_king", out=spec)
    yield "st_matthew", saved(run, ispm.fit, spec / "published.toml").plot("mature_male_biomass")
    plan = example_of("cases/st_matthew", work / "rebuilding.toml")
    rebuilding = saved(work / "rebuilding", ispm.project, run, plan)
    yield "st_matthew_rebuilding", rebuilding.plot("status")

    fit = saved(work / "cra5", ispm.fit, "cra5", data=shared / "new_zealand_cra5")
    yield "cra5", fit.plot("reference_biomass")

    run = work / "eight"
    fit = saved(run, ispm.fit, "wrl_8area", data=shared / "wrl_8area")
    yield "western_rock_lobster_biomass", fit.plot("legal_biomass")
    plan = SPECS / "wrl_8area" / "projection.toml"
    yield "western_rock_lobster", saved(run / "projection", ispm.project, run, plan).plot("status")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("work", type=Path)
    parser.add_argument("--shared", type=Path)
    arguments = parser.parse_args()

    pictures = chain(
        [("year", diagrams.year()), ("mse_loop", diagrams.mse_loop())],
        simulated(arguments.work),
        real(arguments.work, arguments.shared) if arguments.shared else [],
    )
    # Text stays text, and the files are the same from run to run.
    with matplotlib.rc_context({"svg.fonttype": "none", "svg.hashsalt": "ispm"}):
        for name, figure in pictures:
            figure.savefig(DOCS / "pictures" / f"{name}.svg", metadata={"Date": None})


if __name__ == "__main__":
    main()
