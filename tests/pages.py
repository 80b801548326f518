"""The code in the README and the manual, with what it prints and draws.

A ``python`` block is followed by a ``text`` block with what it prints, and then by a picture if it draws a figure.
The tests compare both with a fresh run, and ``python tests/pages.py [PAGE ...]`` rewrites them.
"""

import io
import re
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from PIL import Image, PngImagePlugin

ROOT = Path(__file__).resolve().parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]

_BLOCK = re.compile(
    r"^```python\n(?P<code>.*?)^```\n"
    r"(?P<output>\n```text\n(?P<printed>.*?)^```\n|)"
    r"(\n!\[[^\]]*\]\((?P<picture>[^)]+)\)\n)?",
    re.DOTALL | re.MULTILINE,
)
_NUMBER = re.compile(r"(-?\d+\.\d*(?:e[-+]?\d+)?|-?\d+e[-+]?\d+)")


class Step(NamedTuple):
    block: re.Match
    printed: str
    figure: plt.Figure | None


def _print_warning(message, category, *where):
    print(f"{category.__name__}: {message}")


def run(page):
    """Each block of the page in turn, in one namespace and an empty directory."""
    names = {"__name__": "page"}
    wide = pd.option_context("display.width", 100, "display.max_columns", 20)
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch), wide, np.printoptions(), plt.rc_context():
        for block in _BLOCK.finditer(page.read_text(encoding="utf-8")):
            with redirect_stdout(io.StringIO()) as stream, warnings.catch_warnings(action="default"):
                warnings.filterwarnings("ignore", category=DeprecationWarning)
                warnings.filterwarnings("ignore", "FigureCanvasAgg is non-interactive")  # plt.show()
                warnings.showwarning = _print_warning
                exec(compile(block["code"], page.name, "exec"), names)
            printed = re.sub(r" +$", "", stream.getvalue(), flags=re.MULTILINE)
            yield Step(block, printed, plt.gcf() if plt.get_fignums() else None)
            plt.close("all")


def agree(first, second):
    """Whether two outputs differ only in spacing, and by at most one in the last digit of their decimals."""
    a, b = (_NUMBER.split(text) for text in (first, second))
    if ["".join(words.split()) for words in a[::2]] != ["".join(words.split()) for words in b[::2]]:
        return False
    pairs = zip(map(Decimal, a[1::2]), map(Decimal, b[1::2]))
    return all(abs(x - y) <= Decimal(10) ** min(x.as_tuple().exponent, y.as_tuple().exponent) for x, y in pairs)


def contents(figure):
    """A figure's labels and the mean size of what it plots, which unlike its pixels do not depend on fonts."""
    found = []
    for axes in figure.axes:
        plotted = [line.get_xydata() for line in axes.lines] + [image.get_array() for image in axes.images]
        plotted += [own.get_offsets() if own.get_array() is None else own.get_array() for own in axes.collections]
        sizes = [np.abs(np.ma.masked_invalid(values).filled(0)).mean() for values in plotted if np.size(values)]
        numbers = (f"{value:.2e}" for value in [*sizes, *axes.dataLim.size.round(9)])
        found.append(" ".join([axes.get_title(), axes.get_xlabel(), axes.get_ylabel(), *numbers]))
    return "\n".join(found)


def stored_contents(picture):
    with Image.open(picture) as image:
        return image.info.get("Description", "")


def _save(figure, picture):
    figure.savefig(buffer := io.BytesIO(), dpi=110, bbox_inches="tight")
    notes = PngImagePlugin.PngInfo()
    notes.add_text("Description", contents(figure))
    Image.open(buffer).convert("RGB").quantize(method=Image.Quantize.MAXCOVERAGE).save(picture, pnginfo=notes)


def refresh(page):
    text, pieces, done = page.read_text(encoding="utf-8"), [], 0
    for block, printed, figure in run(page):
        pieces += [text[done : block.start("output")], f"\n```text\n{printed}```\n" if printed else ""]
        done = block.end("output")
        if figure and block["picture"]:
            _save(figure, page.parent / block["picture"])
    page.write_text("".join([*pieces, text[done:]]), encoding="utf-8")


if __name__ == "__main__":
    plt.switch_backend("Agg")
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES:
        refresh(chosen)
