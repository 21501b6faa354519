"""Progress bars that show on a terminal, and only for work that takes a while."""

from typing import Any

from tqdm import tqdm

# Seconds before a bar appears, so that quick work does not flicker.
_DELAY = 1.0


def progress(description: str, total: float) -> Any:
    """Return a bar to use in a `with` block; `update(amount)` moves it towards `total`."""
    return tqdm(
        desc=description,
        total=total,
        disable=None,  # On a terminal only.
        delay=_DELAY,
        leave=False,
        bar_format="{l_bar}{bar}| {elapsed}<{remaining}",
    )
