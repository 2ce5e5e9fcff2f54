"""Translate a GMACS run, as it was read, into specs and tidy tables."""

from ispm.importers.gmacs.files import Run
from ispm.importers.gmacs.reference_points import reference_plan
from ispm.importers.gmacs.spec import stock
from ispm.importers.gmacs.spec.catches_and_indices import IndexWriter, write_catches
from ispm.importers.gmacs.spec.compositions import CompositionWriter
from ispm.importers.gmacs.spec.draft import QUIRK, Draft
from ispm.importers.gmacs.spec.fleets import write_fleets
from ispm.importers.gmacs.spec.growth import write_growth
from ispm.importers.gmacs.spec.growth_data import write_increments, write_tags
from ispm.importers.gmacs.spec.parameters import ParameterWriter
from ispm.importers.gmacs.spec.recruitment import write_recruitment
from ispm.importers.translation import Translation

__all__ = ["translate"]


def translate(run: Run) -> Translation:
    """The specs and tables of a run, and how their objective stands to GMACS's."""
    draft = Draft(run)
    parameters = ParameterWriter(draft)
    title = run.stock.replace("_", " ") or "An assessment from GMACS"
    draft.text.add("", "format", 1)
    draft.text.add("", "title", title)
    draft.text.add("", "description", f"Imported from {run.data.file} and {run.control.file}.")
    stock.write_axes(draft)
    stock.write_weight(draft)
    stock.write_share_mature(draft)
    stock.write_natural_mortality(draft, parameters)
    moult, increments = write_growth(draft, parameters)
    recruitment = write_recruitment(draft, parameters)
    draft.text.block("events", "deaths", {"kind": "mortality"})
    draft.text.block("events", "moult", moult)
    draft.text.block("events", "recruitment", recruitment)
    stock.write_initial_state(draft, parameters)
    retention = write_fleets(draft, parameters)
    write_catches(draft, retention)
    indices = IndexWriter(draft, parameters, retention)
    indices.write()
    CompositionWriter(draft, parameters, indices).write()
    write_tags(draft)
    write_increments(draft, increments)
    stock.write_outputs(draft)
    parameters.finish()

    texts = {"model.toml": draft.text.text(_preamble(run))}
    if run.published_from:
        published = parameters.published
        published.add("", "format", 1)
        published.add("", "extends", "model.toml")
        published.add("", "title", title)
        about = f"The model at the estimates in {run.published_from}: ispm evaluate published.toml"
        texts["published.toml"] = published.text([about])
    plan, doubts = reference_plan(run, texts["model.toml"])
    if plan is not None:
        texts["refpoints.toml"] = plan
    return Translation(texts, draft.tables, draft.components, [*draft.warnings, *doubts])


def _preamble(run: Run) -> list[str]:
    fixed = run.published_from or run.pin_from
    units = " and ".join(filter(None, [run.weight_unit, run.number_unit]))
    return [
        "Starts, bounds, priors and phases are the control file's."
        + (f" Fixed parameters have their values in {fixed}." if fixed else ""),
        f"A line marked '{QUIRK.removesuffix(':')}' is there to match GMACS, and may be deleted.",
        "Numbers and weights are in the units of the data."
        + (f" gmacs.dat labels them {units}, which may be wrong." if units else ""),
    ]
