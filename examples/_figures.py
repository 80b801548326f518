"""Where the examples put their pictures: the folder named on the command line, or ./figures."""

import sys
from pathlib import Path

from _extras import require

plt = require("matplotlib.pyplot", "plot")


def panels(rows, columns, size=3.6, **options):
    figure, axes = plt.subplots(
        rows, columns, figsize=(1.15 * size * columns, size * rows), layout="constrained", **options
    )
    return figure, axes


def save(figure, name):
    path = Path(sys.argv[1] if len(sys.argv) > 1 else "figures", f"{name}.png")
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)
    plt.close(figure)
    print(f"Saved {path}")
