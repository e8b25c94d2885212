"""Run the code in the README and the manual, and write what it prints and draws into the pages.

    python scripts/manual.py [PAGE ...]

A page's ``python`` blocks run in order, in one namespace. What a block prints goes into a ``text``
block right after it. If an image comes next, the block's last figure is saved as that image.

Each page is also run under other seeds. The range of each printed number over them is kept as its
Monte Carlo error, to which a test holds the page on platforms whose draws differ. So are any
other words that a result on the edge of a rule may have.
"""

import hashlib
import io
import json
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import matplotlib
import numpy as np
from matplotlib import pyplot
from matplotlib.figure import Figure

ROOT = Path(__file__).resolve().parents[1]
PAGES = [
    page
    for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
    if "```python" in page.read_text(encoding="utf-8")
]
_EXAMPLE = re.compile(
    r"```python\n(?P<code>.*?)```\n"
    r"(?P<output>\n```text\n(?P<shown>.*?)```\n)?"
    r"(\n!\[[^\]]*\]\((?P<image>[^)]+)\))?",
    re.DOTALL,
)
# The PNG field that holds a figure's `description`
DESCRIPTION = "Description"
# By page, the ranges of the numbers that each example prints
RANGES = ROOT / "tests/project/manual_ranges.json"
_OTHER_SEEDS = range(101, 106)
_NUMBER = r"(?<![\w.])-?\d[\d,]*\.?\d*(?:e[-+]\d+)?"


class Printed(NamedTuple):
    """A printed text, taken apart. How NUTS went is left out."""

    words: str  # in any order, since links that are all but tied change places
    numbers: np.ndarray
    last_digits: np.ndarray  # the unit of each number's

    @classmethod
    def of(cls, text: str) -> "Printed":
        text = re.sub(r"(?s)NUTS: .*", "", text)
        numbers: list[Decimal] = []
        last_digits = []
        for line in text.splitlines():
            own = [Decimal(x.replace(",", "")) for x in re.findall(_NUMBER, line)]
            is_whole = all(x == int(x) for x in own)  # pandas prints a rounded 36 as 36.0
            numbers += own
            last_digits += [1 if is_whole else 10.0 ** int(x.as_tuple().exponent) for x in own]
        words = " ".join(sorted(re.sub(_NUMBER, "", text).split()))
        return cls(words, np.array(numbers, float), np.array(last_digits))


class Example(NamedTuple):
    """A block of code as its page has it, with what it has just printed and drawn."""

    source: re.Match[str]
    printed: str
    figure: Figure | None

    @property
    def description(self) -> str:
        """Return what tells whether a saved figure is current: its code, and the words in it."""
        assert self.figure is not None, f"no figure was drawn for {self.source['image']}"
        words = [hashlib.sha256(self.source["code"].encode()).hexdigest()[:12]]
        for ax in self.figure.axes:
            words += [ax.get_title(), ax.get_xlabel(), ax.get_ylabel()]
            words += ax.get_legend_handles_labels()[1]
        return re.sub(r"\b[\d.]+\b", "#", " | ".join(words[1:])) + f" | {words[0]}"


def examples(page: Path, seed: int | None = None) -> Iterator[Example]:
    """Run a page's blocks one by one, with their own seeds or with another."""
    names: dict[str, object] = {}
    for source in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        pyplot.close("all")
        code = source["code"]
        if seed is not None:
            code = re.sub(r"random_seed=\d+", f"random_seed={seed}", code)
        with redirect_stdout(io.StringIO()) as stream:
            exec(code, names)
        printed = "".join(line.rstrip() + "\n" for line in stream.getvalue().splitlines())
        yield Example(source, printed, pyplot.gcf() if pyplot.get_fignums() else None)


def refresh(page: Path) -> None:
    """Rewrite a page's outputs and figures."""
    text = page.read_text(encoding="utf-8")
    pieces = []
    copied = 0
    for example in examples(page):
        source = example.source
        code_end = source.end("code") + len("```\n")
        pieces.append(text[copied:code_end])
        copied = source.end("output") if source["output"] else code_end
        if example.printed:
            pieces.append(f"\n```text\n{example.printed}```\n")
        if source["image"]:
            metadata = {DESCRIPTION: example.description}
            assert example.figure is not None
            example.figure.savefig(page.parent / source["image"], dpi=90, metadata=metadata)
    page.write_text("".join([*pieces, text[copied:]]), encoding="utf-8")


def variation(page: Path) -> list[dict]:
    """Return for each example how far its numbers move from seed to seed, and any other words."""
    sources = _EXAMPLE.finditer(page.read_text(encoding="utf-8"))
    shown = [Printed.of(source["shown"] or "") for source in sources]
    runs = [[printed.numbers] for printed in shown]
    other_words: list[set[str]] = [set() for _ in shown]
    for seed in _OTHER_SEEDS:
        for k, example in enumerate(examples(page, seed)):
            printed = Printed.of(example.printed)
            if printed.words == shown[k].words:
                runs[k].append(printed.numbers)
            else:
                other_words[k].add(printed.words)
    ranges = [[float(f"{x:.2g}") for x in np.ptp(numbers, axis=0)] for numbers in runs]
    pairs = zip(ranges, other_words, strict=True)
    return [{"ranges": own, "other_words": sorted(words)} for own, words in pairs]


def store_ranges(page: Path) -> None:
    """Measure a page's ranges anew. The file has one line for each page."""
    measured = {page.name: variation(page)}
    by_page = json.loads(RANGES.read_text()) | measured
    lines = [f'"{name}": {json.dumps(by_page[name])}' for name in sorted(by_page)]
    RANGES.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    matplotlib.use("agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for page in chosen or PAGES:
            refresh(page)
            store_ranges(page)
