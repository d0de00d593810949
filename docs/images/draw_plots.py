"""Redraws the manual's pictures by running the code of the pages that show them.

Run it in the folder in which `jaxmig fetch` has put `data`. To redraw the pictures of one page,
name that page, as in `python docs/images/draw_plots.py docs/plots.md`.
"""

import contextlib
import re
import shlex
import sys
import tempfile
from pathlib import Path

from PIL import Image

from jaxmig.cli import main as command

IMAGES = Path(__file__).resolve().parent
BLOCK = re.compile(r"^```(python|console)\n(.*?)^```", re.MULTILINE | re.DOTALL)
# For each page, the files that its code writes, and their names in this folder.
PICTURES = {
    "README.md": {"flows.png": "world_flows.png"},
    "docs/tutorial.md": {"japan/target.png": "target.png", "study/what_if.png": "what_if.png"},
    "docs/plots.md": {
        f"plot-{name}.png": f"plot-{name}.png" for name in ("flows", "populations", "quotas")
    },
}
WIDTH = 1400


def shrink(drawn: str, name: str) -> None:
    with Image.open(drawn) as opened:
        image = opened.convert("RGB")
    # Fewer pixels and a palette keep the file small. This method keeps the colours of thin lines.
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.HAMMING)
    small = image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=200)
    small.save(IMAGES / name, optimize=True)


def run(page: Path, wanted: list[str]) -> None:
    """Run a page's Python, and its commands that draw, until the wanted files are there."""
    names: dict[str, object] = {}
    for language, code in BLOCK.findall(page.read_text("utf-8")):
        if language == "python":
            exec(code, names)
        for line in re.findall(r"^\$ jaxmig (.*--plot.*)", code.replace("\\\n", " "), re.MULTILINE):
            if command(shlex.split(line, comments=True)):
                sys.exit(f"{page.name}: jaxmig {line} failed.")
        if all(Path(name).exists() for name in wanted):
            return


def main() -> None:
    data = Path("data").resolve()
    if not data.is_dir():
        sys.exit("There is no folder data here. Run `jaxmig fetch` first.")
    for page in sys.argv[1:] or PICTURES:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            Path("data").symlink_to(data)
            run(IMAGES.parents[1] / page, list(PICTURES[page]))
            for drawn, name in PICTURES[page].items():
                shrink(drawn, name)


if __name__ == "__main__":
    main()
