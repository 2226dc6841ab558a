"""Reading label draws from arrays and traces, without copying them."""

from collections.abc import Iterator
from functools import cached_property, reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from pymc_microcluster._numba._jit import kernel
from pymc_microcluster.samplers.rules import _quotas
from pymc_microcluster.samplers.rules._links import RECORDED_AS

if TYPE_CHECKING:
    from pymc_microcluster.decision._settled import SettledLabels

#: Draws are converted for the kernels this many labels at a time.
CHUNK = 1 << 20
#: A model records its rules in ``constant_data``, under the labels' name and one of these endings.
_BOUNDS = (
    "min_size",
    "max_size",
    "allowed",
    "min_load",
    "max_load",
    "min_in_strata",
    "max_in_strata",
)
_RULES = ("keep_apart", "must_agree", "largest")


class Draws:
    """Label draws of any integer type, which kernels read in chunks of codes.

    A label's code lies in ``0..width-1``, is the same in every draw, and rises with the label.

    Attributes
    ----------
    values
        ``(chain, draw, item)``, as the user gave them.
    settled
        The same object, if it is a :class:`SettledLabels` and no array.
    model_bounds
        What a size-constrained model left in its trace for each cluster, under ``min_size``,
        ``max_size``, ``allowed`` and, if it weighs its items, ``min_load`` and ``max_load``.
        With strata, ``min_in_strata`` and ``max_in_strata`` have a row for each.
    model_weights, model_strata
        That model's ``item_weights`` and the codes of its ``strata``, or None.
    model_links
        What each ``KnownLinks`` left in the trace, as written by ``Links.as_table``.
    model_quotas
        Those of every ``Quotas`` in the model, or None.
    model_rules
        What ``deduplicate`` left in the trace: the codes ``keep_apart`` and ``must_agree``, among
        which -1 is missing, and the ``largest`` size.
    """

    def __init__(
        self, values: "np.ndarray | SettledLabels", recorded: dict[str, np.ndarray] | None = None
    ) -> None:
        self.values, recorded = values, recorded or {}
        self.model_bounds = {key: recorded[key] for key in _BOUNDS if key in recorded}
        self.model_weights = recorded.get("item_weights") if "min_load" in recorded else None
        self.model_strata = recorded.get("strata") if "min_in_strata" in recorded else None
        self.model_links = [table for key, table in recorded.items() if key.startswith(RECORDED_AS)]
        quotas = [
            _quotas.from_table(table, values.shape[-1], repr(key.removeprefix(_quotas.RECORDED_AS)))
            for key, table in recorded.items()
            if key.startswith(_quotas.RECORDED_AS)
        ]
        self.model_quotas = reduce(_quotas.LevelQuotas.join, quotas) if quotas else None
        self.model_rules = {key: recorded[key] for key in _RULES if key in recorded}
        self.n_chains, self.length, self.n_items = values.shape
        self.count = self.n_chains * self.length
        if isinstance(values, np.ndarray):
            self.settled, self.lowest, self.highest = None, int(values.min()), int(values.max())
        else:
            self.settled, self.lowest, self.highest = values, 0, self.n_items - 1
        self._is_range = self.highest - self.lowest <= max(2 * self.n_items, 1024)
        if self._is_range:
            self.label_of_code = np.arange(self.highest - self.lowest + 1) + self.lowest
        else:
            parts = [np.unique(part) for part in _parts(values)]
            self.label_of_code = np.unique(np.concatenate(parts)).astype(np.int64)
        self.width = len(self.label_of_code)

    def chunks(self) -> Iterator[tuple[slice, np.ndarray]]:
        """Yield all draws, chain after chain, as their positions and their int32 codes."""
        first = 0
        for part in _parts(self.values):
            yield slice(first, first + len(part)), self._encode(part)
            first += len(part)

    def codes(self, position: int) -> np.ndarray:
        """Return the codes of one draw."""
        return self._encode(self.values[divmod(position, self.length)])

    @cached_property
    def labels(self) -> np.ndarray:
        """The labels that occur, in rising order."""
        seen = np.zeros(self.width, dtype=bool)
        for _, rows in self.chunks():
            seen[rows.ravel()] = True
            if seen.all():
                break
        return self.label_of_code[seen]

    def label_shares(self, owners: np.ndarray, n_owners: int, names: np.ndarray) -> np.ndarray:
        """Return how many of each owner's items carry each of ``names``, in an average draw."""
        counts = np.zeros((n_owners, len(names)))
        columns = positions_in(names, self.label_of_code)
        for _, rows in self.chunks():
            _count_labels(rows, owners, columns, counts)
        counts /= self.count
        return counts

    def agreement(self, labels: np.ndarray) -> np.ndarray:
        """Return for each item the share of draws in which it has its label in ``labels``."""
        codes = positions_in(self.label_of_code, labels)
        counts = np.zeros(self.n_items)
        for _, rows in self.chunks():
            counts += (rows == codes).sum(axis=0)
        return counts / self.count

    def _encode(self, part: np.ndarray) -> np.ndarray:
        if not self._is_range:
            return np.searchsorted(self.label_of_code, part.astype(np.int64)).astype(np.int32, "C")
        codes = np.empty(part.shape, dtype=np.int32)
        wide = np.int32 if max(-self.lowest, self.highest) < 2**31 else np.int64
        return np.subtract(part, self.lowest, out=codes, dtype=wide, casting="unsafe")


