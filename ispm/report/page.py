"""Put a run's results on one page that needs no other file and no network."""

from importlib.resources import files

import jinja2
import numpy as np

from ispm.report import listings
from ispm.report.data_fits import data_sections
from ispm.report.drawing import image
from ispm.report.labels import number
from ispm.report.outputs import latest_totals, output_sections
from ispm.runs.result import Fit, verdict
from ispm.spec.axes import build_axes
from ispm.spec.sources import Sources


def render(fit: Fit) -> str:
    """The report of a run as HTML, whether it was fitted, only evaluated, or failed."""
    summary, spec = fit.summary, fit._document.validated()
    axes = build_axes(spec, Sources(fit._document))
    units = {name: axis.unit for name, axis in axes.by_name.items()}
    zones = [str(zone) for zone in axes["zone"].labels] if "zone" in axes else []
    distributions = {
        name: given.distribution
        for name, given in spec.observations.items()
        if getattr(given, "student_t", None) is None  # Whose intervals are not a normal's.
    }

    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True, lstrip_blocks=True
    )
    environment.filters.update(image=image, number=number)
    template = environment.from_string(
        files("ispm.report").joinpath("page.html").read_text("utf-8")
    )
    # A failed run is full of NaN and overflow, which the page shows as such.
    with np.errstate(all="ignore"):
        parameters, long_parameters = listings.parameter_sections(fit.parameters)
        return template.render(
            summary=summary,
            verdict=verdict(summary),
            status="failed" if summary["failures"] else "good" if fit.converged else "unfitted",
            latest=latest_totals(fit.series),
            outputs=output_sections(fit.series, zones, units),
            data=data_sections(fit.observations, distributions, units),
            objective=listings.objective_table(summary),
            rows=listings.rows_table(summary),
            parameters=parameters,
            long_parameters=long_parameters,
        )
