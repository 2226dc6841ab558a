"""Finding from a trace alone which axes of its variables run over clusters.

Lengths do not always tell: a square matrix may have clusters on one axis or on both, and under a
prior with ``n`` labels the items are as many as the labels. Then the draws decide, since only the
right reading undoes the switching, or else the observed data. If neither does, the usual reading is
taken with a warning, unless something in the trace speaks against it. Then the user has to decide,
or to give the model: see ``_model_axes``.
"""

import itertools
import warnings
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from pymc_microcluster.decision._draws import Draws
from pymc_microcluster.diagnostics._own_variables import numbered_variables, own_variables
from pymc_microcluster.diagnostics._permuting import (
    LABELS,
    Axes,
    by_draw,
    permuted,
    sample_dims,
    subsets,
    take,
)

_WAY_OUT = "Pass model=, so that relabel can check its result against the logp"

#: The draws support a reading if it leaves less than this share of every rival's variance.
_CLEAR = 0.5


class ClusterAxes:
    """What ``relabel``'s ``parameters`` and ``dim`` say about the variables of ``group``.

    ``count`` is the number of labels, or None if only the labels themselves tell. ``n_labels`` is
    that number according to the model, if there is one.
    """

    def __init__(
        self,
        group: Any,
        var_name: str,
        draws: Draws,
        parameters: Any,
        dim: str | None,
        n_labels: int | None,
    ) -> None:
        self._group, self._dim, self._n_items = group, dim, draws.n_items
        self._name, self._n_labels = var_name, n_labels
        self._item_dim = _own_axes(group[var_name])[0][0]
        self._listed = parameters is not None
        others = [name for name in group.data_vars if name != var_name]
        # PyMC's name for missing cells, which may happen to be as many as the clusters.
        chosen = [name for name in others if not name.endswith("_unobserved")]
        if parameters is not None:
            chosen = [parameters] if isinstance(parameters, str) else list(parameters)
        if not set(chosen) <= set(others):
            raise ValueError(f"parameters is {parameters!r}, but the other variables are {others}.")
        self._shapes = {name: _own_axes(group[name]) for name in chosen}
        self._given: dict[str, Axes] = {}
        if isinstance(parameters, Mapping):
            self._given = {name: self._read_axes(name, parameters[name]) for name in chosen}
        self.count = self._count(draws)
        self._fits = {name: self._fitting(name) for name in chosen}
        if self._listed and (unfit := [name for name in chosen if not self._fits[name]]):
            raise ValueError(
                f"parameters names {unfit}, with no dimension that the labels can index."
            )

    def demanded(self) -> dict[str, list[Axes]]:
        """Return the readings of each variable that the arguments say is to be permuted."""
        told = self._listed or self._dim is not None
        return {n: self._readings(n, fits)[0] for n, fits in self._fits.items() if told and fits}

    def settle(
        self, permutations: np.ndarray, occupied: np.ndarray, trace: Any, skipped: Iterable[str]
    ) -> dict[str, Axes]:
        """Return each variable's axes to permute; ``occupied`` are the reference's labels.

        ``skipped`` are the variables that a model has settled.
        """
        sources, settled = np.argsort(permutations, axis=1), {}
        rest = [n for n in self._group.data_vars if n != self._name and n not in skipped]
        labels = [name for name in rest if self._may_be_labels(name, trace)]
        for name, fits in self._fits.items():
            if not fits or name not in rest or name in labels:
                continue
            readings, default = self._readings(name, fits)
            found: Axes | None = readings[0]
            if len(readings) > 1:
                found = _supported(by_draw(self._group[name]), readings, sources, occupied)
            if found is None:
                found = default or self._by_data(name, trace)
            if found:
                settled[name] = found
        rest = [name for name in rest if name not in settled and name not in labels]
        if rest and not self._listed:
            self._check_own_variables(rest, sources[:, occupied], trace, bool(settled))
        self._check_slopes(rest, settled, trace)
        if not (labels and settled):
            return settled

        def switches(name: str, readings: list[Axes]) -> bool:
            return bool(_supported(by_draw(self._group[name]), readings, sources, occupied))

        # Another vector of labels may have parameters of its own among those that are left alone.
        spare = [n for n in rest if self._single_axes(n)]
        indexed, switch = [*settled], all(switches(n, [axes]) for n, axes in settled.items())
        for name in labels:
            values = by_draw(self._group[name])
            before, after = map(_disagreement, (values, permuted(values, LABELS, permutations)))
            if switch and before < _CLEAR * after:
                continue  # It would have switched with these parameters if it indexed them.
            follows = after < _CLEAR * before
            if not spare and (follows or _has_bounds(trace, name)):
                # Permuting all labels with all parameters is right, whichever indexes which.
                settled[name] = LABELS
                continue
            if (best := self._best_fit(values[-1], [*indexed, *spare], trace)) in spare:
                continue
            if spare:
                likely = follows and not any(switches(n, self._single_axes(n)) for n in spare)
            else:
                likely = self._has_own_data(values.shape[1], trace)
            doubt = (
                f"{name} may hold labels too, and the draws do not show whether it indexes "
                f"{indexed}. {_WAY_OUT}, or drop {name} from the trace."
            )
            if best or likely:
                raise ValueError(doubt)
            warnings.warn(f"{name} was left as it is. {doubt}", stacklevel=3)
        return settled

    def _single_axes(self, name: str) -> list[Axes]:
        shape = _own_axes(self._group[name])
        return [(axis,) for axis, (_, size) in enumerate(shape) if size == self.count]

    def _has_own_data(self, length: int, trace: Any) -> bool:
        """Whether the data have an axis left for a further vector of ``length`` labels."""
        if not (tables := _tables(trace)):
            return self.count != 2  # Zeros and ones are as likely to be indicators.
        return sum(table.shape.count(length) for table in tables) > (length == self._n_items)

    def _best_fit(self, labels: np.ndarray, names: list[str], trace: Any) -> str | None:
        """Return the variable that fits some data best when ``labels`` index it, if any fits."""
        errors = []
        for name, table in itertools.product(names, _tables(trace)):
            last = by_draw(self._group[name])[-1]
            fitted = last[labels] if len(last) == self.count else last[:0]
            if fitted.shape == table.shape and _misfit(fitted, table) < _CLEAR:
                errors.append((np.nanmean((fitted - table) ** 2), name))
        return min(errors)[1] if errors else None

    def _may_be_labels(self, name: str, trace: Any) -> bool:
        variable = self._group[name]
        if self.count is None or variable.dtype.kind not in "iu" or not _own_axes(variable):
            return False
        if self._fits.get(name) and (self._listed or self.count != self._n_items):
            return False
        # Zeros and ones beside more than two clusters are taken for indicators.
        lowest_top = 0 if _has_bounds(trace, name) else min(2, self.count - 1)
        return bool(variable.min() >= 0 and lowest_top <= variable.max() < self.count)

    def _check_own_variables(
        self, names: list[str], sources: np.ndarray, trace: Any, has_vectors: bool
    ) -> None:
        variables = {name: by_draw(self._group[name]) for name in names}
        shown = own_variables(variables, self._last_labels(), sources, _tables(trace))
        if own := shown or numbered_variables(variables, sources.shape[1]):
            doubt = (
                f"Each of {own} seems to belong to one cluster, and relabel cannot permute "
                f"separate variables. Make them one vector. Is that not so? {_WAY_OUT}, or "
                "list the per-cluster variables in parameters."
            )
            # Beside vectors over the clusters, beta0 and beta1 are likelier to be coefficients.
            if shown or not has_vectors:
                raise ValueError(doubt)
            warnings.warn(doubt, stacklevel=4)

    def _check_slopes(self, left: list[str], settled: dict[str, Axes], trace: Any) -> None:
        """Raise if the variables behind a random ``logit_p`` would stay in the old order."""
        read = [n for n in [*left, *settled] if f"{self._name}_reads_{n}" in _constants(trace)]
        stale = [name for name in read if name in left]
        # A scalar beside permuted slopes is their scale.
        if stale and (stale == read or any(_own_axes(self._group[name]) for name in stale)):
            raise ValueError(
                f"The logit_p of {self._name} reads {stale}, which would no longer match the "
                f"labels. {_WAY_OUT}, or give the slopes an axis over all the clusters."
            )

    def _last_labels(self) -> np.ndarray:
        return by_draw(self._group[self._name])[-1].astype(np.int64)

    def _read_axes(self, name: str, given: Any) -> Axes:
        dims = [dim for dim, _ in self._shapes[name]]
        entries = given if isinstance(given, list | tuple) else [given]
        axes = [dims.index(entry) if entry in dims else entry for entry in entries]
        if not axes or any(axis not in range(len(dims)) for axis in axes):
            raise ValueError(
                f"parameters gives {name} the axes {given!r}, but after chain and draw it has the "
                f"dimensions {dims}. Give their names, or their positions from 0."
            )
        return tuple(sorted(set(map(int, axes))))

    def _count(self, draws: Draws) -> int | None:
        if self._dim is not None:
            sizes = self._group.sizes
            if self._dim not in sizes or self._dim in sample_dims(self._group):
                raise ValueError(f"dim is {self._dim!r}, but the dimensions are {list(sizes)}.")
            return sizes[self._dim]
        if "min_size" in draws.model_bounds:
            return len(draws.model_bounds["min_size"])
        for name, axes in self._given.items():
            return self._shapes[name][axes[0]][1]
        lengths = [size for shape in self._shapes.values() for _, size in shape]
        if self._n_labels in lengths:
            return self._n_labels
        count = min((size for size in lengths if size > draws.highest), default=None)
        if count is not None and count > draws.highest + 1 and not self._listed:
            if self._n_labels is not None:
                return None
            raise ValueError(
                f"The labels reach {draws.highest}, and no variable has {draws.highest + 1} "
                "entries. Name the per-cluster variables with parameters or dim, or pass "
                "parameters=[]."
            )
        return count

    def _fitting(self, name: str) -> Axes:
        """Return the axes that are long enough to run over clusters."""
        shape = self._shapes[name]
        fits = tuple(axis for axis, (_, size) in enumerate(shape) if size == self.count)
        if name in self._given:
            return self._given[name] if set(self._given[name]) <= set(fits) else ()
        return fits if self._dim is None or self._dim in dict(shape) else ()

    def _readings(self, name: str, fits: Axes) -> tuple[list[Axes], Axes | None]:
        """Return the sets of axes that may run over clusters, and the one to take in doubt."""
        if name in self._given:
            return [fits], None
        dims = [dim for dim, _ in self._shapes[name]]
        readings = subsets(fits)
        if self._dim is not None or self._listed:
            first = fits[0] if self._dim is None else dims.index(self._dim)
            alike = tuple(axis for axis in fits if self._same_names(dims[axis], dims[first]))
            if self._dim is not None:
                return [axes for axes in readings if first in axes], alike
            # Another axis is set apart by names of its own, or by a variable that is not listed.
            rest = set(self._group.data_vars) - set(self._shapes)
            apart = {dim for other in rest for dim in self._group[other].dims}
            told = all(self._has_names(dims[axis]) or dims[axis] in apart for axis in fits[1:])
            return readings, alike if told else None
        if self.count == self._n_items or len(self._named_dims()) > 1:
            return [(), *readings], None
        return readings, None

    def _named_dims(self) -> set[str]:
        """Return the dimensions that fit and that the user has named."""
        return {
            self._shapes[name][axis][0]
            for name, axes in self._fits.items()
            for axis in axes
            if not self._shapes[name][axis][0].startswith(f"{name}_dim_")  # PyMC's default.
        }

    def _same_names(self, first: str, second: str) -> bool:
        """Whether two dimensions are one, or have the same coordinates other than 0, 1, ..."""
        a, b = (self._group[dim].to_numpy().tolist() for dim in (first, second))
        return first == second or (a == b and self._has_names(first))

    def _has_names(self, dim: str) -> bool:
        return self._group[dim].to_numpy().tolist() != list(range(self._group.sizes[dim]))

    def _by_data(self, name: str, trace: Any) -> Axes:
        """Return the axis by which some square parameter follows the data, or else the first."""
        tables, fits = _tables(trace), self._fits[name]
        last = {other: by_draw(self._group[other])[-1] for other in self._fits}
        square = self.count, self.count
        # Only data on pairs of items could read a matrix of clusters by clusters.
        by_item = self.count != self._n_items and all(
            t.shape[:1] == (self._n_items,) and self._n_items not in t.shape[1:] for t in tables
        )
        if by_item:
            labels = self._last_labels()
            matrices = [x for x in last.values() if x.shape == square == last[name].shape]
            wide = [table for table in tables if table.shape[1:] == square[1:]]
            for table, x in itertools.product(wide, matrices):
                misfits = [_misfit(rows[labels], table) for rows in (x, x.T)]
                if min(misfits) < _CLEAR * max(misfits):
                    return (int(np.argmin(misfits)),)
        fitting = {self._shapes[name][axis][0] for axis in fits}
        rivals = {self._shapes[n][axis][0] for n, axes in self._fits.items() for axis in axes}
        dims = sorted(fitting if len(fitting) > 1 else rivals | {self._item_dim})
        dims = [dim for dim in dims if self._group.sizes[dim] == self.count]
        doubt = (
            f"The dimensions {dims} all have length {self.count}, so it is unclear which axes of "
            f"{name} run over clusters, if any. {_WAY_OUT}, or list the per-cluster "
            f'variables with their axes, as in parameters={{"{name}": 0}}, or (0, 1) for a matrix '
            "of clusters by clusters."
        )
        if len(fits) == 1:
            refused = len(self._named_dims()) > 1
        elif tables:
            refused = not (self._listed and by_item)
        else:  # A matrix of clusters by clusters tends to resemble its transpose.
            refused = (
                not self._listed or _misfit(last[name], last[name].swapaxes(*fits[:2])) < _CLEAR
            )
        if refused:
            raise ValueError(doubt)
        warnings.warn(f"Only axis {fits[0]} of {name} was permuted. {doubt}", stacklevel=4)
        return fits[:1]


