"""Read back what a matplotlib figure holds."""

import numpy as np


def joined(lines):
    points = np.concatenate([np.zeros((0, 2)), *(line.get_xydata() for line in lines)])
    return points[~np.isnan(points[:, 1])].T


def dots(axes, label="dots"):
    """The x and y of the markers that have a label."""
    return joined(x for x in axes.lines if x.get_label() == label and x.get_marker() == "o")


def line(axes, label="line"):
    """The x and y of the line that has a label."""
    return joined(x for x in axes.lines if x.get_label() == label and x.get_marker() != "o")


def error_bars(axes):
    """The x, lower end and upper end of each bar."""
    x, y = line(axes, "interval")
    assert (x[::2] == x[1::2]).all()
    return x[::2], y[::2], y[1::2]


def band(axes):
    """The x, lower edge and upper edge of the one shaded interval."""
    (shading,) = (x for x in axes.collections if x.get_label() == "interval")
    (outline,) = shading.get_paths()
    lower, upper = np.split(outline.vertices[:-1], 2)
    return *lower.T, upper[::-1, 1]


def columns(axes):
    """The centre and height of each vertical bar, which must stand on zero."""
    paths = [p for x in axes.collections if x.get_label() == "vertical_bars" for p in x.get_paths()]
    corners = np.array([path.vertices[:4] for path in paths]).reshape(-1, 4, 2)
    assert (corners[:, [0, 3], 1] == 0).all()
    return corners[:, :, 0].mean(axis=1), corners[:, 1, 1]


def assert_in_view(axes, x, y):
    """The points fall within the axes on the page."""
    pixels = axes.transData.transform(np.c_[x, y])
    assert all(axes.bbox.padded(1e-6).contains(*point) for point in pixels)
