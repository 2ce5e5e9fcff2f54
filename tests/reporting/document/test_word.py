"""A Word document is refreshed, and nothing of its author's is lost."""

import io
import shutil
import subprocess
import zipfile
from contextlib import contextmanager
from pathlib import Path

import docx
import pandas as pd
import pytest
from docx.oxml.ns import qn

import ispm
from ispm.reporting.document import files
from ispm.reporting.document.content import Heading
from ispm.reporting.document.word_fields import Bookmarks, field_runs
from ispm.reporting.drawing import image
from ispm.runs import retries
from tests.reporting.document.documents import document, figure, find, lines

MARK = "[SUPERSEDED, and may be out of date] "


@pytest.fixture(scope="module")
def png():
    return image(figure("fig-any").chart, "png")


@pytest.fixture
def write(tmp_path, monkeypatch, png):
    """Writes a document, and gives the codes of its warnings."""
    monkeypatch.setattr(files, "image", lambda *_: png)

    def write(content):
        _, warnings = files.write_document(content, pd.DataFrame(), tmp_path, "docx", None, str)
        return [x.code for x in warnings]

    return write


@pytest.fixture
def path(write, tmp_path):
    assert write(document()) == []
    return tmp_path / "assessment.docx"


@contextmanager
def editing(path):
    word = docx.Document(path)
    yield word
    word.save(path)


def test_a_new_document_has_the_structure_that_word_and_screen_readers_use(path):
    word = docx.Document(path)
    styles = {x.text: x.style.name for x in word.paragraphs}
    assert styles["Model"] == "Heading 1"
    assert styles["Structure"] == "Heading 2"
    assert styles["Table 1. Key."] == styles["Figure 1. The caption of fig-stock."] == "Caption"
    assert "The OFL is 129.5 t (Table 1)." in styles
    assert "SEQ Figure" in word.element.xml
    assert "PAGE" in word.sections[0].footer._element.xml
    assert word.element.xpath("//w:tbl/w:tr[1]/w:trPr/w:tblHeader")
    assert "The caption of fig-stock" in word.element.xpath("//wp:docPr/@descr")[0]


def test_a_rerun_with_nothing_new_changes_no_text_and_keeps_a_backup(path, write):
    before, content = lines(path), path.read_bytes()
    assert write(document()) == []
    assert lines(path) == before
    assert [x.read_bytes() for x in (path.parent / "backups").iterdir()] == [content]


def add_prose(path):
    with editing(path) as word:
        find(word, "[Describe").text = "The stock is ours."
        cited = find(word, "Structure").insert_paragraph_before("We advise {{o")
        cited.add_run("fl}} t; see {{fig-stock}} and {{ tbl-key").bold = True
        cited.add_run(" }}.")


def test_the_authors_text_stays_in_place_and_its_citations_follow_the_numbers(path, write):
    add_prose(path)
    assert write(document()) == []
    assert "We advise 129.5 t; see Figure 1 and Table 1." in lines(path)
    assert write(document("140.2", first=[figure("fig-new")])) == []
    assert [x for x in lines(path) if x] == [
        *("A stock", "Stock assessment", "Summary", "The OFL is 140.2 t (Table 1)."),
        *("Table 1. Key.", "Quantity", "Value", "Biomass", "1,406", "OFL", "140.2"),
        *("Introduction", "The stock is ours.", "Model", "Figure 1. The caption of fig-new."),
        "We advise 140.2 t; see Figure 2 and Table 1.",
        *("Structure", "The model has two sexes.", "Figure 2. The caption of fig-stock."),
    ]


def test_a_new_section_does_not_part_the_authors_text_from_its_heading(path, write):
    add_prose(path)
    write(document(first=[Heading("Changes")]))
    texts = lines(path)
    assert texts[texts.index("Model") + 1].startswith("We advise")
    assert texts[texts.index("Structure") - 1] == "Changes"


def test_a_cited_number_that_is_gone_is_not_left_stale_and_comes_back(path, write):
    add_prose(path)
    write(document())
    assert write(document(None)) == ["unknown_citation"]
    assert "We advise [ofl is not available] t; see Figure 1 and Table 1." in lines(path)
    assert write(document("7")) == []
    assert "We advise 7 t; see Figure 1 and Table 1." in lines(path)


def test_a_number_that_is_cited_without_its_unit_is_warned_of_when_that_changes(path, write):
    write(document(unit="t"))
    with editing(path) as word:
        word.add_paragraph("It is {{ofl}} {{ofl_unit}}.")
    assert write(document("129,500", unit="kg")) == []
    assert "It is 129,500 kg." in lines(path)
    add_prose(path)
    assert write(document("129,500", unit="kg")) == []
    assert write(document(unit="t")) == ["cited_unit_changed"]


def test_an_edit_is_kept_alone_until_the_generated_text_changes(path, write):
    with editing(path) as word:
        find(word, "The OFL").add_run(" It is low.")
    ours, theirs = "The OFL is 140.2 t (Table 1).", "The OFL is 129.5 t (Table 1). It is low."
    assert write(document()) == ["edit_kept"]
    assert [x for x in lines(path) if x.startswith("The OFL")] == [theirs]
    assert write(document("140.2")) == ["edit_superseded"]
    assert write(document("140.2")) == ["edit_superseded"]
    assert [x for x in lines(path) if "The OFL" in x] == [ours, MARK + theirs]
    assert ["no longer refreshed" in x.text for x in docx.Document(path).comments] == [True]
    with editing(path) as word:
        word.element.body.remove(find(word, MARK)._p)
    assert write(document("140.2")) == []


