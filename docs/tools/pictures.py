"""Draw the manual's pictures: `python docs/tools/pictures.py`."""

from pathlib import Path

import diagrams
import matplotlib

PICTURES = Path(__file__).resolve().parents[1] / "pictures"

matplotlib.rcParams.update({"svg.fonttype": "none", "svg.hashsalt": "ispm"})
for name in ("year", "mse_loop"):
    getattr(diagrams, name)().savefig(PICTURES / f"{name}.svg", metadata={"Date": None})
