"""Draws the manual's flames.

python scripts/flame_figures.py        (a few minutes)
"""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).parents[1]
FIELDS = "--fields", "temperature", "heat_release", "OH"
FIGURES = {
    "methane_s_curve": {"flame": "methane_flame", "s_curve": "methane_s_curve"},
    "hydrogen_mixing_layer": {"unconditional": "hydrogen_mixing_layer"},
}


def main() -> None:
    for name, figures in FIGURES.items():
        with tempfile.TemporaryDirectory() as folder:
            for words in [
                (ROOT / f"input/{name}.toml", "--output", folder),
                ("plot", folder, *FIELDS),
            ]:
                subprocess.run([sys.executable, "-m", "mgsim", *words], check=True)
            for drawn, kept in figures.items():
                shutil.copy(Path(folder, f"plots/{drawn}.png"), ROOT / f"docs/images/{kept}.png")


if __name__ == "__main__":
    main()
