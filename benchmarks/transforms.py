"""A step with FFTW's transforms, over one with the tuned ones.

python -m benchmarks.transforms
"""

from benchmarks import report
from benchmarks.targets import stepping
from benchmarks.timing import ALONE, ratio

METHODS = "split", "exponential", "compressible"


def slowdown(name: str, cells: int) -> float:
    with (
        stepping(name, cells, ALONE, "solver.fft=fftw") as library,
        stepping(name, cells, ALONE) as tuned,
    ):
        return ratio(library, tuned)


def main() -> None:
    arguments = report.parser(__doc__).parse_args()
    rows = [["128³", *(f"{slowdown(name, 128):.2f}" for name in METHODS)]]
    heading = ["Cells", *(f"`{name}`" for name in METHODS)]
    report.publish("fftw", report.table(heading, rows), write=arguments.write)


if __name__ == "__main__":
    main()
