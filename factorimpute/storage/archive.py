"""The file format: a zip archive of one JSON document and NumPy arrays.

It names no class of this package, so saved results do not depend on how the code is arranged.
"""

import io
import json
import os
import shutil
import uuid
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from .._version import __version__
from ..exceptions import InputError
from ..tools.checks import flag
from .codec import Decoder, Encoder

FORMAT_VERSION = 5
_DOCUMENT = "results.json"
Built = TypeVar("Built")


def write(target: Any, kind: str, content: dict[str, Any]) -> None:
    """Write to a path or a binary file. A path keeps its old file unless all of it is written."""
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        header = {"format": FORMAT_VERSION, "written_by": __version__, "kind": kind}
        archive.writestr(_DOCUMENT, json.dumps(header | {"content": Encoder(archive).all(content)}))
    if not isinstance(target, str | os.PathLike):
        target.write(buffer.getbuffer())
        return
    path = Path(target).resolve()  # A link keeps pointing at the new file.
    if path.exists() and not path.is_file():
        path.write_bytes(buffer.getbuffer())
        return
    temporary = path.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with temporary.open("xb") as file:
            file.write(buffer.getbuffer())
            file.flush()
            os.fsync(file.fileno())
        if path.exists():
            shutil.copymode(path, temporary)
        temporary.replace(path)
    except OSError as error:
        error.filename = os.fspath(target)
        raise
    finally:
        temporary.unlink(missing_ok=True)


def read(source: Any, kind: str, allow_pickle: bool, build: Callable[[Any, int], Built]) -> Built:
    """Read what `write` wrote, and pass it to `build` with the format's version."""
    flag("allow_pickle", allow_pickle)
    if isinstance(source, str | os.PathLike):
        file = io.BytesIO(Path(source).read_bytes())
    elif not hasattr(source, "seekable"):
        raise InputError(f"load takes a path or a binary file, not {type(source).__name__}.")
    else:
        file = source if source.seekable() else io.BytesIO(source.read())
    try:
        with zipfile.ZipFile(file) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT_VERSION:
                raise InputError(
                    f"The file has format {document['format']}, from factorimpute "
                    f"{document['written_by']}. This is {__version__}: upgrade to read it."
                )
            if document["kind"] != kind:
                raise InputError(f"The file holds {document['kind']}: use {document['kind']}.load.")
            return build(Decoder(archive, allow_pickle)(document["content"]), document["format"])
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage shows as almost any error of zipfile, zlib or NumPy.
        raise InputError(f"{source} is damaged, or is not a file written by save().") from error
