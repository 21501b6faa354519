"""Run the code of the manual and examples/, as a user would."""

import re
from pathlib import Path

import pytest

from tests.scripts import run

ROOT = Path(__file__).parents[1]
BLOCKS = re.compile(r"^```python\n(.*?)^```$", re.MULTILINE | re.DOTALL)
PAGES = [page for page in sorted(ROOT.glob("docs/**/*.md")) if "```python" in page.read_text("utf-8")]
# The first four are modules of other scripts. pen.py is the README's, which plotting/test_manual.py runs and judges.
SKIPPED = ("peers.py", "ducks.py", "sheep.py", "targets.py", "pen.py")
EXAMPLES = [path for path in sorted(ROOT.glob("examples/**/*.py")) if path.name not in SKIPPED]


@pytest.mark.parametrize("page", PAGES, ids=lambda path: str(path.relative_to(ROOT)))
def test_a_page_runs_without_errors_or_warnings(page, tmp_path):
    (tmp_path / "page.py").write_text("\n".join(BLOCKS.findall(page.read_text("utf-8"))), "utf-8")
    run(tmp_path, "page.py")


@pytest.mark.parametrize("example", EXAMPLES, ids=lambda path: str(path.relative_to(ROOT)))
def test_an_example_runs_and_reports(example, tmp_path):
    assert run(tmp_path, example, "--quick").strip()


def test_the_recorded_people_follow_the_eight(recordings, tmp_path):
    printed = run(tmp_path, ROOT / "examples" / "steer_crowd.py", recordings / "bottleneck.txt")
    assert float(re.search(r"^75 agents, .*: (\S+)$", printed, re.MULTILINE)[1]) <= 0.02
    assert (tmp_path / "steer_crowd.png").stat().st_size > 10_000
