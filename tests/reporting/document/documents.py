"""A tiny document that needs no fit, and the means to read a Word file."""

import docx
import numpy as np
from docx.oxml.ns import qn

from ispm.charts import Chart, PageTable, Panel, Trace
from ispm.reporting.document.content import (
    Cite,
    Document,
    Figure,
    Heading,
    Part,
    Table,
    paragraph,
)


def figure(name, slope=1.0):
    x = np.arange(3.0)
    chart = Chart([Panel("", [Trace(x, slope * x)])], "year", "biomass", "")
    return Figure(name, chart, f"The caption of {name}.")


def document(ofl="129.5", *, first=(), text="The model has two sexes.", title="A stock", unit=""):
    """With no `ofl`, it has no such value. The blocks of `first` open its second part."""
    rows = [["Biomass", "1,406"], *([["OFL", ofl]] if ofl else [])]
    cited = {"biomass": (0, 1), **({"ofl": (1, 1)} if ofl else {})}
    if unit:
        cited["ofl_unit"] = (len(rows), 1)
        rows.append(["Unit", unit])
    table = Table("tbl-key", PageTable(["Quantity", "Value"], rows, ["Value"], "Key."), cited)
    return Document(
        title,
        "Stock assessment",
        [
            Part("Summary", [paragraph(f"The OFL is {ofl} t (", Cite("tbl-key"), ")."), table]),
            Part("Introduction", prompt="Describe the stock."),
            Part("Model", [*first, Heading("Structure"), paragraph(text), figure("fig-stock")]),
        ],
    )


def lines(path):
    """The text of each paragraph of a Word file, with those in tables."""
    body = docx.Document(path).element.body
    return ["".join(x.text or "" for x in p.iter(qn("w:t"))) for p in body.iter(qn("w:p"))]


def find(word, start):
    (found,) = [x for x in word.paragraphs if x.text.startswith(start)]
    return found
