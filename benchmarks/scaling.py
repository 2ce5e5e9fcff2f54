"""How the gradient's time and memory grow with years, areas and bins, on an invented model."""

from functools import partial
from pathlib import Path

import jax
import numpy as np
import pandas as pd
from measure import duration, model_of, problem_of, race, scratch, show

from ispm.observations.objective import value_and_gradient
from ispm.runs.runtime import quiet_blas
from ispm.spec.model import Model

SIZES = {
    "48 years, 8 areas, 36 bins": (48, 8, 36),
    "10 times the years": (480, 8, 36),
    "10 times the areas": (48, 80, 36),
    "4 times the bins": (48, 8, 144),
}

SPEC = """
format = 1
events = [
  { name = "recruitment", kind = "recruitment", length_share = "normal_lengths(62, 4)" },
  { name = "deaths", kind = "mortality" },
  { name = "moult", kind = "growth", steps = [2, 5] },
  { name = "migration", kind = "movement", steps = [3], routes = "routes", share = "moving" },
  { name = "birthday", kind = "ageing" },
]
tables = { catch = "catch.csv", routes = { file = "routes.csv", default = 0 } }
fleets.pots = { driven_by = "catch", retention = "legal", discard_mortality = 0.05 }
initial.quantities = { recruits = "R" }
outputs = { legal_biomass = {}, recruits = {} }

[axes]
step = { first = 1, last = 6 }
sex = ["female", "male"]
age = [1, 2, 3]

[parameters]
R = { by = ["area"], start = 1e6, scale = "log" }
deviation = { by = ["year", "area"], prior = { normal = [0, 0.4] } }
M = { by = ["area"], start = 0.2 }
moving = { by = ["area"], start = 0.2 }
l50 = { start = 70 }

[quantities]
recruits = "R * exp(deviation)"
growth = "growth_matrix(von_bertalanffy(length.mid, 110 + 10 * (sex == 'male'), 0.1), 3)"
selectivity = "logistic(length.mid, l50, l50 + 10) * (1 + (age == 2))"
legal = "legal_share(76)"
weight = "1.6e-6 * length.mid ^ 2.85"

[observations]
index = { kind = "index", data = "index.csv", sd = 0.2, catchability = { solved_by = ["area"] } }
lengths = { kind = "lengths", data = "lengths.csv", part = "total" }
"""


def invent(folder: Path, years: int, areas: int, bins: int) -> Model:
    """The data grow with the model: a catch and an index in every step, and samples in two."""
    labels = {"year": range(1, years + 1), "step": range(1, 7), "area": range(1, areas + 1)}
    cells = pd.MultiIndex.from_product(labels.values(), names=list(labels)).to_frame(index=False)
    edges = (51 + 72 / bins * np.arange(bins + 1)).tolist()
    samples = cells.query("step in [1, 4]").merge(
        pd.Series(["female", "male"], name="sex"), "cross"
    )
    tables = {
        "catch": cells.assign(value=2e4, fleet="pots"),
        "index": cells.assign(value=1),
        "lengths": samples.join(pd.DataFrame(1, samples.index, edges[:-1])),
        "routes": pd.DataFrame({"area": range(1, areas), "to_area": range(2, areas + 1)}),
    }
    for name, table in tables.items():
        table.to_csv(folder / f"{name}.csv", index=False)
    (folder / "model.toml").write_text(SPEC)
    axes = {axis: {"first": 1, "last": len(labels[axis])} for axis in ("year", "area")}
    return model_of(folder, None, {"axes": {**axes, "length": {"edges": edges}}})


def memory(model: Model) -> int:
    """The bytes that the compiled gradient reads, writes and works in."""
    start = model.arguments.parameters.start
    program = value_and_gradient.compiled.lower(
        model.structure, jax.device_put(model.arguments), start
    )
    use = program.compile().memory_analysis()
    return int(use.argument_size_in_bytes + use.output_size_in_bytes + use.temp_size_in_bytes)


def main() -> None:
    with scratch() as folder:
        models = {name: invent(Path(folder), *size) for name, size in SIZES.items()}
    problems = {name: problem_of(model) for name, model in models.items()}
    assert all(np.isfinite(x.value_and_gradient(x.start)[1]).all() for x in problems.values())
    with quiet_blas():
        times = race({n: partial(x.value_and_gradient, x.start) for n, x in problems.items()})
    sizes = {name: memory(model) for name, model in models.items()}
    base = next(iter(SIZES))
    show(
        ["Model", "Gradient", "Ratio", "Memory", "Ratio"],
        [
            (
                name,
                duration(times[name]),
                f"{times[name] / times[base]:.1f}",
                f"{sizes[name] / 1e6:.0f} MB",
                f"{sizes[name] / sizes[base]:.1f}",
            )
            for name in SIZES
        ],
    )


if __name__ == "__main__":
    main()
