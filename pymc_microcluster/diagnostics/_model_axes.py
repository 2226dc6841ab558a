"""Finding by trial what has to be permuted with the labels, so that a model's logp stays the same.

The labels are permuted first. Each term that this changes is mended by permuting some of its other
variables, which may change further terms. Data, and terms that labels index, must be mended. A
prior that treats the clusters unequally need not be, since no likelihood depends on it,
unless it has slopes on covariates, which are a result in themselves.
"""

import itertools
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.logprob.basic import conditional_logp
from pymc.logprob.utils import ParameterValueError, replace_rvs_by_values
from pytensor.graph.traversal import ancestors

from pymc_microcluster._pymc._compiling import compiling
from pymc_microcluster.diagnostics._permuting import LABELS, Axes, by_draw, permuted, subsets
from pymc_microcluster.priors._size_constrained import slopes_of

#: How many draws are checked, and how many ways of mending one term are tried.
_MAX_DRAWS, _MAX_CHOICES = 30, 4096


class ModelAxes:
    """A model's terms and Deterministics as functions of the draws in ``group``.

    The constructor raises ValueError if the draws cannot have come from the model as it stands.
    """

    @compiling(mode="FAST_COMPILE")
    def __init__(self, model: pm.Model, group: Any, var_name: str) -> None:
        free = {rv: rv.type(name=rv.name) for rv in model.free_RVs}
        if missing := [rv.name for rv in free if rv.name not in group.data_vars]:
            raise ValueError(f"The trace lacks the model's variables {missing}.")
        self._name, self._draws = var_name, {rv.name: by_draw(group[rv.name]) for rv in free}
        if var_name not in self._draws:
            raise ValueError(f"{var_name} is no free variable of the model.")
        self._observed = {rv.name for rv in model.observed_RVs}
        values = free | {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
        logps = conditional_logp(values)
        graphs = {rv.name: logps[value] for rv, value in values.items()}
        self.derived = [x.name for x in model.deterministics if x.name in group.data_vars]
        self._slopes = {rv.name: slopes_of(rv) for rv in free}
        self.n_labels = getattr(model[var_name].owner.op, "n_labels", None)
        self._terms = [*graphs, *(potential.name for potential in model.potentials)]
        for name in [*self._terms[len(graphs) :], *self.derived]:
            [graphs[name]] = replace_rvs_by_values([model[name]], rvs_to_values=values)
        self._reads, self._functions = {}, {}
        for name, graph in graphs.items():
            read = set(ancestors([graph]))
            inputs = [value for value in free.values() if value in read]
            output = pt.as_tensor(graph, allow_xtensor_conversion=True)
            self._reads[name] = [value.name for value in inputs]
            self._functions[name] = pytensor.function(inputs, output, allow_input_downcast=True)
        for name in graphs:
            found = self._evaluate(name, {key: draws[0] for key, draws in self._draws.items()})
            stored = by_draw(group[name])[0] if name in self.derived else None
            if not (np.isfinite(found.sum()) if stored is None else _same(found, stored, 1e-4)):
                raise ValueError(f"The draws do not fit {name}. Have the model's data changed?")

    @property
    def names(self) -> set[str]:
        """The variables that the model settles."""
        return {*self._draws, *self.derived}

    def settle(
        self, labels: np.ndarray, permutations: np.ndarray, allowed: Mapping[str, list[Axes]]
    ) -> dict[str, Axes]:
        """Return how to permute the other free variables, given the new ``(draw, item)`` labels.

        A variable in ``allowed`` is permuted in one of the ways listed there.
        """
        moved = (labels != self._draws[self._name]).sum(axis=1)
        ranked = np.argsort(-moved, kind="stable")
        # The draws that move the most items, and one of each permutation before any repeats.
        firsts = np.sort(np.unique(permutations[ranked], axis=0, return_index=True)[1])
        at = np.append(ranked[firsts][:_MAX_DRAWS], ranked[:_MAX_DRAWS])[:_MAX_DRAWS]
        old = {name: draws[at] for name, draws in self._draws.items()}
        before = {term: list(self._logps(term, old)) for term in self._terms}

        def holds(term: str, choice: dict[str, Axes]) -> bool:
            names = [name for name in self._reads[term] if choice.get(name)]
            new = {name: permuted(old[name], choice[name], permutations[at]) for name in names}
            after = self._logps(term, old | new | {self._name: labels[at]})
            precision = 1e-4 if pytensor.config.floatX == "float32" else 1e-9
            return all(_same(*pair, precision) for pair in zip(after, before[term], strict=True))

        def matters(term: str) -> bool:
            indices = {self._name, *(name for name in choice if choice[name] == LABELS)} - {term}
            return term in self._observed or bool(indices.intersection(self._reads[term]))

        count = permutations.shape[1]
        undecided = {
            name: allowed.get(name) or _options(draws, count)
            for name, draws in self._draws.items()
            if name != self._name
        }
        choice = {name: allowed[name][0] for name in undecided if name in allowed}
        terms = list(self._terms)
        while changed := [term for term in terms if not holds(term, choice)]:
            term = min(changed, key=lambda term: (not matters(term), len(self._reads[term])))
            names = [name for name in self._reads[term] if name in undecided]
            ways = itertools.islice(itertools.product(*(undecided[x] for x in names)), _MAX_CHOICES)
            trials = (choice | dict(zip(names, way, strict=True)) for way in ways)
            if (
                mended := next((trial for trial in trials if holds(term, trial)), None)
            ) is not None:
                choice = mended
                undecided = {name: undecided[name] for name in undecided if name not in names}
            elif matters(term):
                raise ValueError(
                    f"Relabelling {self._name} would change the logp of {term}, however "
                    f"{self._reads[term]} are permuted within what parameters and dim allow. "
                    "Either the model tells the clusters apart, or each has a variable of its own: "
                    "then make those one vector. To align the labels alone, pass "
                    f'idata.posterior["{self._name}"].'
                )
            else:
                terms.remove(term)
        for name in {self._name, *(x for x in choice if choice[x] == LABELS)} - {*terms}:
            self._leave_behind(
                name, [x for x in self._reads[name] if x != name and not choice.get(x)]
            )
        return {name: axes for name, axes in choice.items() if axes}

    def _leave_behind(self, name: str, stale: list[str]) -> None:
        """Deal with the variables of the prior of ``name`` that no permutation can mend."""
        if slopes := self._slopes[name]:
            raise ValueError(
                f"The logit_p of {name} tells the clusters apart, as a baseline cluster does, so "
                f"{slopes} would no longer match the labels. Give the slopes an axis over all the "
                f'clusters. To align the labels alone, pass idata.posterior["{name}"].'
            )
        if stale:
            # Computing these again would bring back the old order, so their own draws decide.
            self.derived = [x for x in self.derived if not {*stale} & {*self._reads[x]}]
            warnings.warn(
                f"The prior of {name} tells the clusters apart, so {stale} could not be permuted, "
                "and still refer to the old labels.",
                stacklevel=4,
            )

    def recompute(self, name: str, group: Any) -> np.ndarray:
        """Return a Deterministic for each draw, from the relabelled variables in ``group``."""
        values, new = by_draw(group[name]).copy(), {x: by_draw(group[x]) for x in self._reads[name]}
        for draw in range(len(values)):
            if not all(np.array_equal(new[x][draw], self._draws[x][draw]) for x in new):
                values[draw] = self._functions[name](*(new[x][draw] for x in new))
        return values

    def _logps(self, term: str, draws: dict[str, np.ndarray]) -> Any:
        for draw in range(len(draws[self._name])):
            logp = self._evaluate(term, {x: draws[x][draw] for x in self._reads[term]})
            # Any other term may have an entry for each cluster, which moves with it.
            yield logp if term in self._observed else logp.sum()

    def _evaluate(self, name: str, point: dict[str, np.ndarray]) -> np.ndarray:
        try:
            with np.errstate(all="ignore"):
                return self._functions[name](*(point[x] for x in self._reads[name]))
        except (AssertionError, IndexError, ParameterValueError, TypeError, ValueError):
            return np.array(np.nan)


def _options(draws: np.ndarray, count: int) -> list[Axes]:
    """List the ways in which a variable could follow the labels, and last that it does not."""
    fits = [axis for axis, length in enumerate(draws.shape[1:]) if length == count]
    indexes = draws.dtype.kind in "iu" and 0 <= draws.min(initial=0) <= draws.max(initial=0) < count
    return [*[LABELS] * bool(indexes), *subsets(fits), ()]


def _same(first: Any, second: Any, precision: float) -> bool:
    alike = np.shape(first) == np.shape(second)
    return alike and np.allclose(first, second, precision, 100 * precision, equal_nan=True)
