"""The manual as a whole. tests/test_scripts.py runs the code of its pages."""

import runpy
from pathlib import Path

from PIL import Image

from tests.scripts import run

ROOT = Path(__file__).parents[2]
DOCS = ROOT / "docs"
README = (ROOT / "README.md").read_text("utf-8")
REDRAW = runpy.run_path(str(DOCS / "redraw.py"))


def test_the_readmes_script_pens_the_flock(tmp_path):
    (script,) = REDRAW["BLOCKS"].findall(README)
    assert (ROOT / "examples" / "pen.py").read_text("utf-8").endswith(script)
    judge = "print(np.mean(np.linalg.norm(run.agents[:, :, -1] - [6, 0], axis=1) <= 1.5))"
    (tmp_path / "script.py").write_text(script + judge, "utf-8")
    assert float(run(tmp_path, "script.py").split()[-1]) >= 0.95
    with Image.open(tmp_path / "pen.gif") as animation:
        assert animation.n_frames > 1


def test_redrawing_keeps_only_the_images_that_a_page_shows(tmp_path):
    code = "from PIL import Image\nfor name in ('lqr', 'spare'): Image.new('RGB', (4, 3), 'red').save(name + '.png')"
    assert REDRAW["redraw"](code, tmp_path) == ["lqr.png"]
    (drawn,) = tmp_path.iterdir()
    with Image.open(drawn) as image:
        assert image.convert("RGB").getcolors() == [(12, (255, 0, 0))]
