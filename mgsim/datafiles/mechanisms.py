"""Reaction mechanisms, as Cantera reads them. Nothing else imports that library."""

import functools
import re
import warnings
from collections.abc import Mapping
from pathlib import Path
from types import ModuleType
from typing import Any

import numpy as np

from mgsim.datafiles.files import DataError, digest
from mgsim.errors import suggestion

MOST_SPECIES = 1500

# The atoms of oxygen that an atom takes when it burns, as in Bilger's mixture fraction.
_DEMANDS = {"C": 2, "S": 2, "H": 0.5, "O": -1}
_RESERVED = ("t", "x", "y", "z", "r", "eta", "pi", "and", "or", "not")
_CONVERTERS = {".cti": "cti2yaml", ".xml": "ctml2yaml"}


def cantera() -> ModuleType:
    try:
        import cantera
    except ImportError as error:
        raise DataError(
            f"[chemistry] needs Cantera, which cannot be loaded: {error}. "
            'Run `make setup`, or `pip install ".[flames]"` in the project\'s folder'
        ) from None
    return cantera


class Mechanism:
    """An ideal gas and its reactions. `gas` is Cantera's, and any user may change its state.

    `names` are those of the species as an input spells them.
    """

    def __init__(self, path: Path, gas: Any, remarks: list[str]) -> None:
        self.path, self.gas, self.remarks = path, gas, remarks
        self.names = spellings(gas.species_names)
        self.molar_masses: np.ndarray = gas.molecular_weights

    @property
    def is_shipped(self) -> bool:
        """Whether Cantera has it, so that its name finds it on any machine."""
        return self.path.parent in _library_folders()

    @functools.cached_property
    def atoms(self) -> np.ndarray:
        """The kilomoles of each element in a kilogram of each species: (elements, species)."""
        parts = [species.composition for species in self.gas.species()]
        counts = [[part.get(element, 0) for part in parts] for element in self.gas.element_names]
        return np.array(counts) / self.molar_masses

    def number_of(self, name: str) -> int:
        """Of a species, in either spelling. Capitals matter only where they tell two apart."""
        for fold in (str, str.lower):
            pairs = enumerate(zip(self.gas.species_names, self.names, strict=True))
            if len(found := [n for n, pair in pairs if fold(name) in map(fold, pair)]) == 1:
                return found[0]
        raise DataError(
            f"'{name}' is not a species of {self.path.name}. {suggestion(name, self.names)}"
        )

    def mass_fractions(self, amounts: Mapping[str, float], *, are_moles: bool) -> np.ndarray:
        fractions = np.zeros(len(self.names))
        for name, amount in amounts.items():
            fractions[self.number_of(name)] += amount
        fractions *= self.molar_masses if are_moles else 1
        if fractions.min() < 0 or not fractions.any():
            raise DataError("needs an amount above 0, and none below")
        return fractions / fractions.sum()

    def stoichiometric_share(self, oxidiser: np.ndarray, fuel: np.ndarray) -> float | None:
        """The share of fuel, by mass, that leaves no oxygen over and lacks none."""
        demands = np.array([_DEMANDS.get(name, 0) for name in self.gas.element_names]) @ self.atoms
        lean, rich = float(demands @ oxidiser), float(demands @ fuel)
        return lean / (lean - rich) if lean * rich < 0 else None


def spellings(names: list[str]) -> list[str]:
    """Names that an expression can hold: CH2(S) is CH2_S, OH* is OH_star, and 1-C4H8 is _1_C4H8."""
    taken = {*_RESERVED, *names}
    found = []
    for name in names:
        word = name.replace("*", "_star").replace("+", "_plus")
        word = re.sub(r"\W", "_", re.sub(r"-$", "_minus", word).removesuffix(")"))
        word = "_" * word[0].isdigit() + word
        while word in _RESERVED or (word != name and word in taken):
            word += "_"
        taken.add(word)
        found.append(word)
    return found


def _library_folders() -> list[Path]:
    places = [Path(place) for place in cantera().get_data_directories() if place != "."]
    return [place / inner for inner in ("", "example_data") for place in places]


def find_mechanism(name: str, folder: Path) -> Path:
    """Beside the input, or else among those that Cantera ships."""
    places = _library_folders()
    for place in (folder, *places):
        if (path := place / Path(name).expanduser()).is_file():
            return path.absolute()
    known = [path.name for place in (folder, *places) for path in sorted(place.glob("*.yaml"))]
    raise DataError(
        f"'{name}' is neither in {folder.absolute()} nor among Cantera's own files. "
        + suggestion(Path(name).name, known)
    )


def read_mechanism(path: Path, phase: str = "") -> Mechanism:
    """With no `phase`, the file's first."""
    return _read(path, phase, digest(path))


@functools.lru_cache(maxsize=8)
def _read(path: Path, phase: str, _digest: str) -> Mechanism:
    library, text = cantera(), path.read_text(encoding="utf-8", errors="replace")
    _refuse_other_formats(path, text)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            gas = library.Solution(str(path), phase, transport_model=None)
        except library.CanteraError as error:
            raise DataError(f"Cantera cannot read {path}: {_gist(error)}") from None
    if gas.thermo_model != "ideal-gas":
        others = re.findall(r"-\s+name:\s*['\"]?([^\s'\"]+).*\n\s+thermo:\s*ideal-gas", text)
        remedy = f'Set chemistry.phase = "{others[0]}"' if others else "Give one that is"
        raise DataError(
            f"the phase '{gas.name}' of {path.name} is no ideal gas: its model is "
            f"{gas.thermo_model}. {remedy}"
        )
    if not gas.n_reactions:
        raise DataError(
            f"the phase '{gas.name}' of {path.name} has no reactions. Give one that has"
        )
    if gas.n_species > MOST_SPECIES:
        raise DataError(
            f"{path.name} has {gas.n_species} species. Reduce it to {MOST_SPECIES} or fewer"
        )
    return Mechanism(path, gas, [_gist(warning.message) for warning in caught])


def _refuse_other_formats(path: Path, text: str) -> None:
    if converter := _CONVERTERS.get(path.suffix.lower()):
        raise DataError(
            f"{path.name} is in an old format of Cantera's. Convert it to YAML with: "
            f"python -m cantera.{converter} {path.name}"
        )
    has_sections = re.search(r"(?im)^\s*(ELEM(ENTS)?|THERMO?( +ALL)?)(\s|$)", text)
    if has_sections and not re.search(r"(?m)^phases:", text):
        raise DataError(
            f"{path.name} is a Chemkin file. Convert it with: python -m cantera.ck2yaml "
            f"--input={path.name} --thermo=THERMO_FILE --output={path.stem}.yaml"
        )


def _gist(message: object) -> str:
    """Cantera's message on one line, without its frame and its excerpt of the file."""
    lines = (line.strip() for line in str(message).splitlines())
    kept = (line for line in lines if line and line[0] not in "*|>^" and "thrown by" not in line)
    return " ".join(kept)[:400].rstrip(".")
