"""The cost of Laplace's approximation on real stocks, and of advice's check of a penalised fit.

Times are of the processor, and leave out compiling, which is the same for all.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from measure import ROOT, SHARED, duration, model_of, problem_of, scratch, show

import ispm
from ispm.advice import advise
from ispm.inference.problem import Problem
from ispm.numerics.arrays import Floats
from ispm.numerics.batches import Calls
from ispm.spec.model import Model

INTEGRATED = {
    "parameters.recruit_deviation.random": True,
    "remove": ["parameters.recruit_deviation.bounds"],
}
STOCKS = ("st_matthew", "cra5", "wrl_8area")
ROWS: list[list[object]] = []


@contextmanager
def counting(stock: str, what: str) -> Iterator[None]:
    """Add a row of the gradients, the runs for the expected information, and the time."""
    counts = Counter[str]()
    original = Model.problem

    def problem(model: Model, calls: Calls) -> Problem:
        plain = original(model, calls)

        def value_and_gradient(x: Floats) -> tuple[float, Floats]:
            counts["gradients"] += 1
            return plain.value_and_gradient(x)

        def probes(points: Sequence[Floats]) -> Iterator[Floats]:
            counts["gradients"] += len(points)
            return plain.probes(points)

        def information(points: Sequence[Floats], steps: Floats) -> Floats:
            counts["runs"] += len(points)
            return plain.information(points, steps)

        return replace(
            plain, value_and_gradient=value_and_gradient, probes=probes, information=information
        )

    start = time.process_time()
    with patch.object(Model, "problem", problem):
        yield
    seconds = time.process_time() - start
    ROWS.append([stock, what, counts["gradients"], counts["runs"], duration(seconds)])
    print(*ROWS[-1], flush=True)


def compile_for(spec: str | Path, data: Path | None) -> None:
    ispm.fit(spec, data=data, overrides={"fit.max_iterations": 1})


def both_fits(stock: str, spec: str | Path, data: Path | None = None) -> None:
    compile_for(spec, data)
    for what, overrides in (("Penalised fit", {}), ("Laplace", INTEGRATED)):
        with counting(stock, what):
            fit = ispm.fit(spec, data=data, overrides=overrides)
        print(fit, fit.objective, flush=True)


def check_of_eight_areas(saved: Path | None) -> None:
    data = SHARED / "wrl_8area"
    if saved:
        fit = ispm.load(saved)
        problem = problem_of(model_of("wrl_8area", data))
        problem.value_and_gradient(problem.start)
    else:
        compile_for("wrl_8area", data)
        with counting("wrl_8area", "Penalised fit"):
            fit = ispm.fit("wrl_8area", data=data)
    check: Callable[..., object] = counting("wrl_8area", "The check in advise")(
        advise.warn_penalised_fit
    )
    with patch.object(advise, "warn_penalised_fit", check):
        study = ispm.advise(fit, ROOT / "model_specs" / "wrl_8area" / "rule.toml", draws=64)
    print([x for x in study.summary["warnings"] if x.code == "penalised_fit"])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STOCKS, default=STOCKS)
    parser.add_argument("--fit", type=Path, help="a saved fit of wrl_8area, to spare making one")
    options = parser.parse_args()
    if "st_matthew" in options.only:
        with scratch() as folder:
            spec = Path(folder, "spec")
            ispm.import_gmacs(SHARED / "gmacs" / "st_matthew_blue_king", out=spec)
            both_fits("st_matthew", spec / "model.toml")
    if "cra5" in options.only:
        both_fits("cra5", "cra5", SHARED / "new_zealand_cra5")
    if "wrl_8area" in options.only:
        check_of_eight_areas(options.fit)
    show(["Stock", "Work", "Gradients", "Runs for the information", "Processor time"], ROWS)


if __name__ == "__main__":
    main()
