"""Run a method and read its estimates."""

import numpy as np

import ispm
from tests.support import select


def analyse(method, *tables, **settings):
    return ispm.analyse(method, *tables, overrides=settings)


def values(result, name="index", column="estimate", **labels):
    return select(result.estimates, name=name, **labels)[column].to_numpy(float)


def value(result, name, column="estimate", **labels):
    """One number, or an array if several rows have the name and labels."""
    found = values(result, name, column, **labels)
    assert found.size, f"there is no {name} at {labels}"
    return found.item() if found.size == 1 else found


def covers(result, name, truth, **labels):
    lower, upper = (value(result, name, end, **labels) for end in ("lower", "upper"))
    return np.logical_and(lower <= truth, truth <= upper)


def assert_printed(found, printed):
    """Agreement to the last digit of a number as it is printed."""
    digits, _, power = printed.partition("e")
    unit = 10.0 ** (int(power or 0) - len(digits.partition(".")[2]))
    assert abs(found - float(printed)) <= unit / 2 * (1 + 1e-9), (found, printed)


def warned(result, text):
    return any(text in warning for warning in result.summary["warnings"])


def objective(analysis):
    return analysis.summary["statistics"][0]["objective"]


def assert_digits(fit, **expected):
    for name, text in expected.items():
        found = objective(fit) if name == "objective" else value(fit, name)
        assert f"{found:.{len(text.partition('.')[2])}f}" == text, (name, found)


def assert_recovers(analysis, **truth):
    """Each estimate lies within 3.5 standard errors of its truth."""
    assert analysis.converged, analysis.summary["failures"]
    for name, true in truth.items():
        gap = (value(analysis, name) - true) / value(analysis, name, "se")
        assert np.all(np.abs(gap) < 3.5), (name, value(analysis, name), gap)
