"""Splits the text of an expression into numbers, names and operators."""

import re
from typing import NamedTuple

LONGEST_EXPRESSION = 20_000

NAME = r"[^\W\d]\w*"
_TOKEN = re.compile(
    rf"""\s*(?:
        (?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eEdD][+-]?[0-9]+)?)
      | (?P<name>{NAME})
      | (?P<operator>\*\*|<=|>=|==|!=|[-+*/^<>(),\[\]])
      | (?P<other>\S)
    )""",
    re.VERBOSE,
)
_TYPOGRAPHIC = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{MULTIPLICATION SIGN}": "*",
        "\N{MIDDLE DOT}": "*",
        "\N{LESS-THAN OR EQUAL TO}": "<=",
        "\N{GREATER-THAN OR EQUAL TO}": ">=",
        "\N{SUPERSCRIPT TWO}": "^2",
        "\N{SUPERSCRIPT THREE}": "^3",
    }
)
_REMEDIES = {"=": "Compare with '=='", "&": "Write 'and'", "|": "Write 'or'", "!": "Write 'not'"}


class ExpressionError(ValueError):
    """Text that is not a valid expression. The message gives the cause and the remedy."""


class AlreadyReportedError(ValueError):
    """A value cannot be worked out because of a problem that is reported under another key."""


class Token(NamedTuple):
    kind: str
    text: str


END = Token("end", "")


def tokenize(text: str) -> list[Token]:
    """The tokens of `text`, followed by `END`."""
    if len(text) > LONGEST_EXPRESSION:
        raise ExpressionError(
            f"the expression is longer than {LONGEST_EXPRESSION} characters. "
            "Read tabulated data from a file"
        )
    tokens = []
    for match in _TOKEN.finditer(text.translate(_TYPOGRAPHIC).strip()):
        kind = str(match.lastgroup)
        if kind == "other":
            remedy = _REMEDIES.get(match[kind], "Use numbers, names, + - * / ** and ( ) only")
            raise ExpressionError(f"the character {match[kind]!r} has no meaning here. {remedy}")
        tokens.append(Token(kind, match[kind]))
    return [*tokens, END]