def test_a_reviewers_comment_and_an_edited_cell_are_kept(path, write):
    with editing(path) as word:
        word.add_comment(find(word, "The OFL").runs[0], "Why so low?")
        word.tables[0].cell(1, 0).paragraphs[0].add_run(" of males")
        word.add_paragraph("It is {{ofl}}.")
    for _ in range(2):
        assert write(document("140.2")) == ["edit_superseded"] * 2
    word = docx.Document(path)
    assert word.tables[1]._tbl.getprevious().text == MARK
    assert [x.cell(1, 0).text for x in word.tables] == ["Biomass", "Biomass of males"]
    assert word.element.xpath("//w:commentReference[@w:id='0']")
    assert word.paragraphs[-1].text == "It is 140.2."
    # Word would join two tables that had nothing between them.
    assert not word.element.xpath("//w:tbl[following-sibling::*[1][self::w:tbl]]")


def test_text_typed_at_the_start_of_a_generated_paragraph_is_not_taken_for_it(path, write):
    with editing(path) as word:
        ours = find(word, "The OFL")
        theirs = ours.insert_paragraph_before("Mine.")
        theirs._p.insert(0, ours._p.find(qn("w:bookmarkStart")))  # As Word leaves it.
    assert write(document("140.2")) == []
    assert lines(path)[3:6] == ["Mine.", "The OFL is 140.2 t (Table 1).", "Table 1. Key."]


def test_generated_paragraphs_that_were_joined_are_kept(path, write):
    with editing(path) as word:
        first, second = find(word, "Structure")._p, find(word, "The model has")._p
        first.extend(second[1:])
        second.getparent().remove(second)
    write(document(text="It has one sex."))
    assert {f"{MARK}StructureThe model has two sexes.", "It has one sex."} <= set(lines(path))
    write(document(text="It has no sexes."))
    assert {f"{MARK}StructureThe model has two sexes.", "It has no sexes."} <= set(lines(path))


def test_words_own_captions_and_cross_references_keep_working(path, write):
    with editing(path) as word:
        caption = find(word, "Table 1")
        Bookmarks(word.element.body).enclose(caption.runs[0]._r, caption.runs[5]._r, "_Ref123")
        own = find(word, "Summary").insert_paragraph_before("Table ")
        own._p.extend(field_runs(r"SEQ Table \* ARABIC", "9"))
        word.add_paragraph("See ")._p.extend(field_runs(r"REF _Ref123 \h", "Table 1"))
    changed = document()
    table = changed.tables[0].content
    object.__setattr__(table, "caption", "Another caption.")
    assert write(changed) == []
    assert {"Table 1", "Table 2. Another caption.", "See Table 2"} <= set(lines(path))


def test_old_pictures_do_not_pile_up(path, write, monkeypatch):
    other = image(figure("fig-any", 2.0).chart, "png")
    monkeypatch.setattr(files, "image", lambda *_: other)
    write(document())
    with zipfile.ZipFile(path) as package:
        assert [package.read(x) for x in package.namelist() if "media/" in x] == [other]


def test_text_from_a_spec_stays_text(path, write):
    for _ in range(2):
        assert write(document(text="<w:b/> & {{ofl}} \x0b\x00\ud800 $x$", title="R&D <1>")) == []
        assert {"<w:b/> & {{ofl}} $x$", "R&D <1>"} <= set(lines(path))


def foreign_document():
    docx.Document().save(content := io.BytesIO())
    return content.getvalue()


@pytest.mark.parametrize("content", [b"", b"not a zip file", foreign_document()], ids=len)
def test_a_file_that_ispm_did_not_write_is_refused_and_left_alone(tmp_path, write, content):
    (path := tmp_path / "assessment.docx").write_bytes(content)
    with pytest.raises(ispm.InputError, match=r"(?i)move it away"):
        write(document())
    assert path.read_bytes() == content


@pytest.mark.parametrize("sign", ["~$sessment.docx", ".~lock.assessment.docx#", "denied"])
def test_a_file_that_is_open_is_refused_and_left_alone(path, write, monkeypatch, sign):
    def denied(*_):
        raise PermissionError(13, "Permission denied")

    if sign == "denied":
        monkeypatch.setattr(Path, "replace", denied)
        monkeypatch.setattr(retries, "_PAUSES", ())
    else:
        path.with_name(sign).touch()
    content = path.read_bytes()
    with pytest.raises(ispm.InputError, match="open in another program"):
        write(document("140.2"))
    assert path.read_bytes() == content
    assert not list(path.parent.glob(".assessment*"))


@pytest.mark.slow
def test_a_document_that_libreoffice_has_saved_is_refreshed(path, write, tmp_path):
    if not shutil.which("soffice"):
        pytest.skip("LibreOffice is not installed")
    add_prose(path)
    write(document())
    profile = f"-env:UserInstallation={(tmp_path / 'profile').as_uri()}"
    convert = ["--convert-to", "docx:MS Word 2007 XML", "--outdir", tmp_path / "saved", path]
    subprocess.run(["soffice", profile, "--headless", *convert], check=True, capture_output=True)
    before = lines(path)
    (tmp_path / "saved" / path.name).replace(path)
    assert write(document("140.2")) == []
    assert lines(path) == [x.replace("129.5", "140.2") for x in before]
