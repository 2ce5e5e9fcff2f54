"""MkDocs hooks that bring in the pages outside docs/, and typeset equations as MathML.

Links are written to work in the repository, and are redirected here to work in the site.
"""

import html
import os
import re
from pathlib import Path

from math_core import LatexError, LatexToMathML
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.exceptions import PluginError
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page

ROOT = Path(__file__).resolve().parents[2]
OUTSIDE_DOCS = ("README.md", "CONTRIBUTING.md", "model_specs/*/README.md", "model_specs/*/*.toml")

_RELATIVE_LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
_EQUATION = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def site_path(file: Path) -> str:
    """Where a file of the repository is in the site. A folder stands for its README."""
    if file.is_dir():
        file /= "README.md"
    if file == ROOT / "README.md":
        return "index.md"
    return Path(os.path.relpath(file, ROOT)).as_posix().removeprefix("docs/")


def on_files(files: Files, config: MkDocsConfig) -> Files:
    for pattern in OUTSIDE_DOCS:
        for file in ROOT.glob(pattern):
            files.append(File.generated(config, site_path(file), abs_src_path=str(file)))
    return files


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    folder = Path(str(page.file.abs_src_path)).parent

    def redirect(link: re.Match[str]) -> str:
        target = site_path((folder / link[0]).resolve())
        return Path(os.path.relpath(target, Path(page.file.src_uri).parent)).as_posix()

    return _RELATIVE_LINK.sub(redirect, markdown)


def on_page_content(content: str, page: Page, **_: object) -> str:
    converter = LatexToMathML()

    def typeset(equation: re.Match[str]) -> str:
        latex, is_block = html.unescape(equation[2]), equation[1] == "div"
        try:
            return converter.convert_with_local_state(latex, displaystyle=is_block)
        except LatexError as error:
            raise PluginError(f"{page.file.src_uri}: {error}") from error

    return _EQUATION.sub(typeset, content)
