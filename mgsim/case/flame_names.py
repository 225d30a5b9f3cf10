"""What `[chemistry]` adds to an input's names: its species, its fields, and eta_st."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from sympy import Expr

from mgsim.case.document import Document
from mgsim.datafiles.files import DataError
from mgsim.datafiles.mechanisms import Mechanism, find_mechanism, read_mechanism
from mgsim.expressions import nodes
from mgsim.expressions.tokens import AlreadyReportedError, ExpressionError

STREAMS = ("oxidiser", "fuel")  # at eta = 0 and 1


def mechanism_of(table: Document, folder: Path) -> Mechanism:
    name, phase = table.get("mechanism"), table.get("phase", "")
    if not (isinstance(name, str) and name.strip() and "\0" not in name):
        raise DataError('needs a file\'s name in quotes, as in mechanism = "gri30.yaml"')
    return read_mechanism(find_mechanism(name, folder), str(phase))


def amounts(value: Any) -> Any:
    """A composition as a table. Cantera's "H2:1, N2:1" is one too, and so is a lone name."""
    if not isinstance(value, str):
        return value
    found, words = {}, value.replace(":", ": ").replace(" :", ":").split()
    while words:
        name = words.pop(0)
        has_amount = name.endswith(":") and words
        amount, _, rest = words.pop(0).partition(",") if has_amount else ("1", "", "")
        words[:0] = [rest] * bool(rest)
        found[name.strip(":,")] = amount
    return found


def compositions(table: Document) -> list[tuple[bool, Document]]:
    """Of the streams that are well formed: whether each is in moles, and its amounts as written."""
    streams = (table.get(name) for name in STREAMS)
    given = (
        (key == "moles", amounts(stream.get(key)))
        for stream in streams
        if isinstance(stream, dict)
        for key in ("moles", "masses")
    )
    return [(are_moles, each) for are_moles, each in given if isinstance(each, dict)]


def stoichiometric_eta(
    mechanism: Mechanism, table: Document, number: Callable[[Any], Expr]
) -> Expr | None:
    """None if both streams are lean, or both rich. The schema reports any fault in them."""
    try:
        oxidiser, fuel = (
            mechanism.mass_fractions({n: float(number(v)) for n, v in each.items()}, are_moles=kind)
            for kind, each in compositions(table)
        )
    except (ExpressionError, ValueError):
        raise AlreadyReportedError from None
    share = mechanism.stoichiometric_share(oxidiser, fuel)
    return None if share is None else nodes.exact(share)
