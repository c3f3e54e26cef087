"""A study as it stands on disk: everything that has to be read before it can be built."""

from __future__ import annotations

import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from vaxplan.errors import Place
from vaxplan.files import SHIPPED, Document, locate, portable, read_toml, validate
from vaxplan.study.schema import StudySpec, flatten, key_parts, override


@dataclass(frozen=True)
class Source:
    path: Path
    document: Document
    overrides: dict[str, Any]
    model_path: Path | None = None
    model_document: Document | None = None
    parent: Source | None = None

    @property
    def place(self) -> Place:
        return Place(self.path.name)

    @property
    def command_name(self) -> str:
        return self.path.stem if self.path.is_relative_to(SHIPPED) else self.path.name

    @cached_property
    def spec(self) -> StudySpec:
        return validate(StudySpec, self.document, self.place)

    def data_files(self) -> list[Path]:
        tables = [self.spec.data, *self.spec.observe.values()] if self.spec.data else []
        return list(dict.fromkeys(self.path.parent / portable(t.file) for t in tables if t and t.file))

    def files(self) -> list[Path]:
        own = [self.path, *([self.model_path] if self.model_path else []), *self.data_files()]
        return own + (self.parent.files() if self.parent else [])


def read_source(
    name: str | Path,
    overrides: Mapping[str, Any] | None = None,
    follower: Source | None = None,
    depth: int = 0,
) -> Source:
    if follower:
        path = locate(name, "studies", follower.path.parent, follower.place / "after")
    else:
        path = locate(name, "studies", Path())
    settings = {key: _from_here(key, value) for key, value in (overrides or {}).items()}
    source = Source(path.resolve(), override(read_toml(path), settings), settings)
    if "compartments" in source.document:
        raise source.place.error(
            f'this is a model file. Commands take a study file, with model = "{path.name}" in it.'
        )
    spec, place = source.spec, source.place
    if spec.model is not None:
        model = locate(spec.model, "models", path.parent, place / "model")
        source = replace(source, model_path=model.resolve(), model_document=read_toml(model))
    if spec.after is not None:
        changes = dict(spec.after)
        earlier = changes.pop("study", None)
        if not isinstance(earlier, str):
            raise (place / "after").error('name the study to follow, as in after = "first-stage.toml".')
        if depth > 20:
            raise (place / "after").error("these studies follow one another in a circle. Break it.")
        source = replace(source, parent=read_source(earlier, flatten(changes), source, depth + 1))
    return source


def _from_here(key: str, value: Any) -> Any:
    """A path given on the command line may be relative to the working folder."""
    parts = key_parts(key)
    is_path = parts[-1] in ("file", "model", "study", "after") and not {"where", "parameters"} & set(parts)
    if is_path and isinstance(value, str | Path) and os.path.isfile(portable(value)):
        return str(portable(value).resolve())
    return str(value) if isinstance(value, Path) else value
