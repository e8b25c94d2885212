"""Run the code in the README and the manual, and write what it prints and draws into the pages.

    python scripts/manual.py [PAGE ...]

A page's ``python`` blocks run in order, in one namespace. What a block prints goes into a ``text``
block right after it. If an image comes next, the block's last figure is saved as that image.
"""

import hashlib
import io
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import NamedTuple

import matplotlib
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


def examples(page: Path) -> Iterator[Example]:
    """Run a page's blocks one by one."""
    names: dict[str, object] = {}
    for source in _EXAMPLE.finditer(page.read_text(encoding="utf-8")):
        pyplot.close("all")
        with redirect_stdout(io.StringIO()) as stream:
            exec(source["code"], names)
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


if __name__ == "__main__":
    matplotlib.use("agg")
    chosen = [Path(name).resolve() for name in sys.argv[1:]]
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        for page in chosen or PAGES:
            refresh(page)
