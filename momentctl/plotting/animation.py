"""Frames of a figure, as a GIF that can be saved or shown in a notebook."""

import base64
import io
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from momentctl.core.checks import Array, as_count, as_positive, check_memory
from momentctl.core.errors import InputError
from momentctl.core.files import PathLike, replacing
from momentctl.core.progress import progress
from momentctl.core.regions import Box
from momentctl.plotting.movie import Stage
from momentctl.plotting.scene import Scene

# Enough colours for smooth edges. More would only make the file larger.
_COLORS = 160
# A colour whose channels all exceed this is taken for white.
_NEAR_WHITE = 244
# In inches: the figure's width, the room for labels beside and for labels and the clock round the scene, and one
# row of the legend. The width in pixels only sets the resolution, so the layout is the same for all.
_INCHES = 5.6
_SIDE = 0.7
_ABOVE_AND_BELOW = 0.95
_LEGEND_ROW = 0.2
_WIDTHS = range(200, 4001)
# A GIF counts time in hundredths of a second, and browsers slow down frames that are shorter than two.
_RATES = (0.01, 50)


@dataclass(frozen=True, eq=False, repr=False)
class Animation:
    """A GIF, which a notebook shows when it is a cell's result.

    Attributes:
        gif: The file's bytes.
        time: The time that each frame shows, `(F,)`.
    """

    gif: bytes
    time: Array

    def save(self, path: PathLike) -> None:
        """Write the GIF. The file is either complete or untouched."""
        with replacing(_gif_path(path)) as scratch:
            scratch.write_bytes(self.gif)

    def _repr_html_(self) -> str:
        data = base64.b64encode(self.gif).decode()
        return f'<img alt="Agents and leaders over time" src="data:image/gif;base64,{data}">'

    def __repr__(self) -> str:
        return f"Animation({len(self.time)} frames to t = {self.time[-1]:g}, {len(self.gif) / 1e3:.0f} kB)"


def animate(
    scene: Scene, path: PathLike | None, axes: tuple[int, int], frames: int, fps: float, width: int, view: Box | None
) -> Animation:
    """Draw at most `frames` of the times of `scene`, `width` pixels wide, and write them to `path` if given."""
    from matplotlib.backends.backend_agg import FigureCanvasAgg
    from matplotlib.figure import Figure

    count = min(as_count("frames", frames, least=2), len(scene.time))
    if not _RATES[0] <= as_positive("fps", fps) <= _RATES[1]:
        raise InputError(
            f"fps must be from {_RATES[0]} to {_RATES[1]}, which a GIF can show, got {fps:g}. Change frames instead."
        )
    if as_count("width", width) not in _WIDTHS:
        raise InputError(f"width must be from {_WIDTHS[0]} to {_WIDTHS[-1]} pixels, got {width}. Pass one such as 560.")
    check_memory(f"{count} frames of width {width}", count * width**2 / 3, "Lower frames or width.")
    if path is not None:
        _gif_path(path)
    # A figure that pyplot never sees: no window opens, and a notebook shows no still beside the animation.
    figure = Figure((_INCHES, _INCHES), dpi=width / _INCHES, layout="constrained")
    canvas = FigureCanvasAgg(figure)
    stage = Stage(figure.add_subplot(), scene, axes, view)
    height = _ABOVE_AND_BELOW + _LEGEND_ROW * stage.legend_rows + (_INCHES - _SIDE) * stage.aspect
    # matplotlib rounds the pixels down, so half of one is added.
    figure.set_size_inches((width + 0.5) / figure.dpi, height)
    shown = np.linspace(0, len(scene.time) - 1, count).round().astype(int)
    result = Animation(_encode(canvas, stage, shown.tolist(), fps), scene.time[shown])
    if path is not None:
        result.save(path)
    return result


def _encode(canvas: Any, stage: Stage, shown: list[int], fps: float) -> bytes:
    """Return the GIF. All frames share one palette, so that each stores only the pixels that changed."""
    from PIL import Image

    canvas.draw()
    background = canvas.copy_from_bbox(canvas.figure.bbox)

    def render(k: int) -> Any:
        canvas.restore_region(background)
        for artist in stage.show(k):
            canvas.figure.draw_artist(artist)
        return np.array(canvas.buffer_rgba())[:, :, :3]

    samples = Image.fromarray(np.vstack([render(k) for k in (shown[0], shown[len(shown) // 2], shown[-1])]))
    palette = samples.quantize(_COLORS, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE)
    # Pillow matches colours coarsely, and would paint the background in a near white if there were one.
    colors = np.reshape(np.array(palette.getpalette()), (-1, 3))
    colors[colors.min(axis=1) > _NEAR_WHITE] = 255
    palette.putpalette(colors.ravel().tolist())
    images = []
    with progress("Drawing frames", len(shown)) as bar:
        for k in shown:
            images.append(Image.fromarray(render(k)).quantize(palette=palette, dither=Image.Dither.NONE))
            bar.update()
    file = io.BytesIO()
    images[0].save(file, "GIF", save_all=True, append_images=images[1:], duration=10 * round(100 / fps), loop=0)
    return file.getvalue()


def _gif_path(path: PathLike) -> PathLike:
    if Path(path).suffix.lower() != ".gif":
        raise InputError(f"path must end in .gif, got {str(path)!r}. Rename it; other tools convert a GIF to video.")
    return path
