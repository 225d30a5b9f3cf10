"""The input as plain tables: read from TOML, laid over its built-in model, and overridden."""

import copy
import os
import re
import tomllib
from collections.abc import Iterator, Mapping, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import tomli_w

from mgsim.datafiles.text import plain_text
from mgsim.errors import InputError, suggestion

Document = dict[str, Any]

LARGEST_FILE = 1 << 20
_MODELS = resources.files("mgsim") / "models"
_WORD = re.compile(
    r"""\#[^\n]* | \"{3}.*?\"{3} | '{3}.*?'{3} | "(?:[^"\\\n]|\\.)*" | '[^'\n]*'
    | (?P<key>[\w-]+)(?=[ \t]*[=.\]]) | [\w-]+""",
    re.VERBOSE | re.DOTALL,
)


def read_document(path: Path) -> Document:
    """The tables of a TOML file, in any of the encodings that editors save."""
    try:
        with path.open("rb") as file:
            content = file.read(LARGEST_FILE + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}. Check the path.") from None
    if len(content) > LARGEST_FILE:
        raise InputError(f"{path}: is larger than 1 MiB. Give the TOML file that describes a run.")
    text = plain_text(content)
    try:
        return tomllib.loads(_quote_keys(text))
    except (ValueError, RecursionError) as error:
        place = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip()[:200] if place else ""
        raise InputError(
            f"{path}: is not valid TOML: {error}\n    {line}\n"
            'Put expressions and words in straight quotes ("2 * pi"), write decimals as 0.5, '
            "and give each key once."
        ) from None


def _quote_keys(text: str) -> str:
    """TOML wants quotes round a key such as a Greek letter, and few people know that."""
    return _WORD.sub(lambda m: m[0] if (m["key"] or "").isascii() else f'"{m[0]}"', text)


def model_names() -> list[str]:
    """The built-in models."""
    names = (entry.name for entry in _MODELS.iterdir())
    return sorted(name.removesuffix(".toml") for name in names if name.endswith(".toml"))


def model_within(document: Document) -> Document:
    """The tables of a built-in model whose every key a complete input has, or else none.

    The input that a run stores no longer names its model.
    """

    def has_keys(table: Any, wanted: Any) -> bool:
        return not isinstance(wanted, dict) or all(
            isinstance(table, dict) and key in table and has_keys(table[key], part)
            for key, part in wanted.items()
        )

    return next((model for model in map(_model, model_names()) if has_keys(document, model)), {})


def _model(name: str) -> Document:
    return tomllib.loads((_MODELS / f"{name}.toml").read_text(encoding="utf-8"))


def resolve(document: Document, settings: Sequence[str], origin: str) -> Document:
    """The complete input: the model's tables, under the document's, under `KEY=VALUE` settings."""
    overrides = [_parse_setting(setting, origin) for setting in settings]
    document = copy.deepcopy(document)
    for tables in (document, *overrides):
        _respell_oxidiser(tables, origin)
    model = document.pop("model", None)
    for override in overrides:
        model = override.pop("model", model)
    if model is not None:
        if model not in model_names():
            hint = suggestion(str(model), model_names())
            raise InputError(f"{origin}: model: there is no built-in model '{model}'. {hint}")
        document = _merge(_model(model), document)

    for setting, override in zip(settings, overrides, strict=True):
        _withdraw_compositions(document, override, setting)
        time = override.get("time")
        if isinstance(time, dict) and isinstance(document.get("time"), dict):
            # A step and a tolerance exclude each other, so setting one withdraws the other.
            for key, rival in [("step", "tolerance"), ("tolerance", "step")]:
                if key in time:
                    document["time"].pop(rival, None)
        document = _merge(document, override)
    return document


def _respell_oxidiser(document: Document, origin: str) -> None:
    if isinstance(table := document.get("chemistry"), dict) and "oxidizer" in table:
        if "oxidiser" in table:
            raise InputError(f"{origin}: chemistry.oxidizer: is oxidiser again. Keep one.")
        table["oxidiser"] = table.pop("oxidizer")


def _withdraw_compositions(document: Document, override: Document, setting: str) -> None:
    """A whole composition replaces a stream's own. Merged, they would make a third mixture."""
    if setting.partition("=")[0].count(".") > 2:
        return
    for name in ("fuel", "oxidiser"):
        old, new = (
            dict(flatten(d, depth=2)).get(f"chemistry.{name}") for d in (document, override)
        )
        if isinstance(old, dict) and isinstance(new, dict) and new.keys() & {"moles", "masses"}:
            old.pop("moles", None)
            old.pop("masses", None)


def plain(value: Any, key: str) -> Any:
    """Python's values as TOML would have given them. NumPy's numbers and paths are converted."""
    if isinstance(value, Mapping):
        return {str(name): plain(item, f"{key}.{name}") for name, item in value.items()}
    value = value.tolist() if hasattr(value, "tolist") else value
    if isinstance(value, list | tuple):
        return [plain(item, key) for item in value]
    if not isinstance(value, bool | int | float | str | os.PathLike):
        raise InputError(f"{key}: is {value!r:.60}. Give a number, text, a list or a dictionary.")
    return os.fspath(value) if isinstance(value, os.PathLike) else value


def as_setting(key: str, value: Any) -> str:
    """`KEY=VALUE`, with the value as one line of TOML."""

    def text(item: Any) -> str:
        if isinstance(item, dict):
            return f"{{{', '.join(f'{text(name)} = {text(part)}' for name, part in item.items())}}}"
        if isinstance(item, list):
            return f"[{', '.join(map(text, item))}]"
        return tomli_w.dumps({"v": item}).removeprefix("v = ").strip()

    return f"{key}={text(plain(value, key))}"


def _merge(under: Document, over: Document) -> Document:
    merged = dict(under)
    for key, value in over.items():
        both_tables = isinstance(value, dict) and isinstance(under.get(key), dict)
        merged[key] = _merge(under[key], value) if both_tables else value
    return merged


def _parse_setting(setting: str, origin: str) -> Document:
    """`a.b=VALUE` as nested tables. A value that is not TOML is text, so it needs no quotes."""
    key, equals, text = setting.partition("=")
    path = [part.strip() for part in key.split(".")]
    if not (equals and all(path) and text.strip()):
        raise InputError(
            f"{origin}: --set {setting}: write it as KEY=VALUE, as in --set parameters.B=30"
        )
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        value = text.strip()
    for part in reversed(path):
        value = {part: value}
    return value


def flatten(table: dict[str, Any], prefix: str = "", depth: int = 0) -> Iterator[tuple[str, Any]]:
    """Each value that is no table, or lies at the given `depth`, with its dotted key."""
    for key, value in table.items():
        if isinstance(value, dict) and depth != 1:
            yield from flatten(value, f"{prefix}{key}.", depth - 1)
        else:
            yield f"{prefix}{key}", value
