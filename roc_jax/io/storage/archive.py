"""The container of results and checkpoints: a ZIP file of one JSON document and NumPy arrays."""

import contextlib
import io
import json
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from ...problem.size import check_memory
from ..files import PathLike, write_atomically

_DOCUMENT = "roc-jax.json"


def write_archive(
    path: PathLike,
    kind: str,
    version: int,
    document: dict[str, Any],
    arrays: dict[str, np.ndarray],
    overwrite: bool,
) -> None:
    buffer = io.BytesIO()
    method = zipfile.ZIP_STORED if kind == "checkpoint" else zipfile.ZIP_DEFLATED
    with zipfile.ZipFile(buffer, "w", method) as archive:
        head = {"format": f"roc-jax {kind}", "version": version, "arrays": len(arrays)}
        archive.writestr(_DOCUMENT, json.dumps(head | document, indent=1, allow_nan=False))
        for name, array in arrays.items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, np.asarray(array), allow_pickle=False)
    write_atomically(path, buffer.getvalue(), overwrite)


@contextlib.contextmanager
def blaming(path: PathLike, kind: str) -> Iterator[None]:
    """Turn whatever a faulty file causes into one clear error."""
    faults = (zipfile.BadZipFile, zlib.error, EOFError, RuntimeError, OverflowError, OSError)
    try:
        yield
    except (*faults, ValueError, TypeError, LookupError, AttributeError, MemoryError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else error
        raise ValueError(f"{path} is damaged, or is not a roc-jax {kind}: {cause}") from None


def read_archive(
    path: PathLike, kind: str, newest: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    with open(path, "rb") as file:
        with blaming(path, kind):
            archive = zipfile.ZipFile(file)
        size = sum(member.file_size for member in archive.infolist())
        check_memory(3.0 * size, f"reading {path}", "The file may be damaged.")
        with blaming(path, kind):
            document = json.loads(archive.read(_DOCUMENT))
            if document["format"] != f"roc-jax {kind}":
                raise ValueError(f"it is a {document['format']}")
            if not isinstance(version := document["version"], int) or version < 1:
                raise ValueError(f"its version is {version!r}")
        if version > newest:
            raise ValueError(
                f"{path} has format version {version}, but this roc-jax reads up to {newest}: "
                "it was written by a newer release, so upgrade roc-jax"
            )
        with blaming(path, kind):
            arrays = {
                name[:-4]: np.lib.format.read_array(
                    io.BytesIO(archive.read(name)), allow_pickle=False
                )
                for name in archive.namelist()
                if name.endswith(".npy")
            }
            if len(arrays) != document["arrays"]:
                raise ValueError("some of its arrays are missing")
    return document, arrays
