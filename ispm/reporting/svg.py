"""Shapes and text as SVG, in pixels from the top left."""

from collections.abc import Iterable
from html import escape

import numpy as np

from ispm.numerics.arrays import Floats


class Canvas:
    """An SVG image in the making. Later marks lie over earlier ones."""

    def __init__(self, width: float, height: float) -> None:
        self.width = width
        self.height = height
        self.parts: list[str] = []

    def text(
        self, x: float, y: float, text: str, size: float = 11, anchor: str = "start", turn: int = 0
    ) -> None:
        printable = "".join(letter if letter.isprintable() else " " for letter in text)
        self.parts.append(
            f'<text transform="translate({x:.1f} {y:.1f}) rotate({turn})" font-size="{size:g}" '
            f'text-anchor="{anchor}">{escape(printable)}</text>'
        )

    def lines(self, pieces: Iterable[tuple[Floats, Floats]], colour: str, width: float) -> None:
        style = f'fill="none" stroke="{colour}" stroke-width="{width:g}" stroke-linejoin="round"'
        self._path("".join(_through(x, y) for x, y in pieces), style)

    def areas(self, pieces: Iterable[tuple[Floats, Floats]], colour: str, opacity: float) -> None:
        outlines = "".join(_through(x, y) + "Z" for x, y in pieces)
        self._path(outlines, f'fill="{colour}" fill-opacity="{opacity:g}"')

    def dots(self, x: Floats, y: Floats, colour: str, diameter: Floats | float) -> None:
        """Draw dots, as lines of no length with round ends: a far smaller file than circles."""
        sizes = np.broadcast_to(np.round(4 * np.asarray(diameter)) / 4, x.shape)
        for size in np.unique(sizes[sizes > 0]):
            centres = zip(x[sizes == size].tolist(), y[sizes == size].tolist(), strict=True)
            style = f'stroke="{colour}" stroke-width="{size:g}" stroke-linecap="round"'
            self._path("".join(f"M{a:.1f} {b:.1f}h.01" for a, b in centres), style)

    def _path(self, outline: str, style: str) -> None:
        if outline:
            self.parts.append(f'<path {style} d="{outline}"/>')

    def __str__(self) -> str:
        size = f'width="{self.width:g}" height="{self.height:g}"'
        return (
            f'<svg xmlns="http://www.w3.org/2000/svg" {size} viewBox="0 0 {self.width:g} '
            f'{self.height:g}" font-family="Arial, Helvetica, sans-serif" fill="#333">'
            f'<rect {size} fill="#fff"/>{"".join(self.parts)}</svg>\n'
        )


def _through(x: Floats, y: Floats) -> str:
    points = zip(np.asarray(x).tolist(), np.asarray(y).tolist(), strict=True)
    return "M" + "L".join(f"{a:.1f} {b:.1f}" for a, b in points)
