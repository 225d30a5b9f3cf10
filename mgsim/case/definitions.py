"""The `[definitions]` table: names for pieces of text, which may use each other in any order."""

import graphlib
import itertools
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from mgsim.expressions.tokens import ExpressionError, tokenize

_LONGEST = 100_000  # characters, when written out in full


def names_in(value: Any) -> set[str]:
    """The names of values, not of functions, that a piece of text mentions."""
    try:
        tokens = tokenize(value) if isinstance(value, str) else []
    except ExpressionError:
        return set()
    pairs = itertools.pairwise(tokens)
    return {token.text for token, after in pairs if token.kind == "name" and after.text != "("}


def in_order(needs: Mapping[str, Iterable[str]]) -> tuple[list[str], list[list[str]]]:
    """The names, each after those that it needs; and any cycles, which that order ignores."""
    graph = {name: sorted(set(own) & needs.keys()) for name, own in needs.items()}
    cycles: list[list[str]] = []
    while True:
        try:
            return list(graphlib.TopologicalSorter(graph).static_order()), cycles
        except graphlib.CycleError as error:
            cycles.append(error.args[1][::-1])
            graph.update({name: [] for name in cycles[-1]})


class Definitions:
    def __init__(self, table: Mapping[str, Any]) -> None:
        self.texts = {name: str(value) for name, value in table.items()}
        self._needs = {name: names_in(text) for name, text in self.texts.items()}
        self.order, self._cycles = in_order(self._needs)

    def reached_from(self, names: Iterable[str]) -> set[str]:
        """The names, with all that the definitions among them mention, however indirectly."""
        found = set(names)
        waiting = list(found)
        while waiting:
            new = self._needs.get(waiting.pop(), set()) - found
            found |= new
            waiting += new
        return found

    def faults(self) -> Iterator[tuple[str, str]]:
        """Each definition that cannot be written out, with the reason."""
        for cycle in self._cycles:
            yield cycle[0], f"is defined by itself: {' -> '.join(cycle)}. Break that circle"
        lengths: dict[str, int] = {}
        for name in self.order:
            text = self.texts[name]
            words = (token.text for token in tokenize(text)) if self._needs[name] else ()
            lengths[name] = len(text) + sum(lengths.get(word, 0) for word in words)
            if lengths[name] > _LONGEST:
                lengths[name] = 0
                yield name, f"is longer than {_LONGEST} characters when written out. Shorten it"
