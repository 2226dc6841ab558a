"""Reading a survey's answers, and what is known about its groups and respondents."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import as_floats, check_count
from pymc_microcluster.tables._columns import (
    Fields,
    Reading,
    choose_readings,
    describe_columns,
    read_parts,
)
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.tables._values import level_keys, read_levels
from pymc_microcluster.workflows._warnings import warn

#: A column with more options than this is a name, a number or free text.
MAX_OPTIONS = 50
#: The Dirichlet parameters of whatever a table of prior knowledge leaves out.
DEFAULT_ALPHA, DEFAULT_BETA = 0.5, 1.0


class Survey(NamedTuple):
    """A checked survey, without the questions that have a single option.

    Attributes
    ----------
    options
        For each question, its options as they are first spelled.
    codes
        ``(respondent, question)`` positions among the options, -1 for a blank.
    alpha, beta
        Dirichlet parameters: ``(respondent, group)``, and ``(group, option)`` for each question.
    columns
        How each column of the table was read.
    """

    index: pd.Index
    groups: list[Any]
    options: dict[Any, list[Any]]
    codes: np.ndarray
    alpha: np.ndarray
    beta: list[np.ndarray]
    columns: pd.DataFrame


def read_survey(responses: Any, k: Any, alpha: Any, beta: Any, fields: Fields = None) -> Survey:
    """Check the arguments of :func:`survey_model`."""
    table = as_table("responses", responses)
    groups = _read_groups(k)
    default, known = DEFAULT_BETA, beta
    if not isinstance(beta, Mapping):
        default, known = _positive("beta", beta), {}
        if np.ndim(default):
            raise ValueError("beta must be one number, or a dict with a table for each question.")
    readings = choose_readings(table, fields, ("category", "list", "ignore"), wanted=known)
    answered: dict[Any, Any] = {}
    for name, column in table.items():
        if name in known and readings[name].options:
            # A prior that lists other answers says that each cell is one answer, or none.
            listed = _read_prior(f"beta[{name!r}]", known[name], groups).columns
            if readings[name].kind == "list" or len(listed.drop("(blank)", errors="ignore")) > 1:
                readings[name] = Reading("category")
        readings[name] = reading = _as_question(column, readings[name])
        if reading.options:
            answered |= read_parts(name, column, reading)[0]
        elif reading.kind != "ignore":
            answered[name] = column.array
    if unknown := [name for name in known if name not in table.columns and name not in answered]:
        raise ValueError(f"beta names {unknown}, but the questions are {list(answered)}.")

    options, codes, betas = {}, [], []
    for question, cells in answered.items():
        prior = _read_prior(f"beta[{question!r}]", known.get(question, {}), groups)
        answers = answered[question] = _read_answers(pd.Series(cells, name=question), prior.columns)
        if (count := len(answers.categories)) < 2:
            readings[question] = Reading("ignore", "constant" if count else "empty")
            continue
        parameters = np.full((len(groups), count), np.nan)
        keys = level_keys([*answers.categories, *prior.columns])
        parameters[:, [keys.index(key) for key in keys[count:]]] = prior.to_numpy()
        options[question] = answers.categories.tolist()
        codes.append(answers.codes.astype(np.int64))
        betas.append(_positive("beta", np.where(np.isnan(parameters), default, parameters)))
    if not codes or np.max(codes) < 0:
        raise ValueError(
            "responses has no answered question with two or more different options. Names and "
            "ids do not count, unless fields names them."
        )
    alphas = _read_alpha(alpha, table.index, groups)
    columns = describe_columns(readings, answered)
    return Survey(table.index, groups, options, np.column_stack(codes), alphas, betas, columns)


def _read_groups(k: Any) -> list[Any]:
    if np.ndim(k) != 1:
        return list(range(check_count("k", k, minimum=2)))
    names = pd.Index(k)
    if len(names) < 2 or names.has_duplicates or names.hasnans:
        raise ValueError(f"k must be a number, or two or more different names, but it is {k!r}.")
    return names.tolist()


def _read_answers(column: pd.Series, listed: pd.Index) -> pd.Categorical:
    """Return the answers, whose categories include the options that nobody chose."""
    if column.dtype == object and any(map(pd.api.types.is_list_like, column)):
        raise ValueError(
            f"The column {column.name!r} holds lists or the like. "
            f"Pass fields={{{column.name!r}: 'list'}}."
        )
    declared = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else []
    answers = read_levels(column, [*declared, *listed])
    if len(answers.categories) > MAX_OPTIONS:
        raise ValueError(
            f"The column {column.name!r} has {len(answers.categories)} different answers, and a "
            f"question may have {MAX_OPTIONS}. Bin it with pandas.cut, or leave it out with "
            f"fields={{{column.name!r}: 'ignore'}}."
        )
    return answers


def _as_question(column: pd.Series, reading: Reading) -> Reading:
    """Numbers and dates are options like any other, unless they say when each row was entered."""
    if reading.kind == "date" and column.nunique() > max(4, 0.8 * column.count()):
        return Reading("ignore", "differs on nearly every row")
    if reading.doubt:
        warn(reading.doubt)
    return Reading("category") if reading.kind in ("date", "number") else reading


def _read_prior(name: str, table: Any, groups: list[Any]) -> pd.DataFrame:
    """Return a table with a row for each group, and NaN where it says nothing."""
    table = _as_frame(name, table, "{group: {option: weight}}")
    if not all(level_keys(table.columns)):
        raise ValueError(f"{name} has a blank option. Blank answers are skipped: leave it out.")
    if unknown := [group for group in table.index if group not in groups]:
        raise ValueError(f"{name} has rows for {unknown}, but the groups are {groups}.")
    return table.reindex(groups)


def _read_alpha(alpha: Any, index: pd.Index, groups: list[Any]) -> np.ndarray:
    shape = (len(index), len(groups))
    if isinstance(alpha, pd.Series):
        if set(alpha.index) != set(groups) or alpha.index.has_duplicates:
            raise ValueError(f"A Series as alpha needs one entry for each of the groups {groups}.")
        alpha = alpha[groups]
    elif isinstance(alpha, Mapping | pd.DataFrame):
        aligned = isinstance(alpha, pd.DataFrame) and alpha.index.equals(index)
        table: Any = (
            alpha if aligned else _as_frame("alpha", alpha, "{respondent: {group: weight}}")
        )
        if unknown := [group for group in table.columns if group not in groups]:
            raise ValueError(f"alpha has columns for {unknown}, but the groups are {groups}.")
        if unknown := table.index[~table.index.isin(index)].tolist():
            raise ValueError(f"alpha has rows for {unknown[:5]}, which responses does not have.")
        alpha = table.reindex(index=index, columns=groups).fillna(DEFAULT_ALPHA)
    values = _positive("alpha", alpha)
    if values.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"alpha has shape {values.shape}. Give one number, {shape[1]} (one for each group) or "
            f"a table of shape {shape}."
        )
    return np.broadcast_to(values, shape).copy()


def _as_frame(name: str, table: Any, form: str) -> pd.DataFrame:
    if isinstance(table, Mapping) and all(isinstance(row, Mapping) for row in table.values()):
        table = pd.DataFrame.from_dict(dict(table), orient="index")
    if not isinstance(table, pd.DataFrame) or table.index.has_duplicates:
        raise ValueError(f"{name} must be {form}, or a DataFrame with one such row for each.")
    return pd.DataFrame(as_floats(name, table), table.index, table.columns)


def _positive(name: str, value: Any) -> Any:
    values = as_floats(name, value)
    wrong = ~(np.isfinite(values) & (values > 0))
    if wrong.any():
        raise ValueError(
            f"{name} holds Dirichlet parameters, which must be positive and finite, but one is "
            f"{values[wrong][0]:g}. Use a small number such as 0.1 for what is unlikely."
        )
    return values
