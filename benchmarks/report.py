"""Prints a benchmark's tables, and with --write puts them between the marks in the manual."""

import argparse
import os
import platform
import re
import sys
from collections.abc import Iterable, Sequence
from pathlib import Path

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *ROOT.glob("docs/*.md")]


def parser(description: str) -> argparse.ArgumentParser:
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--write", action="store_true", help="rewrite the manual's tables")
    return options


def table(heading: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    lines = [heading, ["---"] * len(heading), *rows]
    return "\n".join(f"| {' | '.join(map(str, line))} |" for line in lines)


def publish(mark: str, text: str, *, write: bool) -> None:
    print(f"\n{text}\n", flush=True)
    if not write:
        return
    opening, closing = f"<!-- {mark} -->\n", "<!-- end -->"
    (page,) = (page for page in PAGES if opening in page.read_text())
    before, rest = page.read_text().split(opening)
    page.write_text(f"{before}{opening}{text}\n{rest[rest.index(closing) :]}")


def progress(text: str) -> None:
    print(text, file=sys.stderr, flush=True)


def hardware() -> str:
    processors = Path("/proc/cpuinfo")
    text = processors.read_text() if processors.exists() else ""
    name = next(iter(re.findall(r"model name\s*: (.*)", text)), platform.machine())
    vectors = "AVX-512" if "avx512f" in text else "AVX2" if "avx2" in text else "128-bit vectors"
    machine = "virtual machine" if " hypervisor" in text else "machine"
    return f"a {machine} with {os.cpu_count()} cores ({name}, {vectors})"
