"""Whatever could be called, typed or written in a release still can be, with the same defaults."""

import inspect

import pytest

from tests.release.comparison import RELEASES, breaking_changes, read_json
from tests.release.interface import describe_arguments, describe_interface

PARTS = [(release, part) for release in RELEASES for part in read_json(release / "interface.json")]


@pytest.fixture(scope="module")
def current():
    return describe_interface()


def test_the_first_release_is_recorded():
    assert "0.1.0" in [release.name for release in RELEASES]


@pytest.mark.parametrize(("release", "part"), PARTS, ids=lambda x: getattr(x, "name", x))
def test_nothing_is_removed_or_altered(current, release, part):
    changes = breaking_changes(read_json(release / "interface.json")[part], current[part])
    assert not changes, "\n".join(changes)


@pytest.mark.parametrize(
    ("later", "is_breaking"),
    [
        pytest.param(lambda a, b=1, d=3, *, c=2, e=4: 0, False, id="added"),
        pytest.param(lambda a=0, b=1.0, c=2: 0, False, id="loosened"),
        pytest.param(lambda a, b=1: 0, True, id="removed"),
        pytest.param(lambda a, d=1, *, c=2: 0, True, id="renamed"),
        pytest.param(lambda a, c=2, b=1: 0, True, id="reordered"),
        pytest.param(lambda a, *, b=1, c=2: 0, True, id="keyword-only"),
        pytest.param(lambda a, /, b=1, *, c=2: 0, True, id="positional-only"),
        pytest.param(lambda a, b=5, *, c=2: 0, True, id="new default"),
        pytest.param(lambda a, b=1, *, c=2, d: 0, True, id="newly required"),
    ],
)
def test_only_additions_pass_the_comparison(later, is_breaking):
    old, new = (
        describe_arguments(inspect.signature(function).parameters.values())
        for function in (lambda a, b=1, *, c=2: 0, later)
    )
    assert bool(breaking_changes(old, new)) == is_breaking
