"""Redraw the manual's figures, by running the examples and the guides at full size.

Run as `python docs/redraw.py [name ...]`. A name, such as `pen` or `track`, picks one example or guide.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from PIL import Image

DOCS = Path(__file__).resolve().parent
EXAMPLES = DOCS.parent / "examples"
BLOCKS = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# A guide ends with its picture, which is the last figure that its code opens.
SAVE_LAST = "\nimport matplotlib.pyplot\nmatplotlib.pyplot.gcf().savefig('guide_{}.png', dpi=110)\n"
# Plots have few colours, and a palette makes their files a third of the size.
COLORS = 256
TIME_LIMIT = 1800


def scripts():
    """Return name → code, for each example and each guide."""
    examples = [path for path in sorted(EXAMPLES.rglob("*.py")) if path.parent.name != "benchmarks"]
    found = {path.stem: path.read_text("utf-8") for path in examples}
    for page in sorted(DOCS.glob("guides/*.md")):
        found[page.stem] = "\n".join(BLOCKS.findall(page.read_text("utf-8"))) + SAVE_LAST.format(page.stem)
    return found


def redraw(code, figures):
    """Run `code`, put the images that it writes and a page shows into the folder `figures`, and return their names."""
    pages = "".join(page.read_text("utf-8") for page in DOCS.rglob("*.md"))
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "script.py").write_text(code, "utf-8")
        environment = os.environ | {"MPLBACKEND": "Agg", "PYTHONPATH": str(EXAMPLES)}
        subprocess.run([sys.executable, "script.py"], cwd=folder, env=environment, check=True, timeout=TIME_LIMIT)
        shown = [path for path in sorted(Path(folder).iterdir()) if f"figures/{path.name})" in pages]
        for path in shown:
            if path.suffix == ".png":
                with Image.open(path) as image:
                    small = image.convert("RGB").quantize(COLORS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
                small.save(figures / path.name, optimize=True)
            else:
                shutil.copy(path, figures)
    return [path.name for path in shown]


if __name__ == "__main__":
    known = scripts()
    if unknown := set(sys.argv[1:]) - set(known):
        sys.exit(f"Unknown names {sorted(unknown)}. Pass some of {list(known)}, or none for all.")
    for name in sys.argv[1:] or known:
        print(f"{name}: drew {', '.join(redraw(known[name], DOCS / 'figures')) or 'nothing'}", flush=True)
