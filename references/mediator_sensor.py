"""The last current of input/mediator_sensor.toml on that input's own cells, by SciPy's BDF.

The solver is the one that mgsim is raced against.
"""

import tomllib
from pathlib import Path

from benchmarks.peers.sensor_by_scipy import prepare

if __name__ == "__main__":
    text = (Path(__file__).parents[1] / "input/mediator_sensor.toml").read_text()
    print("current", prepare(tomllib.loads(text))())
