"""The file format: a zip archive of one JSON document and NumPy arrays.

It names no class of this package, so saved results do not depend on how the code is arranged.
"""

import datetime
import io
import json
import os
import pickle
import zipfile
from dataclasses import fields
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from .. import exceptions
from .._version import __version__
from ..exceptions import InputError, Notice

FORMAT_VERSION = 1
_DOCUMENT = "results.json"


def write(target: Any, kind: str, content: dict[str, Any]) -> None:
    """Write to a path or a binary file. Nothing is written unless all of it can be."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        header = {"format": FORMAT_VERSION, "written_by": __version__, "kind": kind}
        archive.writestr(_DOCUMENT, json.dumps(header | {"content": _encode(content, archive)}))
    if isinstance(target, str | os.PathLike):
        Path(target).write_bytes(buffer.getbuffer())
    else:
        target.write(buffer.getbuffer())


def read(source: Any, kind: str) -> dict[str, Any]:
    """Read what `write` wrote."""
    try:
        with zipfile.ZipFile(source) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT_VERSION:
                raise InputError(
                    f"The file has format {document['format']}, from factorimpute "
                    f"{document['written_by']}. This is {__version__}: upgrade to read it."
                )
            if document["kind"] != kind:
                raise InputError(f"The file holds {document['kind']}: use {document['kind']}.load.")
            return _decode(document["content"], archive)
    except (zipfile.BadZipFile, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{source} is damaged, or is not a file written by save().") from error


def _encode(value: Any, archive: zipfile.ZipFile) -> Any:
    """JSON for a value. Anything but a plain scalar or list becomes {tag: parts}."""

    def tagged(tag: str, *parts: Any) -> dict[str, Any]:
        return {tag: [_encode(part, archive) for part in parts]}

    def member(suffix: str, payload: bytes) -> str:
        name = f"{len(archive.namelist())}.{suffix}"
        archive.writestr(name, payload)
        return name

    if isinstance(value, np.number | np.bool_ | np.str_):
        value = value.item()
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, list):
        return [_encode(item, archive) for item in value]
    if isinstance(value, tuple):
        return tagged("tuple", *value)
    if isinstance(value, dict):
        return tagged("dict", list(value), list(value.values()))
    if isinstance(value, pd.Series):
        return tagged("series", pd.Index(value.astype(object).tolist()), value.index, value.name)
    if isinstance(value, pd.Index):
        plain = isinstance(value.dtype, np.dtype) and value.dtype != object
        return tagged("index", value.to_numpy() if plain else value.tolist(), value.name)
    if isinstance(value, np.ndarray) and value.dtype == object:
        return tagged("objects", value.tolist())
    if isinstance(value, np.ndarray):
        payload = io.BytesIO()
        np.save(payload, value, allow_pickle=False)
        return tagged("array", member("npy", payload.getvalue()))
    if isinstance(value, pd.Period):
        return tagged("period", str(value.start_time), value.freqstr)
    if isinstance(value, pd.Timestamp):
        return tagged(
            "timestamp",
            value.isoformat(),
            getattr(value.tz, "key", getattr(value.tz, "zone", None)),
        )
    if type(value) is datetime.date:
        return tagged("date", value.isoformat())
    return tagged("pickle", member("pickle", pickle.dumps(value)))  # The user's own classes.


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    makers: dict[str, Any] = {
        "tuple": lambda *items: items,
        "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
        "series": lambda items, index, name: pd.Series(items, index=index, name=name),
        "index": lambda items, name: pd.Index(items, name=name),
        "objects": lambda items: np.array(items, dtype=object),
        "array": lambda name: np.load(io.BytesIO(archive.read(name)), allow_pickle=False),
        "period": pd.Period,
        "timestamp": lambda at, zone: (
            pd.Timestamp(at).tz_convert(zone) if zone else pd.Timestamp(at)
        ),
        "date": datetime.date.fromisoformat,
        "pickle": lambda name: pickle.loads(archive.read(name)),
    }
    return makers[tag](*_decode(parts, archive))


def as_dict(record: Any) -> dict[str, Any]:
    """A dataclass's fields, one level deep."""
    return {field.name: getattr(record, field.name) for field in fields(record)}


def pack_notices(notices: Any) -> list[tuple[str, str]]:
    """Notices with their classes by name."""
    return [(category.__name__, message) for category, message in notices]


def unpack_notices(packed: list[tuple[str, str]]) -> tuple[Notice, ...]:
    """The inverse of `pack_notices`."""
    return tuple(Notice(getattr(exceptions, name), message) for name, message in packed)
