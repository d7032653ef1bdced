"""Values as JSON. Anything but a plain scalar or list becomes {tag: parts}.

Arrays are members of the archive. Objects of the user's own classes go into one pickle.
"""

import contextlib
import dataclasses
import datetime
import decimal
import fractions
import importlib
import io
import math
import pickle
import pkgutil
import re
import typing
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from types import UnionType
from typing import Any

import numpy as np
import pandas as pd

from .. import exceptions
from ..exceptions import InputError
from ..tools.labels import Combination

_OWN = "own.pickle"
#: Frequencies that pandas 2.2 renamed. A file may hold either spelling.
_RENAMED = {"A": "Y", "H": "h", "BH": "bh", "T": "min", "S": "s", "L": "ms", "U": "us", "N": "ns"}


class Encoder:
    """Writes values into one archive."""

    def __init__(self, archive: zipfile.ZipFile) -> None:
        self._archive = archive
        self._arrays: dict[int, tuple[str, Any]] = {}
        self._own: dict[int, tuple[int, Any]] = {}

    def all(self, content: Any) -> Any:
        """The JSON for a whole document."""
        document = self(content)
        if self._own:
            try:
                payload = pickle.dumps([value for _, value in self._own.values()])
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise InputError(
                    f"Cannot save a first stage or label of your own: {error}. Define its class at "
                    "the top level of a module."
                ) from error
            self._archive.writestr(_OWN, payload)
        return document

    def __call__(self, value: Any) -> Any:
        """The JSON for one value."""
        if isinstance(value, np.number | np.bool_ | np.str_) and value.dtype.kind != "m":
            value = value.item()
        if value is None or type(value) in (bool, int, float, str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        tag, *parts = self._container(value) or _scalar(value) or self._pickled(value)
        return {tag: self(parts)}

    def _pickled(self, value: Any) -> tuple[Any, ...]:
        return "own", self._own.setdefault(id(value), (len(self._own), value))[0]

    def _container(self, value: Any) -> tuple[Any, ...] | None:
        if isinstance(value, tuple):
            return "tuple", *value
        if isinstance(value, Combination):
            return "combination", *value.parts
        if isinstance(value, dict):
            return "dict", list(value), list(value.values())
        if isinstance(value, pd.Series):
            return "series", pd.Index(value.array, dtype=value.dtype), value.index, value.name
        if isinstance(value, pd.MultiIndex):
            return "levels", list(value.levels), [*map(np.array, value.codes)]
        if isinstance(value, pd.CategoricalIndex):
            return "categorical", value.codes, value.categories, value.ordered, value.name
        if isinstance(value, pd.Index):
            if isinstance(value.dtype, np.dtype) and value.dtype != object:
                return "index", value.to_numpy(), value.name
            masked = isinstance(value.array, pd.arrays.IntegerArray | pd.arrays.BooleanArray)
            zoned = isinstance(value, pd.DatetimeIndex)
            kind = str(value.dtype) if masked or value.dtype == object else None
            return "index", value.tolist(), value.name, kind, value.unit if zoned else None
        if isinstance(value, np.ndarray) and value.dtype == object:
            return "objects", value.tolist()
        if isinstance(value, np.ndarray):
            if id(value) not in self._arrays:
                name = f"{len(self._arrays) + 1}.npy"
                self._arrays[id(value)] = name, value
                with self._archive.open(_member(name, value), "w", force_zip64=True) as file:
                    np.save(file, value, allow_pickle=False)
            return "array", self._arrays[id(value)][0]
        return None


def _member(name: str, values: Any) -> str | zipfile.ZipInfo:
    """A long vector of floats is a covariance, which compression would slow and hardly shrink."""
    return zipfile.ZipInfo(name) if values.ndim == 1 and values.dtype == float else name


#: Types that their own text restores.
_BY_TEXT = {"decimal": decimal.Decimal, "fraction": fractions.Fraction, "uuid": uuid.UUID}


def _scalar(value: Any) -> tuple[Any, ...] | None:
    kind = type(value)
    if value is pd.NA or value is pd.NaT:
        return "missing", value is pd.NaT
    if kind is pd.Period:
        return "ordinal", value.ordinal, value.freqstr
    if kind in (pd.Timestamp, datetime.datetime):
        zone = getattr(value.tzinfo, "key", getattr(value.tzinfo, "zone", None))
        return "timestamp" if kind is pd.Timestamp else "datetime", value.isoformat(), zone
    if kind in (datetime.date, datetime.time):
        return kind.__name__, value.isoformat()
    if kind is datetime.timedelta:
        return "timedelta", value.days, value.seconds, value.microseconds
    if kind is pd.Timedelta:
        return "duration", value.to_timedelta64()
    if kind in (np.datetime64, np.timedelta64):
        return "numpy", int(value.astype(np.int64)), str(value.dtype)
    if kind is pd.Interval:
        return "interval", value.left, value.right, value.closed
    if kind is bytes:
        return "bytes", value.hex()
    return next(((tag, str(value)) for tag, made in _BY_TEXT.items() if kind is made), None)


def frequency(name: str) -> Any:
    """A period's frequency, as this pandas spells it."""
    modern = tuple(map(int, pd.__version__.split(".")[:2])) >= (2, 2)
    spelling = _RENAMED if modern else {new: old for old, new in _RENAMED.items()}
    return re.sub(r"^(\d*)([A-Za-z]+)", lambda m: m[1] + spelling.get(m[2], m[2]), name)


def _timestamp(at: str, zone: str | None) -> pd.Timestamp:
    return pd.Timestamp(at).tz_convert(zone) if zone else pd.Timestamp(at)


def _index(items: Any, name: Any, dtype: str | None = None, unit: str | None = None) -> pd.Index:
    if dtype and not re.fullmatch(r"object|boolean|U?Int\d+", dtype):
        raise ValueError(f"No index is saved as {dtype}.")
    index = pd.Index(items, name=name, dtype=dtype, tupleize_cols=False)
    return index.as_unit(unit) if unit and len(index) else index


def _numpy_time(ticks: int, dtype: str) -> Any:
    if np.dtype(dtype).kind not in "mM":
        raise ValueError(f"No scalar is saved as {dtype}.")
    return np.int64(ticks).astype(dtype)


def _array(content: bytes) -> Any:
    """NumPy allocates what the header asks for before it finds out that the data are short."""
    file, npy = io.BytesIO(content), np.lib.format
    short = npy.read_magic(file) == (1, 0)
    shape, _, dtype = (npy.read_array_header_1_0 if short else npy.read_array_header_2_0)(file)
    if math.prod(shape) * max(dtype.itemsize, 1) > len(content):
        raise ValueError("An array is shorter than its header says.")
    return np.load(io.BytesIO(content), allow_pickle=False)


_MAKERS: dict[str, Any] = _BY_TEXT | {
    # From text, Fraction would work out a power such as 1e999999999.
    "fraction": lambda text: fractions.Fraction(*map(int, text.split("/"))),
    "tuple": lambda *items: items,
    "combination": lambda *parts: Combination(parts),
    "dict": lambda keys, items: dict(zip(keys, items, strict=True)),
    "series": lambda items, index, name: pd.Series(items, index=index, name=name),
    "index": _index,
    "categorical": lambda codes, levels, ordered, name: pd.CategoricalIndex(
        pd.Categorical.from_codes(codes, levels, ordered), name=name
    ),
    "objects": lambda items: np.fromiter(items, dtype=object, count=len(items)),
    "missing": lambda is_time: pd.NaT if is_time else pd.NA,
    "levels": lambda levels, codes: pd.MultiIndex(
        levels, codes, names=[own.name for own in levels]
    ),
    "ordinal": lambda ordinal, freq: pd.Period(ordinal=ordinal, freq=frequency(freq)),
    "timestamp": _timestamp,
    "datetime": lambda *parts: _timestamp(*parts).to_pydatetime(),
    "date": datetime.date.fromisoformat,
    "time": datetime.time.fromisoformat,
    "timedelta": datetime.timedelta,
    "duration": pd.Timedelta,
    "numpy": _numpy_time,
    "interval": pd.Interval,
    "bytes": bytes.fromhex,
}


class _Unpickler(pickle.Unpickler):
    """A user's object may hold classes or functions of this package that have since moved."""

    def find_class(self, module: str, name: str) -> Any:
        package, _, rest = module.partition(".")
        if package != "factorimpute":
            return super().find_class(module, name)
        # Most moves keep the file's name, so those modules are searched first.
        root, stem = importlib.import_module(package), rest.rpartition(".")[2]
        modules = [info.name for info in pkgutil.walk_packages(root.__path__, f"{package}.")]
        for candidate in sorted(modules, key=lambda m: (m != module, stem not in m.split("."))):
            with contextlib.suppress(ImportError, AttributeError):
                return super().find_class(candidate, name)
        return super().find_class(module, name)


@dataclass(frozen=True)
class Unopened:
    """Stands for a first stage of the user's own that was not unpickled, and says why."""

    reason: str


class Decoder:
    """Reads values from one archive. `makers` turns each tag's parts into its value."""

    def __init__(self, archive: zipfile.ZipFile, allow_pickle: bool) -> None:
        self._allow_pickle, self._read = allow_pickle, archive.read
        self._pickles: dict[str, Any] = {}
        self.makers: dict[str, Any] = _MAKERS | {
            "array": cache(lambda name: _array(archive.read(name))),
            "own": lambda position: self.unpickle(_OWN)[position],
        }

    def all(self, content: Any) -> dict[str, Any]:
        """The values of a whole document. The saved answers open without its method's pickle."""
        values = {}
        for key, value in zip(*content["dict"], strict=True):
            try:
                values[key] = self(value)
            except InputError as error:
                if key != "method":
                    raise
                values[key] = Unopened(f"This needs the file's own first stage. {error}")
        return values

    def __call__(self, value: Any) -> Any:
        """The value that some JSON stands for."""
        if isinstance(value, list):
            return [self(item) for item in value]
        if not isinstance(value, dict):
            return value
        ((tag, parts),) = value.items()
        return self.makers[tag](*self(parts))

    def unpickle(self, name: str) -> Any:
        """What one member of the archive holds, if pickles are allowed."""
        if not self._allow_pickle:
            raise InputError(
                "The file holds a pickled first stage or label, and loading a pickle can run any "
                "code. If you trust the file, pass allow_pickle=True to load()."
            )
        if name not in self._pickles:
            try:
                self._pickles[name] = _Unpickler(io.BytesIO(self._read(name))).load()
            except (ImportError, AttributeError) as error:
                raise InputError(
                    f"The file needs a class of its author's own: {error}. Define or import it as "
                    "it was when the file was saved."
                ) from error
        return self._pickles[name]


@cache
def _fields(kind: Any) -> dict[str, Any] | None:
    """A record's fields with their types, or None for any other class."""
    if not getattr(kind, "__module__", "").startswith(f"{__name__.partition('.')[0]}."):
        return None  # A label of the user's own class stays as it is.
    if dataclasses.is_dataclass(kind):
        names = [field.name for field in dataclasses.fields(kind) if field.init]
    elif not (names := list(getattr(kind, "_fields", ()))):
        return None
    hints = typing.get_type_hints(kind)
    return {name: hints[name] for name in names}


def plain(value: Any) -> Any:
    """With every record in it as a dict, and every class of warning as its name."""
    kind: Any = type(value)
    if isinstance(value, type) and issubclass(value, Warning):
        return value.__name__
    if (names := _fields(kind)) is not None:
        return {name: plain(getattr(value, name)) for name in names}
    if isinstance(value, Mapping):
        return {key: plain(item) for key, item in value.items()}
    return kind(map(plain, value)) if kind in (list, tuple) else value


def rebuilt(kind: Any, value: Any) -> Any:
    """The inverse of `plain`, for a value of some type. A record's fields may come in order."""
    origin, arguments = typing.get_origin(kind), typing.get_args(kind)
    if value is None:
        return None
    if origin in (UnionType, typing.Union):
        return rebuilt(arguments[0], value)
    if origin is type:
        return getattr(exceptions, value, exceptions.FactorImputeWarning)
    if origin is Mapping:
        return {key: rebuilt(arguments[1], item) for key, item in value.items()}
    if origin is list or arguments[1:] == (...,):
        return type(value)(rebuilt(arguments[0], item) for item in value)
    if origin or (fields := _fields(kind)) is None:
        return value
    given = value if isinstance(value, dict) else dict(zip(fields, value, strict=False))
    if unknown := given.keys() - fields.keys():
        raise exceptions.InputError(
            f"The file holds {min(map(str, unknown))!r}, which this release of factorimpute does "
            "not know. It is damaged, or else upgrade to read it."
        )
    return kind(**{name: rebuilt(fields[name], item) for name, item in given.items()})
