"""The Quarto and web documents keep their authors' files, and show a spec's text as it is."""

import html
import json
import re
import shutil
import subprocess

import pandas as pd
import pytest

from ispm.reporting.document import files, quarto
from ispm.reporting.document.content import paragraph
from tests.reporting.document.documents import document

AWKWARD = [
    "{{< env HOME >}} and {{ofl}} for @mohn, at $5 or $6 *a* kg_1_ [x](y) <b>z</b> &amp; \\newpage",
    "`r 1 + 1` `{python} 2` a|b ~c~ ^d^ -- ... \"e\" 'f' ![g](h) {#i}",
    *("# x", "- x", "1. x", "a) x", "(@) x", "::: x", "---", "> x", "% x", ": x"),
]


def write(content, folder, format, figures=None):
    _, warnings = files.write_document(content, pd.DataFrame(), folder, format, figures, str)
    return [x.code for x in warnings]


def shown(page):
    """The text of each paragraph and title of a page."""
    parts = re.findall(r"<(p|h1)\b[^>]*>(.*?)</\1>", page.partition("</head>")[2], re.S)
    return [" ".join(html.unescape(re.sub("<[^>]*>", "", x)).split()) for _, x in parts]


@pytest.mark.parametrize("text", AWKWARD)
def test_escaped_markdown_has_no_syntax_left_and_loses_no_character(text):
    markdown = quarto.escaped(text)
    assert re.sub(r"\\(.)", r"\1", markdown).replace("&#96;", "`") == text
    bare = re.sub(r"\\.|&#96;", "e;", markdown)
    assert not re.search(r"[][`*_{}<>$@#|~^&\\]|--|\.\.|^\W|^\w+[.)] ", bare)


def test_the_quarto_file_is_written_once_and_what_it_includes_is_refreshed(tmp_path):
    assert write(document(), tmp_path, "qmd") == []
    path, generated = tmp_path / "assessment.qmd", tmp_path / "generated" / "qmd"
    text = path.read_text("utf-8") + "It is {{< meta ispm.ofl >}} t, as @tbl-key shows.\n"
    path.write_text(text, "utf-8")
    (generated / "_model.qmd").write_text("Mine.")
    assert write(document("140.2"), tmp_path, "qmd") == ["edit_superseded"]
    assert path.read_text("utf-8") == text
    assert (generated / "_model.edited.qmd").read_text() == "Mine."
    assert json.loads((generated / "_metadata.yml").read_text())["ispm"]["ofl"] == "140.2"
    assert all((tmp_path / x).is_file() for x in re.findall(r"generated/[\w/.]+", text))
    assert (generated / "figures" / "fig-stock.png").is_file()
    assert write(document(None), tmp_path, "qmd") == ["unknown_citation"]


def test_the_web_page_takes_its_authors_text_from_a_file_as_notepad_saves_it(tmp_path):
    (tmp_path / "notes.txt").write_text("Mine.")
    text = "# model\r\nCafé <b>&</b> {{ofl}} t,\r\nsee {{fig-stock}}.\r\n\r\n# Thanks\r\n{{abc}}"
    (tmp_path / "assessment.txt").write_bytes(text.encode("utf-16"))
    assert write(document(text=AWKWARD[0], title="<i>"), tmp_path, "html") == ["unknown_citation"]
    page = (tmp_path / "assessment.html").read_text("utf-8")
    assert shown(page) == [
        *("<i>", "Stock assessment", "The OFL is 129.5 t (Table 1)."),
        *("Café <b>&</b> 129.5 t, see Figure 1.", AWKWARD[0], "[abc is not available]"),
    ]
    assert re.findall("<h2.*?>(.*?)<", page) == ["Summary", "Model", "Thanks"]
    assert (tmp_path / "notes.txt").read_text() == "Mine."


def test_only_a_web_page_that_was_edited_is_backed_up(tmp_path):
    assert write(document(), tmp_path, "html") == write(document("7"), tmp_path, "html") == []
    assert not (tmp_path / "backups").exists()
    path = tmp_path / "assessment.html"
    path.write_bytes(edited := path.read_bytes().replace(b"two sexes", b"three sexes"))
    assert write(document(), tmp_path, "html", "pdf") == ["edit_superseded"]
    assert [x.read_bytes() for x in (tmp_path / "backups").iterdir()] == [edited]
    figures = tmp_path / "generated" / "html" / "figures"
    assert (figures / "fig-stock.pdf").read_bytes().startswith(b"%PDF")
    assert list(pd.read_csv(figures / "fig-stock.csv")["y: biomass"]) == [0, 1, 2]


@pytest.mark.slow
def test_quarto_renders_citations_and_shows_text_as_it_is(tmp_path):
    if not (program := shutil.which("quarto")):
        pytest.skip("Quarto is not installed")
    write(document(first=map(paragraph, AWKWARD), title=AWKWARD[0]), tmp_path, "qmd")
    with (tmp_path / "assessment.qmd").open("a") as file:
        file.write("\nIt is {{< meta ispm.ofl >}} t, as @fig-stock shows.\n")
    render = [program, "render", "assessment.qmd", "--to", "html"]
    subprocess.run(render, cwd=tmp_path, check=True, capture_output=True)
    texts = shown((tmp_path / "assessment-quarto.html").read_text("utf-8"))
    assert texts[0] == AWKWARD[0].replace("{{", "{ {").replace("}}", "} }")
    expected = [*AWKWARD, "The OFL is 129.5 t (Table 1).", "It is 129.5 t, as Figure 1 shows."]
    assert [x for x in expected if x not in texts[1:]] == []


@pytest.mark.parametrize(
    ("format", "file", "text"),
    [("qmd", "assessment.qmd", "{{< meta ispm.ofl >}} t"), ("html", "assessment.txt", "{{ofl}} t")],
)
def test_a_change_in_the_unit_of_a_cited_number_is_warned_of(tmp_path, format, file, text):
    write(document(unit="t"), tmp_path, format)
    with (tmp_path / file).open("a", encoding="utf-8") as authors:
        authors.write(text)
    assert write(document("129,500", unit="kg"), tmp_path, format) == ["cited_unit_changed"]
