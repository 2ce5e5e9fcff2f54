"""A masked model scores what a model without those rows would. The fishery is simulated."""

import jax
import numpy as np
import pandas as pd
import pytest

from ispm.observations.objective import evaluate
from ispm.spec.build import build_model
from ispm.spec.document.document import load_document
from ispm.spec.likelihood.masks import RowMask
from tests.advice.stock import DEVIATIONS, write_stock

PENALTY = [("penalties.smooth", {"value": "deviation", "sd": 0.5})]


def built(spec, overrides=()):
    return build_model(load_document(spec / "model.toml", None, overrides))


def term(model, name):
    settings = model.arguments.parameters
    (run,) = model.calls(jax.devices("cpu")[:1]).map(evaluate, [settings.working(settings.start)])
    return float(run.values[[x.name for x in model.structure.terms].index(name)])


def test_a_masked_data_set_is_as_if_its_file_were_edited(tmp_path):
    spec = write_stock(tmp_path / "stock")
    model = built(spec)
    rows = pd.read_csv(spec / "index.csv")
    used = (rows["year"] <= 2008).to_numpy()
    observed = model.observed("index") * np.linspace(0.5, 2, len(rows))
    rows.assign(value=observed)[used].to_csv(spec / "index.csv", index=False)

    masked = term(model.masked({"index": RowMask(used=used, observed=observed)}), "index")
    assert masked == pytest.approx(term(built(spec), "index"), rel=1e-9)
    assert masked != pytest.approx(term(model, "index"), rel=0.01)


def test_a_penalty_loses_its_masked_years(tmp_path):
    model = built(write_stock(tmp_path / "stock"), PENALTY)
    masks = {"smooth": RowMask(used=np.arange(12) < 5)}
    with pytest.raises(ValueError, match="has no input"):
        model.masked(masks)
    masked = model.with_maskable_penalties().masked(masks)
    assert term(masked, "smooth") == pytest.approx(np.sum((DEVIATIONS[:5] / 0.5) ** 2) / 2)


def test_a_mask_of_the_wrong_length_is_refused(tmp_path):
    with pytest.raises(ValueError, match=r"of the shape \(1,\)"):
        built(write_stock(tmp_path / "stock")).masked({"index": RowMask(used=np.ones(1, bool))})