def _tables(trace: Any) -> list[np.ndarray]:
    observed = getattr(getattr(trace, "observed_data", None), "data_vars", {})
    return [np.asarray(observed[name]) for name in observed]


def _constants(trace: Any) -> Any:
    return getattr(getattr(trace, "constant_data", None), "data_vars", ())


def _has_bounds(trace: Any, name: str) -> bool:
    return f"{name}_min_size" in _constants(trace)


def _misfit(fitted: np.ndarray, table: np.ndarray) -> float:
    """Return the share of the table's variance that no rising line through ``fitted`` explains."""
    known = np.isfinite(table)
    with np.errstate(all="ignore"):
        return 1 - np.fmax(np.corrcoef(fitted[known], table[known])[0, 1], 0) ** 2


def _disagreement(labels: np.ndarray) -> float:
    """Return how often an item's label differs between two draws, in a fixed sample of pairs."""
    return float((labels != np.random.default_rng(0).permutation(labels)).mean())


def _own_axes(variable: Any) -> list[tuple[str, int]]:
    """Return the name and length of each axis after the draws."""
    axes = zip(variable.dims, variable.shape, strict=True)
    return [(dim, size) for dim, size in axes if dim not in sample_dims(variable)]


def _supported(
    values: np.ndarray, readings: list[Axes], sources: np.ndarray, occupied: np.ndarray
) -> Axes | None:
    """Return the reading under which the draws vary clearly the least, if there is one."""

    def wins(axes: Axes, labels: np.ndarray) -> bool:
        def variance(reading: Axes) -> float:
            # Empty clusters' parameters follow the prior, which would drown the difference.
            kept = take(values, reading, sources[:, labels])
            for axis in set().union(*readings) - set(reading):
                kept = kept.take(labels, axis=axis + 1)
            return float(kept.var(axis=0).mean())

        rivals = {(), *readings} - {axes}
        return variance(axes) < _CLEAR * min(map(variance, rivals))

    everything = np.arange(sources.shape[1])
    return next((axes for axes in readings if wins(axes, occupied if axes else everything)), None)
