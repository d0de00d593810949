"""Redraws the pictures of docs/plots.md by running that page's code."""

import contextlib
import os
import re
import tempfile
from pathlib import Path

from PIL import Image

IMAGES = Path(__file__).resolve().parent
SHARED = "../shared/data"
DATA = Path(os.environ.get("JAXMIG_DATA", IMAGES.parents[1] / SHARED)).resolve()
WIDTH = 1400


def shrink(path: Path) -> None:
    with Image.open(path) as drawn:
        image = drawn.convert("RGB")
    # Fewer pixels and a palette keep each file under 150 KB.
    image.thumbnail((WIDTH, WIDTH), Image.Resampling.HAMMING)
    image.quantize(256, Image.Quantize.FASTOCTREE).save(IMAGES / path.name, optimize=True)


def main() -> None:
    page = (IMAGES.parent / "plots.md").read_text("utf-8")
    code = "\n".join(re.findall(r"^```python\n(.*?)^```", page, re.MULTILINE | re.DOTALL))
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        exec(code.replace(SHARED, DATA.as_posix()), {})
        for path in Path().glob("*.png"):
            shrink(path)


if __name__ == "__main__":
    main()
