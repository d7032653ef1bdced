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

FORMAT_VERSION = 6
_DOCUMENT = "results.json"
#: The first bytes of every zip.
_START = b"PK\x03\x04"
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


def read(
    source: Any,
    kind: str,
    allow_pickle: bool,
    build: Callable[[dict[str, Any]], Built],
    migrate: Callable[[dict[str, Any], Decoder], Built],
) -> Built:
    """Pass what `write` wrote to `build`, or an older format's document to `migrate`."""
    flag("allow_pickle", allow_pickle)
    is_path = isinstance(source, str | os.PathLike)
    if not (is_path or hasattr(source, "seekable")):
        raise InputError(f"load takes a path or a binary file, not {type(source).__name__}.")
    stream = io.BytesIO(Path(source).read_bytes()) if is_path else source
    try:
        with zipfile.ZipFile(io.BytesIO(_next_archive(stream))) as archive:
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] > FORMAT_VERSION:
                raise InputError(
                    f"The file has format {document['format']}, from factorimpute "
                    f"{document['written_by']}. This is {__version__}: upgrade to read it."
                )
            if document["kind"] != kind:
                raise InputError(f"The file holds {document['kind']}: use {document['kind']}.load.")
            decoder = Decoder(archive, allow_pickle)
            if document["format"] < FORMAT_VERSION:
                return migrate(document, decoder)
            return build(decoder.all(document["content"]))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # Damage shows as almost any error of zipfile, zlib or NumPy.
        raise InputError(f"{source} is damaged, or is not a file written by save().") from error


def _next_archive(stream: Any) -> bytes:
    """The first archive from where a stream stands. The stream is left at that archive's end.

    If none starts there, as just after `write`, it is the stream's only archive.
    """
    content = stream.read()
    if not content.startswith(_START) and stream.seekable():
        stream.seek(0)
        if _last_start(content := stream.read()):
            raise InputError(
                "The stream holds several saved results, and none starts where it stands. Call "
                "seek(0), and then load them in turn."
            )
    end = len(content)
    while start := _last_start(content[:end]):
        end = start
    if stream.seekable():
        stream.seek(end - len(content), os.SEEK_CUR)
    return content[:end]


def _last_start(content: bytes) -> int:
    """Where the last archive starts, which is the one that zipfile finds. 0 if it is the first."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        start = min(member.header_offset for member in archive.infolist())
    if not 0 <= start < len(content):
        raise ValueError("A member lies outside the file.")
    return start if _START in content[:start] else 0
