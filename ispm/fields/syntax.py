"""Turn a formula's text into a syntax tree. Nothing here or elsewhere executes it."""

import ast
import keyword
import re
import threading
import warnings

from ispm.errors import ErrorCode, Message
from ispm.input_limits import FORMULA_DEPTH, FORMULA_LENGTH

_ESCAPE = "_kw_"
_SPELLINGS = {
    **{"^": "**", "&": " and ", "&&": " and ", "|": " or ", "||": " or ", "!": " not "},
    **{"true": "True", "TRUE": "True", "false": "False", "FALSE": "False"},
}
_KEPT_KEYWORDS = {"and", "or", "not", "in", "True", "False"}
_FILE = "<formula>"
_PARSING = threading.Lock()  # Python 3.11's parser can fail if two threads are in it at once.
_TOKEN = re.compile(r""""[^"]*"|'[^']*'|#[^\n]*\n|\w+|!=|&&|\|\||\S|\s""")

RESERVED_WORDS = {*_KEPT_KEYWORDS, *_SPELLINGS}


class FormulaError(Exception):
    """A fault in a formula; whoever knows where the formula stands reports it."""

    def __init__(self, problem: str, fix: str = "", *, code: ErrorCode = "invalid_value") -> None:
        super().__init__(Message(code, problem, fix))
        self.problem = problem
        self.fix = fix
        self.code = code


def parse(text: str) -> ast.expr:
    """A formula's syntax tree, with `^`, `&`, `|` and `!` read as R does."""
    if len(text) > FORMULA_LENGTH.most:
        raise FormulaError(*FORMULA_LENGTH.violation(), code="too_large")
    source = "".join(_in_python(token) for token in _TOKEN.findall(text)).strip()
    try:
        with _PARSING, warnings.catch_warnings():
            warnings.filterwarnings("error", module=_FILE)  # Other threads' warnings stay warnings.
            tree = ast.parse(source, _FILE, mode="eval").body
    except (RecursionError, MemoryError):
        raise FormulaError(*FORMULA_DEPTH.violation(), code="too_large") from None
    except (SyntaxError, ValueError):
        raise FormulaError(
            "it cannot be read.",
            "Check its brackets, quotes and operators. A label is selected as in x[sex == "
            "'female'], and a choice is written where(test, yes, no).",
            code="unreadable",
        ) from None
    _restore_names(tree, depth=0)
    return tree


def _in_python(token: str) -> str:
    """A token in Python's spelling, with Python's keywords escaped so that they can be names."""
    if token == "#":
        raise FormulaError("it holds a '#'.", "Put comments outside the quotes.")
    if token.isspace() or token.startswith("#"):  # In a formula of several lines, a comment.
        return " "
    if keyword.iskeyword(token) and token not in _KEPT_KEYWORDS:
        return _ESCAPE + token
    return _SPELLINGS.get(token, token)


def _restore_names(tree: ast.AST, depth: int) -> None:
    """Undo the escaping of keywords, and refuse a tree that is too deep."""
    if depth > FORMULA_DEPTH.most:
        raise FormulaError(*FORMULA_DEPTH.violation(), code="too_large")
    for attribute in ("id", "attr", "arg"):
        if isinstance(name := getattr(tree, attribute, None), str):
            setattr(tree, attribute, name.removeprefix(_ESCAPE))
    for child in ast.iter_child_nodes(tree):
        _restore_names(child, depth + 1)


def spelling(tree: ast.AST) -> str:
    """A part of a formula as text, for a message."""
    return ast.unparse(tree).replace("**", "^")
