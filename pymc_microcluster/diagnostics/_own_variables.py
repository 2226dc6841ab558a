"""Telling from a trace alone that each cluster has a variable of its own, as with mu0 and mu1."""

import re
from collections import defaultdict

import numpy as np

#: Variables trade values if sorting them leaves less than this share of their variance.
_CLEAR = 0.5
#: A variable is a cluster's centre if it lies within this share of the centres' spread of it.
_NEAR = 0.25


def numbered_variables(variables: dict[str, np.ndarray], count: int) -> list[str]:
    """Return ``count`` variables of one shape whose names differ only in a final number."""
    numbered = defaultdict(list)
    for name, values in variables.items():
        if (stem := re.sub(r"\d+$", "", name)) != name:
            numbered[values.shape, stem].append(name)
    return next((names for names in numbered.values() if len(names) == count > 1), [])


def own_variables(
    variables: dict[str, np.ndarray],
    labels: np.ndarray,
    sources: np.ndarray,
    tables: list[np.ndarray],
) -> list[str]:
    """Return variables that trade values when the clusters do, or that are their centres.

    ``sources[t]`` are the labels that the occupied clusters have in draw ``t``, ``labels`` is the
    last draw, and ``tables`` are the observed data.
    """
    states = np.unique(sources, axis=0, return_inverse=True)[1].ravel()
    found, switching = [], defaultdict(list)
    for name, values in variables.items():
        if values.dtype.kind == "f" and _is_explained(values, states):
            switching[values.shape].append(name)
    for names in switching.values():
        stack = np.stack([variables[name] for name in names], axis=1)
        if np.sort(stack, axis=1).var(axis=0).sum() < _CLEAR * stack.var(axis=0).sum():
            found.append(names)
    for table in (table for table in tables if table.shape[:1] == labels.shape):
        last = {name: x[-1] for name, x in variables.items() if x.shape[1:] == table.shape[1:]}
        if len(last) >= sources.shape[1]:
            found.append(_centres(last, labels, table))
    return next((names for names in found if len(names) > 1), [])


def _is_explained(values: np.ndarray, states: np.ndarray) -> bool:
    """Whether draws in the same state are clearly more alike than draws at large."""
    order = np.argsort(states, kind="stable")
    steps = np.diff(values[order], axis=0)[np.diff(states[order]) == 0]
    return steps.size > 0 and (steps**2).mean() / 2 < _CLEAR * values.var(axis=0).mean()


def _centres(values: dict[str, np.ndarray], labels: np.ndarray, table: np.ndarray) -> list[str]:
    """Return a different variable for each cluster that lies at its mean, if there are such."""
    means = np.array([table[labels == label].mean(axis=0) for label in np.unique(labels)])
    reach, names = _NEAR * np.linalg.norm(means.std(axis=0)), []
    for mean in means:
        distances = {name: np.linalg.norm(value - mean) for name, value in values.items()}
        names.append(nearest := min(distances, key=distances.__getitem__))
        if not distances[nearest] < reach:
            return []
    return names if len(set(names)) == len(names) else []
