"""What is too large to repeat in every store is kept once, under its digest."""

import base64
from typing import TYPE_CHECKING, Any

import numpy as np

from doaflow.storage.archive.journal import Journal, Place, digest
from doaflow.storage.archive.store import SHARED, Shared

if TYPE_CHECKING:
    import xarray as xr

LARGEST_REPEATED = 20_000  # bytes


def keep_table(tables: Journal, name: str, table: Any) -> None:
    if not any(records := tables.history(name)):  # a lost one leaves an empty record
        tables.claim(Place(name, len(records)), {"table": table})


def read_table(tables: Journal, name: str) -> Any | None:
    return next((record["table"] for record in tables.history(name) if record), None)


def without_shared(tables: Journal, dataset: "xr.Dataset", names: list[str]) -> "xr.Dataset":
    """If these variables are large, put them in a table. `Store.read_dataset` brings them back."""
    variables = {name: dataset.variables[name] for name in names}
    if sum(variable.nbytes for variable in variables.values()) <= LARGEST_REPEATED:
        return dataset
    table = {
        name: {
            "dims": variable.dims,
            "shape": variable.shape,
            "dtype": variable.dtype.str,
            "base64": base64.b64encode(variable.values.tobytes()).decode(),
        }
        for name, variable in variables.items()
    }
    keep_table(tables, key := digest(table), table)
    return dataset.drop_vars(names).assign_attrs({SHARED: key})


def read_shared(tables: Journal, name: str) -> Shared | None:
    def values(each: dict[str, Any]) -> np.ndarray:
        return np.frombuffer(base64.b64decode(each["base64"]), each["dtype"]).reshape(each["shape"])

    table = read_table(tables, name)
    return table and {name: (each["dims"], values(each)) for name, each in table.items()}
