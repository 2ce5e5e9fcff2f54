"""A whole assessment's report, in headless Chromium."""

import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import pytest

import ispm
from tests.support import command, edit, write_small

pytestmark = pytest.mark.slow

HOSTILE = "<script>alert(1)</script>"
# The page has no script of its own, so this one is added to a copy, to look at it from within.
PROBE = """<script>addEventListener("load", () => {
  const images = [...document.images], page = document.documentElement;
  const found = {
    scripts: document.scripts.length,
    images: images.length,
    broken: images.filter(image => !image.naturalWidth).length,
    requests: performance.getEntriesByType("resource").length,
    overflow: page.scrollWidth - page.clientWidth,
    status: document.querySelector("#status").getBoundingClientRect().bottom,
    warnings: document.querySelector(".warnings").innerText,
    headings: [...document.querySelectorAll("h3")].map(heading => heading.innerText),
    text: document.body.innerText.split("<script>alert(1)<" + "/script>").length - 1,
  };
  document.body.textContent = "FOUND" + encodeURIComponent(JSON.stringify(found)) + " ";
})</script>"""


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    program = next(
        filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None
    )
    if program is None:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not on the PATH")
    flags = ["--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"]
    flags += ["--disable-background-networking", "--disable-component-update"]
    flags += ["--window-size=1280,800", f"--user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)

    def run(*arguments):
        done = subprocess.run(
            [program, *flags, *arguments], capture_output=True, timeout=300, check=True
        )
        return done.stdout.decode()

    return run


@pytest.fixture(scope="module")
def assessed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("assessed")
    spec = write_small(folder / "small")
    for file in spec.iterdir():
        file.write_text(file.read_text().replace("north", HOSTILE))
    edit(spec / "model.toml", "[quantities]", "[quantities]\nspare = 1")
    (folder / "scenarios.toml").write_text("scenarios.lighter.observations.sizes.weight = 0.5")
    ispm.simulate(spec, seed=1, out=folder / "data")
    options = "--peels", 1, "--jitters", 2, "--points", 3, "--scenarios", folder / "scenarios.toml"
    done = command("assess", folder / "data", *options, "--out", folder / "fit")
    assert done.exit_code == 0, done.output
    for asked in (("reweight",), ("selftest", "--replicates", 2), ("residuals",)):
        assert command(asked[0], folder / "fit", *asked[1:]).exit_code == 0
    return folder / "fit"


def test_the_page_gathers_every_study_offline_and_labels_stay_text(browser, assessed, tmp_path):

    page = (assessed / "report.html").read_text("utf-8")
    (tmp_path / "page.html").write_text(page + PROBE, "utf-8")
    dom = browser("--dump-dom", (tmp_path / "page.html").as_uri())
    found = json.loads(unquote(re.search(r"FOUND(%\S+)", dom)[1]))
    assert (found["scripts"], found["broken"], found["requests"], found["overflow"]) == (1, 0, 0, 0)
    assert found["images"] == len(list((assessed / "figures").glob("*.csv"))) > 20
    assert found["text"] > 0
    assert found["status"] < 700
    assert "Nothing uses spare" in found["warnings"]
    assert found["headings"][-6:] == [
        *("Retrospective and hindcast", "Jittered starts", "Likelihood profile"),
        *("Sensitivity runs", "Reweighting", "Self-test on simulated data"),
    ]


def test_it_prints(browser, assessed, tmp_path):
    browser(f"--print-to-pdf={tmp_path / 'report.pdf'}", (assessed / "report.html").as_uri())
    assert len(re.findall(rb"/Type /Page\b", (tmp_path / "report.pdf").read_bytes())) > 5


def test_a_new_fit_keeps_old_studies_but_does_not_show_them_as_its_own(assessed, tmp_path):
    folder = shutil.copytree(assessed, tmp_path / "fit")
    ispm.fit(folder, overrides={"observations.cpue.weight": 2}, out=folder)
    page = (folder / "report.html").read_text("utf-8")
    assert (folder / "retro" / "peel_1" / "fit.nc").exists()
    assert "Retrospective" not in page
    assert "retro&#39; is of another fit" in page
