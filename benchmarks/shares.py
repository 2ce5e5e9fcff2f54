"""Where the eight-area gradient's time goes: parts are taken away one after another."""

from functools import partial

from measure import SHARED, duration, model_of, problem_of, race, show

from ispm.runs.runtime import quiet_blas

GIVEN_F = {"driven_by": "F", "driver": "catch / 1e7 * exp(eps)"}
WITHOUT: dict[str, dict[str, object]] = {
    "Solving the catch equation": {"fleets": {"commercial": GIVEN_F, "recreational": GIVEN_F}},
    "Length samples": {"remove": ["observations.lengths"]},
    "The equilibrium": {
        "remove": ["initial"],
        "initial.numbers": 1e4,
        "penalties.kept.value": "F0",
    },
    "Growth": {"remove": ["events.moult"]},
    "Movement": {"remove": ["events.migration", "parameters.movement"]},
}
REST = "Deaths, the indices and the outputs"


def main() -> None:
    overrides: dict[str, object] = {}
    removed: list[object] = []
    calls = {}
    for name, change in {"whole": {}, **WITHOUT}.items():
        removed += change.get("remove", [])
        overrides |= {**change, **({"remove": list(removed)} if removed else {})}
        in_order = dict(sorted(overrides.items(), key=lambda item: item[0] != "remove"))
        problem = problem_of(model_of("wrl_8area", SHARED / "wrl_8area", in_order))
        # More recruits than at the start, so that every catch can be taken, as at the optimum.
        x = problem.start + [0.5 * label.startswith("logR") for label in problem.names]
        calls[name] = partial(problem.value_and_gradient, x)
    with quiet_blas():
        times = [*race(calls, 40).values(), 0.0]
    parts = {name: times[i] - times[i + 1] for i, name in enumerate([*WITHOUT, REST])}
    rows = [(name, duration(x), f"{x / times[0]:.0%}") for name, x in parts.items()]
    show(["Part", "Time", "Share"], [*rows, ("The whole gradient", duration(times[0]), "")])


if __name__ == "__main__":
    main()
