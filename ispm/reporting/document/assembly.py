"""Put the parts of an assessment document together."""

from collections.abc import Iterator, Sequence

import numpy as np

from ispm.reporting.document.content import Block, Document, Paragraph, Part, Table
from ispm.reporting.document.exhibits import Names, without_empty_columns
from ispm.reporting.document.fit_parts import FitParts
from ispm.reporting.document.management import Management
from ispm.reporting.document.model_description import definitions, model_blocks
from ispm.reporting.document.sources import Sources
from ispm.reporting.document.study_parts import ADVICE, DIAGNOSTICS, assumptions, study_blocks
from ispm.reporting.document.summary import summary_blocks
from ispm.reporting.plots import charts_of
from ispm.runs.summaries import heading

# Each work is listed if the document's text has the words that cite it.
_REFERENCES = {
    "Baranov (1918)": "Baranov, F.I. 1918. On the question of the biological basis of fisheries. "
    "Nauchn. Issled. Ikhtiologicheskii Inst. Izv. 1: 81-128.",
    "Fournier et al. 1998": "Fournier, D.A., Hampton, J. and Sibert, J.R. 1998. MULTIFAN-CL: a "
    "length-based, age-structured model for fisheries stock assessment, with application to South "
    "Pacific albacore, Thunnus alalunga. Canadian Journal of Fisheries and Aquatic Sciences 55: "
    "2105-2116.",
    "Hoffman and Gelman 2014": "Hoffman, M.D. and Gelman, A. 2014. The No-U-Turn Sampler: "
    "adaptively setting path lengths in Hamiltonian Monte Carlo. Journal of Machine Learning "
    "Research 15: 1593-1623.",
    "Mohn 1999": "Mohn, R. 1999. The retrospective problem in sequential population analysis: an "
    "investigation using cod fishery and simulated data. ICES Journal of Marine Science 56: "
    "473-488.",
    "Schnute and Richards 1995": "Schnute, J.T. and Richards, L.J. 1995. The influence of error on "
    "population estimates from catch-age models. Canadian Journal of Fisheries and Aquatic "
    "Sciences 52: 2063-2077.",
    "Thorson et al. 2017": "Thorson, J.T., Johnson, K.F., Methot, R.D. and Taylor, I.G. 2017. "
    "Model-based estimates of effective sample size in stock assessment models using the "
    "Dirichlet-multinomial distribution. Fisheries Research 192: 84-93.",
}


# A failed run is full of NaN and overflow, which the document shows as such.
@np.errstate(all="ignore")
def assessment_document(sources: Sources, management: Management) -> Document:
    """The document of a fit and its studies."""
    summary = sources.fit.summary
    fit = FitParts(sources, charts_of(sources.fit))
    names = Names()

    def part(title: str, *sections: Iterator[Block], prompt: str = "") -> Part:
        blocks = (without_empty_columns(x) for section in sections for x in section)
        return Part(title, names.distinct(blocks), prompt)

    parts = [
        part("Summary", summary_blocks(sources, management)),
        part("Introduction", prompt="Describe the stock, its fishery and its management here."),
        part("Data", fit.data()),
        part("Model", model_blocks(sources)),
        part("Fits to the data", fit.fits()),
        part("Estimates", fit.estimates()),
        part("Diagnostics", study_blocks(sources, DIAGNOSTICS)),
        part("Projections and advice", study_blocks(sources, ADVICE)),
        part("Discussion", prompt="Give your conclusions, and the gaps in the data, here."),
    ]
    parts += [
        part("References", _references(parts, summary["versions"]["ispm"])),
        part(
            "Appendix",
            fit.appendix(),
            definitions(sources.model.spec),
            assumptions(sources),
            fit.detailed_fits(),
        ),
    ]
    return Document(
        heading(summary["title"] or summary["name"], summary["simulated"]),
        f"Stock assessment through {sources.model.axes.last_year}",
        parts,
        ", ".join(sources.marks),
    )


def _references(parts: Sequence[Part], version: str) -> Iterator[Block]:
    blocks = [block for part in parts for block in part.blocks]
    text = repr([x for x in blocks if isinstance(x, Paragraph | Table)])
    works = [entry for citation, entry in _REFERENCES.items() if citation in text]
    works.append(
        "The ispm contributors. ispm: integrated, length-structured stock assessment in JAX. "
        f"Version {version}."
    )
    return (Paragraph([entry], "reference") for entry in sorted(works))
