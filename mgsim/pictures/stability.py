"""The dispersion relation of each uniform steady state."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from mgsim.analysis.dispersion import Dispersion
from mgsim.pictures.canvas import panels, save


def draw_dispersion(path: Path, waves: Mapping[str, Dispersion]) -> None:
    figure, axes = panels(len(waves), 5, 3.8)
    for (label, wave), panel in zip(waves.items(), axes, strict=True):
        k = np.linspace(
            0, max(_widest(wave), 1.2 * np.nan_to_num(wave.fastest.wavenumber, posinf=0)), 500
        )
        values = wave.eigenvalues(k)[:, 0]
        panel.axhline(0, color="black", linewidth=0.6)
        panel.plot(k, values.real, label="steady")
        waving = np.where(values.imag != 0, values.real, np.nan)
        panel.plot(k, waving, label="oscillating")
        if np.isfinite(wave.fastest.wavenumber):
            panel.plot(*wave.fastest[:2], "ko", markersize=4, label="fastest", clip_on=False)
        title = f"{label}: {' and '.join(wave.kinds) or 'no'} instability"
        panel.set(title=title, xlabel="wavenumber", ylabel="largest growth rate", xlim=k[[0, -1]])
        panel.legend(fontsize="small")
    save(figure, path)


def _widest(wave: Dispersion) -> float:
    """Far enough to show the last hump, and the fall after it."""
    k = wave.wavenumbers
    growth = wave.eigenvalues(k)[:, 0].real
    rises = np.flatnonzero(np.diff(growth) > 1e-4 * np.abs(growth[1:]))
    if len(rises) and rises[-1] < 0.9 * len(k):
        return 2.2 * k[rises[-1]]
    changes = np.abs(growth - growth[0])
    reach = min(abs(growth[0]) or np.abs(wave.eigenvalues(k[:1])).max() or 1, 0.9 * changes.max())
    return 1.5 * k[np.argmax(changes >= reach)] if changes.any() else 1.0
