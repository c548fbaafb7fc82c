"""Letting the library's records be arguments and results of a serialised `jax.export`."""

import dataclasses
import json
from typing import Any, TypeVar

import jax

Record = TypeVar("Record", bound=type)


def exportable(record: Record) -> Record:
    """Register a named tuple, or a pytree dataclass whose static fields JSON can hold.

    Saved exports hold the class's name, so that must never change.
    """
    name = f"jaxrv.{record.__name__}"
    if not dataclasses.is_dataclass(record):
        jax.export.register_namedtuple_serialization(record, serialized_name=name)
        return record

    def read(text: bytes) -> tuple[Any, ...]:
        saved = json.loads(text)
        # An export from an earlier release lacks the fields that were added since.
        static = [field for field in dataclasses.fields(record) if field.metadata.get("static")]
        return (*saved, *(field.default for field in static[len(saved) :]))

    jax.export.register_pytree_node_serialization(
        record,
        serialized_name=name,
        serialize_auxdata=lambda static: json.dumps(static).encode(),
        deserialize_auxdata=read,
    )
    return record
