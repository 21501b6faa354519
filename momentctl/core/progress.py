"""Progress bars that show on a terminal, and only for work that takes a while."""

from typing import Any

from tqdm import tqdm


def progress(description: str, total: float) -> Any:
    """Return a bar to use in a `with` block; `update(amount)` moves it towards `total`."""
    return tqdm(
        desc=description,
        total=total,
        disable=None,
        delay=1.0,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
