"""Importing a vendor's package, which is an extra."""

import importlib
from types import ModuleType


def imported(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise ModuleNotFoundError(
            f'this export needs {error.name}: in the clone, run pip install ".[{extra}]"'
        ) from None
