"""The stand-alone methods that estimate a model's inputs, or check its results.

Each topic is a folder, with a page of the manual. In it, every public module is a method: it is
named for the method and defines `METHOD`. Underscored modules hold what the topic's methods share.
This file imports nothing, so that shell completion can list the methods at once.
"""

from pathlib import Path

TOPICS = ("biology", "growth", "indices", "qr", "removal", "tagging")


def method_modules() -> dict[str, str]:
    """Each method's module, by the method's name, in alphabetical order. None is imported."""
    modules = {
        file.stem: f"{__name__}.{topic}.{file.stem}"
        for topic in TOPICS
        for file in (Path(__file__).parent / topic).glob("[a-z]*.py")
    }
    return dict(sorted(modules.items()))
