"""Copy the shared GMACS runs to where a test may edit them, token by token."""

import re
import shutil

STOCKS = [
    "aleutian_golden_east",
    "st_matthew_blue_king",
    "norton_sound_red_king",
    "snow",
    "tanner",
    "bristol_bay_red_king",
]
RESULTS = ("Gmacsall.out", "*.par", "*.pin")


def copy_run(shared, stock, to, without=()):
    ignored = shutil.ignore_patterns(*without)
    to.mkdir(exist_ok=True)
    names = [file.name for file in (shared / "gmacs" / stock).iterdir()]
    for name in set(names) - ignored(None, names):
        shutil.copyfile(shared / "gmacs" / stock / name, to / name)
    return to


def token_lines(file):
    """The tokens on each line of a file, without its comments."""
    text = file.read_bytes().decode("latin-1")
    return [line.partition("#")[0].split() for line in re.split(r"\r\n|\r|\n", text)]


def write_lines(file, lines):
    file.write_text("\n".join(map(" ".join, lines)), encoding="utf-8")


def set_token(file, line, position, text):
    """Replace a token, given by its line and its position there, both from 1."""
    lines = token_lines(file)
    lines[line - 1][position - 1] = text
    write_lines(file, lines)


def line_of(place):
    return int(place.rpartition(" ")[2])


_ODD_TOKENS = ["", "0", "1", "2", "3", "-1", "7", "0.5", "-0.5", "1 1", "9999", "1e9", "1e300"]
_ODD_TOKENS += ["nan", "x", "1,5", '"', "é", "2050", "1900", "9" * 400]


def mutated(lines, rng):
    """The lines with one slip: a lost line, a repeat, a cut, another code or an odd token."""
    lines = [list(line) for line in lines]
    index = rng.choice([n for n, line in enumerate(lines) if line])
    match rng.randrange(16):
        case 0:
            del lines[index]
        case 1:
            lines.insert(index, lines[index])
        case 2:
            del lines[index:]
        case 3 | 4 | 5 | 6 | 7 | 8 | 9:  # Another code is often still valid, and so goes further.
            codes = [(x, n) for x in lines for n, word in enumerate(x) if word in ("0", "1")]
            line, position = rng.choice(codes)
            line[position] = "1" if line[position] == "0" else rng.choice("02")
        case _:
            lines[index][rng.randrange(len(lines[index]))] = rng.choice(_ODD_TOKENS)
    return lines
