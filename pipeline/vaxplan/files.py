"""Finding and reading the TOML files that users write."""

from __future__ import annotations

import codecs
import re
import tomllib
import typing
from pathlib import Path
from typing import Annotated, Any, TypeVar

from pydantic import BaseModel, ConfigDict, PlainValidator, ValidationError

from vaxplan import ceilings
from vaxplan.errors import InputError, Place, suggest

FORMAT = 1
_PACKAGE = Path(__file__).resolve().parent
# A wheel carries the shipped files inside the package; a checkout keeps them at its root.
SHIPPED = _PACKAGE / "data" if (_PACKAGE / "data").is_dir() else _PACKAGE.parents[1] / "data"

Document = dict[str, Any]


class Table(BaseModel):
    """A TOML table in which unknown keys are errors."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, defer_build=True)


def _number_or_text(value: object) -> float | str:
    if isinstance(value, bool) or not isinstance(value, int | float | str):
        raise ValueError("should be a number, or an expression in quotes")
    return value


Quantity = Annotated[float | str, PlainValidator(_number_or_text)]


def locate(name: str | Path, kind: str, folder: Path, place: Place | None = None) -> Path:
    """The file that `name` stands for: a path from `folder`, or a shipped file of that `kind`."""
    shipped = {path.stem: path for path in sorted((SHIPPED / kind).glob("*.toml"))}
    path = folder / portable(name)
    if path.is_file():
        return path
    if str(name) in shipped:
        return shipped[str(name)]
    message = f'there is no file "{path}", and it is not one of the shipped {kind}. '
    message += suggest(Path(name).stem, shipped)
    raise place.error(message) if place else InputError(message[0].upper() + message[1:])


def portable(name: str | Path) -> Path:
    """A path as typed on any system."""
    return Path(str(name).replace("\\", "/")).expanduser()


def marked_encoding(head: bytes) -> str | None:
    """The encoding that a byte-order mark, or the zero bytes of UTF-16, give away."""
    if head.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return "utf-32"
    if head.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return "utf-16"
    if head.startswith(codecs.BOM_UTF8):
        return "utf-8-sig"
    even, odd = head[0:400:2].count(0), head[1:400:2].count(0)
    if max(even, odd) > len(head[:400]) / 4 > 4 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_toml(path: Path) -> Document:
    place = Place(path.name)
    try:
        ceilings.check(path.stat().st_size, ceilings.TOML_BYTES, "bytes", place, "Is this the right file?")
        raw = path.read_bytes()
    except OSError as error:
        raise place.error(f"cannot be read ({error.strerror}).") from None
    text = raw.decode(marked_encoding(raw) or "utf-8", "replace")
    text = re.sub(r"\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))
    try:
        document = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise place.error(f"not valid TOML: {error}. {_toml_fix(text, str(error))}") from None
    # Another code page does no harm in comments.
    if "\ufffd" in repr(document):
        found = re.search("^[^#\n]*\ufffd", text, re.MULTILINE)
        line = text.count("\n", 0, found.start() if found else text.find("\ufffd")) + 1
        raise (place / f"line {line}").error("the text is not UTF-8. Save the file as UTF-8.")
    return document


def _toml_fix(text: str, error: str) -> str:
    found = re.search(r"line (\d+)", error)
    line = text.split("\n")[int(found[1]) - 1] if found else ""
    if "\ufffd" in line:
        return "The text is not UTF-8. Save the file as UTF-8."
    if re.search("[“”‘’]", line):
        return 'Replace the curly quotes with straight ones (").'
    if re.search("[\xa0\u200b\u202f]", line):
        return "Replace the non-breaking or invisible space on that line with a plain one."
    if "\\" in line:
        return "Write paths with / instead of \\."
    if re.search(r"=\s*-?\d+,\d", line):
        return "Write numbers with a decimal point and no thousands marks."
    return f"Correct this line: {line.strip()[:200]}" if line else "Close any open quote or bracket."


T = TypeVar("T", bound=Table)


def validate(schema: type[T], document: Document, place: Place) -> T:
    """Check a whole file against its schema, and word the first fault for the user."""
    if str(document.get("format", FORMAT)) != str(FORMAT):
        raise (place / "format").error(
            f"this vaxplan reads format {FORMAT}, not {document['format']!r}. "
            "Upgrade vaxplan, or correct the number."
        )
    try:
        return schema.model_validate(document)
    except ValidationError as error:
        # A misspelt key is both unknown and missing; the first says more.
        fault = min(error.errors(), key=lambda item: item["type"] != "extra_forbidden")
    keys = [str(key) for key in fault["loc"]]
    here = Place(place.file, ".".join(keys))
    if fault["type"] == "extra_forbidden":
        raise here.error(f'unknown key "{keys[-1]}". {suggest(keys[-1], _keys_at(schema, keys[:-1]))}')
    if fault["type"] == "missing":
        raise here.error("this key is required. Add it.")
    message = re.sub(r"^(Value error, |Input )", "", fault["msg"])
    message = re.sub(r"a valid dictionary.*", "a table", message)
    raise here.error(f"{message}; found {str(fault['input'])[:80]!r}.")


def _keys_at(kind: Any, keys: list[str]) -> list[str]:
    if isinstance(kind, type) and issubclass(kind, Table):
        fields = {field.alias or name: field.annotation for name, field in kind.model_fields.items()}
        return _keys_at(fields[keys[0]], keys[1:]) if keys else list(fields)
    if typing.get_origin(kind) is dict:
        return _keys_at(typing.get_args(kind)[1], keys[1:])
    return [key for option in typing.get_args(kind) for key in _keys_at(option, keys)]
