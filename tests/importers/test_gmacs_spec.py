"""The spec that a GMACS run is translated into."""

import re
from dataclasses import replace

import pytest

import ispm
from ispm.importers.gmacs.files import read_run
from ispm.importers.gmacs.spec import translate
from ispm.importers.imported import write_specs
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from tests.importers.gmacs_runs import copy_run, line_of, set_token


def raw_penalties(file):
    """Each penalty before its weight, which GMACS prints even where the weight is 0."""
    rows = re.findall(r"^(\d+)\. \S+: +(\S+)", file.read_text(encoding="latin-1"), re.M)
    return {int(number): float(value) for number, value in rows}


@pytest.mark.parametrize(
    "stock", ["st_matthew_blue_king", pytest.param("snow", marks=pytest.mark.slow)]
)
def test_penalties_that_the_run_gave_no_weight_are_those_that_gmacs_printed(
    shared, tmp_path, stock
):
    run = read_run(shared / "gmacs" / stock)
    weights = dict.fromkeys(run.control.penalty_weights, 1.0)
    translation = translate(replace(run, control=replace(run.control, penalty_weights=weights)))
    write_specs(translation, tmp_path)
    components = ispm.evaluate(tmp_path / "published.toml").summary["components"]
    ours = {
        int(found[1]): sum(components[name] for name in x.ours) + x.offset
        for x in translation.components
        if (found := re.match(r"Penalty (\d+)", x.label))
    }
    printed = raw_penalties(shared / "gmacs" / stock / "Gmacsall.out")
    assert {2, 6, 9, 10} <= ours.keys()
    assert {n: ours.get(n, 0) for n in printed} == pytest.approx(printed, abs=1e-6)


@pytest.mark.parametrize("stock", ["tanner", "snow"])
def test_the_lines_for_quirks_may_be_deleted(shared, tmp_path, stock):
    translation = translate(read_run(shared / "gmacs" / stock))
    write_specs(translation, tmp_path)
    lines = translation.texts["model.toml"].splitlines()
    kept = [line for line in lines if "# GMACS quirk:" not in line]
    assert len(kept) < len(lines)
    with_quirks = build_model(load_document(tmp_path / "model.toml"))
    (tmp_path / "model.toml").write_text("\n".join(kept))
    without = build_model(load_document(tmp_path / "model.toml"))
    assert without.cells == with_quirks.cells
    assert without.structure != with_quirks.structure


def test_a_fixed_value_that_was_edited_since_the_run_is_not_replaced_in_silence(shared, tmp_path):
    folder = copy_run(shared, "st_matthew_blue_king", tmp_path)
    row = read_run(folder).control.mortality["male", "mature"].base
    set_token(folder / "sm24.ctl", line_of(row.place), 1, "0.18")
    translation = translate(read_run(folder))
    (warning,) = (x for x in translation.warnings if x.code != "doubtful_units")
    assert (warning.code, "M_base" in warning) == ("fixed_values_replaced", True)
    assert re.search(
        "M_base = . start = 0.23,.*control file has 0.18", translation.texts["model.toml"]
    )
