"""The file format of saved results: a zip of one JSON document and NumPy arrays, with no pickle.

`docs/saved-format.md` specifies it.
"""

import json
import math
import os
import uuid
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from jaxlik.errors import DataError

FORMAT = 6
_DOCUMENT = "jaxlik.json"


def write(path: str | os.PathLike[str], kind: str, content: Any, compress: bool = True) -> None:
    """Write dicts, lists, text, numbers and arrays. The file appears whole or not at all."""
    path = Path(path)
    arrays: list[np.ndarray] = []
    document = {"format": FORMAT, "kind": kind, "content": _encode(content, arrays)}
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}.part")
    method = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save to {path}: the folder {path.parent} does not exist.")
    try:
        with open(draft, "wb") as file:
            with zipfile.ZipFile(file, "w", method, compresslevel=1) as archive:
                archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
                for index, array in enumerate(arrays):
                    with archive.open(f"arrays/{index}.npy", "w", force_zip64=True) as member:
                        np.lib.format.write_array(member, array, allow_pickle=False)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def read(path: str | os.PathLike[str]) -> tuple[str, Any]:
    """The kind and the content of a file that `write` made."""
    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                document = json.loads(archive.read(_DOCUMENT))
                version = int(document["format"])
                if version <= FORMAT:
                    return str(document["kind"]), _decode(document["content"], archive)
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            LookupError,
            ValueError,
            TypeError,
            OSError,
            RuntimeError,
        ) as error:
            raise damaged(path, error) from None
    raise DataError(
        f"{path} has format {version}, which is newer than this jaxlik reads ({FORMAT}). "
        "Upgrade jaxlik to open it."
    )


def damaged(path: str | os.PathLike[str], error: Exception) -> DataError:
    """The error to raise for a file that cannot be read."""
    return DataError(
        f"{path} is damaged, or was not saved by jaxlik ({type(error).__name__}: {error})."
    )


def _encode(value: Any, arrays: list[np.ndarray]) -> Any:
    if isinstance(value, np.ndarray):
        arrays.append(value)
        return {"array": len(arrays) - 1}
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, dict):
        return {"dict": [[_encode(k, arrays), _encode(v, arrays)] for k, v in value.items()]}
    if isinstance(value, list | tuple):
        return [_encode(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"float": str(value)}
    return value


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    if "array" in value:
        with archive.open(f"arrays/{int(value['array'])}.npy") as member:
            array = np.lib.format.read_array(member, allow_pickle=False)
            if member.read():  # Reading to the end is what makes zipfile check the CRC.
                raise ValueError("an array is longer than its header says")
            return array
    if "float" in value:
        return float(value["float"])
    return {_decode(k, archive): _decode(v, archive) for k, v in value["dict"]}
