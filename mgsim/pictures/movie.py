"""Every snapshot of a view, as a video."""

from collections.abc import Sequence
from pathlib import Path

import imageio_ffmpeg
from matplotlib.backends.backend_agg import FigureCanvasAgg
from tqdm import tqdm

from mgsim.pictures.views import View
from mgsim.storage.files import draft_of, publish, writing

_PALETTE = "split[a][b];[a]palettegen[p];[b][p]paletteuse=dither=none"
FORMATS = {
    ".mp4": {"codec": "libx264", "output_params": ["-crf", "18", "-f", "mp4"]},
    ".gif": {
        "codec": "gif",
        "pix_fmt_out": "pal8",
        "output_params": ["-vf", _PALETTE, "-f", "gif"],
    },
}


def write_movie(
    view: View, snapshots: Sequence[int], path: Path, size: tuple[int, int] | None, frame_rate: int
) -> None:
    """The layout is fixed at the last frame, so that nothing moves but the solution."""
    figure = view.figure
    inches = figure.get_size_inches()
    width, height = size or (2 * round(length * figure.dpi / 2) for length in inches)
    figure.set_dpi(dots := min(width / inches[0], height / inches[1]))
    figure.set_size_inches((width + 0.1) / dots, (height + 0.1) / dots)
    canvas = FigureCanvasAgg(figure)
    view.show(snapshots[-1])
    canvas.draw()
    figure.set_layout_engine("none")

    options = {"fps": frame_rate, "pix_fmt_in": "rgba", "quality": None, "macro_block_size": 2}
    options |= {"ffmpeg_log_level": "error", **FORMATS[path.suffix.lower()]}
    with writing(path):
        path.parent.mkdir(parents=True, exist_ok=True)
        draft_of(path).touch()
        try:
            target = draft_of(path).absolute()  # ffmpeg reads much into a leading - or name:
            writer = imageio_ffmpeg.write_frames(target, (width, height), **options)
            writer.send(None)
            for snapshot in tqdm(snapshots, unit="frame", leave=False, disable=None):
                view.show(snapshot)
                canvas.draw()
                writer.send(bytes(canvas.buffer_rgba()))
            writer.close()
            if not draft_of(path).stat().st_size:
                raise RuntimeError("ffmpeg wrote nothing")
            publish(path)
        finally:
            draft_of(path).unlink(missing_ok=True)