def read_draws(samples: Any, var_name: str | None = None) -> Draws:
    """Check ``samples``: an array of labels, an xarray object, a trace or a workflow's result."""
    recorded = {}
    group = posterior_of(samples)
    if group is not None:
        var_name = label_variable(group, var_name)
        constants: Any = getattr(getattr(samples, "idata", samples), "constant_data", None)
        for name in map(str, getattr(constants, "data_vars", ())):
            if name.startswith(f"{var_name}_"):
                recorded[name.removeprefix(f"{var_name}_")] = np.asarray(constants[name])
        samples = group[var_name]
    elif var_name is not None and var_name != getattr(samples, "name", None):
        raise ValueError(f"var_name is {var_name!r}, but samples is an array. Leave var_name out.")
    if hasattr(samples, "dims"):
        from pymc_microcluster.decision._settled import settled_labels

        if settled := settled_labels(samples):
            return Draws(settled, recorded)
        leading = [dim for dim in ("chain", "draw", "sample") if dim in samples.dims]
        samples = samples.transpose(*leading, ...)
    values = _as_array("samples", samples)
    if values.size == 0:
        raise ValueError(f"samples holds no draws or no items: its shape is {values.shape}.")
    if values.ndim not in (2, 3):
        raise ValueError(
            f"samples must have the shape (draw, item) or (chain, draw, item), not {values.shape}."
            + (" For a single draw, pass [labels]." if values.ndim == 1 else "")
        )
    values = values if values.ndim == 3 else values[None]
    _check_whole("samples", values)
    return Draws(values, recorded)


def posterior_of(samples: Any) -> Any:
    """Return the group of variables that ``samples`` holds, or None if it is one array."""
    if hasattr(samples, "shape"):
        return None
    trace = getattr(samples, "idata", samples)
    for group in (getattr(trace, "posterior", None), getattr(trace, "prior", None), trace):
        if hasattr(group, "data_vars"):
            return group
    return None


def label_variable(group: Any, var_name: str | None) -> str:
    """Return the name of the labels: ``var_name``, or else the one vector of integers."""
    names = list(group.data_vars)
    if var_name is not None:
        if not isinstance(var_name, str) or var_name not in names:
            raise ValueError(f"var_name is {var_name!r}, but the variables are {names}.")
        if _item_dims(group[var_name]) != 1:
            raise ValueError(
                f"var_name is {var_name!r}, which has the dimensions {group[var_name].dims}. "
                "Name a variable with one label for each item."
            )
        return var_name
    found = [n for n in names if group[n].dtype.kind in "iu" and _item_dims(group[n]) == 1]
    if len(found) != 1:
        cause = f"{found} could each be" if found else f"None of {names} looks like"
        raise ValueError(f"{cause} the vector of integer labels. Say which one with var_name.")
    return str(found[0])


def read_labels(name: str, labels: Any, n_items: int | None = None) -> np.ndarray:
    """Check one label for each item: whole numbers, which come back as int64, or strings."""
    if not hasattr(labels, "shape"):
        labels = getattr(labels, "labels", labels)
    values = _as_array(name, labels)
    if values.ndim != 1 or values.size == 0 or n_items not in (None, len(values)):
        items = "item" if n_items is None else f"of the {n_items} items"
        raise ValueError(f"{name} needs one label for each {items}, but has shape {values.shape}.")
    if values.dtype.kind == "O" and all(isinstance(value, str) for value in values):
        return values.astype(str)
    if values.dtype.kind in "SU":
        return values
    _check_whole(name, values[None, None])
    return values.astype(np.int64)


def positions_in(names: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Return where each label stands in the rising ``names``, or -1."""
    where = np.minimum(np.searchsorted(names, labels), len(names) - 1)
    return np.where(names[where] == labels, where, -1)


def _item_dims(variable: Any) -> int:
    return len(set(variable.dims) - {"chain", "draw", "sample"})


def _parts(values: "np.ndarray | SettledLabels") -> Iterator[np.ndarray]:
    n_chains, length, n_items = values.shape
    rows = max(1, CHUNK // n_items)
    for chain in range(n_chains):
        for first in range(0, length, rows):
            yield values[chain, first : first + rows]


def _as_array(name: str, value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Every item needs a label.")
    try:
        array = np.asarray(value)
    except ValueError:
        raise ValueError(f"{name} has rows of different lengths.") from None
    if array.dtype.kind == "O" and all(isinstance(v, int | float | np.number) for v in array.flat):
        return np.array(array.tolist())
    return array


def _check_whole(name: str, values: np.ndarray) -> None:
    if values.dtype.kind not in "biuf":
        raise ValueError(
            f"{name} must hold integer labels, none of them missing, but its type is "
            f"{values.dtype}. Recode them, for example with pandas.factorize."
        )
    if values.dtype.kind == "f":
        for part in _parts(values):
            wrong = ~np.isfinite(part) | (part != np.floor(part))
            if wrong.any():
                kind = "fractional" if np.isfinite(part[wrong][0]) else "NaN or infinite"
                raise ValueError(
                    f"{name} has {kind} labels, such as {part[wrong][0]}. "
                    "Every item needs an integer label."
                )
    if values.dtype.kind in "uf" and max(int(values.max()), -int(values.min())) >= 2**63:
        raise ValueError(f"{name} has labels beyond 2**63. Recode them with pandas.factorize.")


@kernel
def _count_labels(
    rows: np.ndarray, owners: np.ndarray, columns: np.ndarray, counts: np.ndarray
) -> None:
    for draw in range(rows.shape[0]):
        for item in range(rows.shape[1]):
            column = columns[rows[draw, item]]
            if column >= 0:
                counts[owners[item], column] += 1.0
