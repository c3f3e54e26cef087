"""posterior.nc, read without PyMC or ArviZ."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import xarray as xr

from vaxplan.arrays import Array
from vaxplan.errors import InputError
from vaxplan.files import FORMAT


def open_tree(path: Path) -> xr.DataTree:
    try:
        with xr.open_datatree(path, engine="h5netcdf") as tree:
            tree.load()
    except (OSError, ValueError):
        raise InputError(f"{path}: missing or damaged. Run vaxplan calibrate.") from None
    if tree.attrs.get("format", FORMAT) > FORMAT:
        raise InputError(f"{path}: written by a later vaxplan. Upgrade to open it.")
    return tree


def elements(group: Any) -> dict[str, Array]:
    """Each scalar quantity as [chain, draw]; a vector's elements are named as in "contact_steps[3]"."""
    found: dict[str, Array] = {}
    for name, variable in group.data_vars.items():
        table = variable.values
        found |= (
            {str(name): table}
            if table.ndim == 2
            else {f"{name}[{k}]": table[:, :, k] for k in range(table.shape[2])}
        )
    return found


def draws(tree: xr.DataTree) -> dict[str, Array]:
    """The posterior, with its chains laid end to end."""
    return {name: chains.ravel() for name, chains in elements(tree["posterior"]).items()}
