"""From texts in any script, or counts in any container, to a matrix of word counts."""

from __future__ import annotations

import os
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import scipy

from pymc_microcluster.tables._arrow import to_pandas
from pymc_microcluster.tables._cells import fold, is_absent
from pymc_microcluster.tables._counts import as_count_matrix
from pymc_microcluster.tables._frames import as_table
from pymc_microcluster.tables.files._read import is_path

#: How Unicode names the letters of scripts that put no spaces between words.
_UNSPACED = (
    *("CJK ", "IDEOGRAPHIC ", "HIRAGANA", "KATAKANA", "BOPOMOFO", "YI "),
    *("THAI ", "LAO ", "KHMER ", "MYANMAR ", "TAI ", "NEW TAI ", "JAVANESE ", "BALINESE "),
)
_ZERO_WIDTH_SPACE = "\u200b"
_LONGEST_PLACEHOLDER = 8


class BagOfWords(NamedTuple):
    """Checked counts, with the names of their rows and columns, and the texts if there were any."""

    counts: scipy.sparse.csr_array
    index: pd.Index
    vocabulary: pd.Index
    texts: list[str] | None


def bag_of_words(documents: Any, vocabulary: Any = None) -> BagOfWords:
    """Count the words of texts or lists of tokens, or check a matrix."""
    if is_path(documents) and (not isinstance(documents, str) or os.path.isfile(documents)):
        documents = as_table("documents", documents)
    documents, texts = to_pandas(documents), None
    if isinstance(documents, pd.DataFrame) and documents.shape[1] == 1:
        documents = documents if _is_numeric(documents) else documents.iloc[:, 0]
    if isinstance(documents, Mapping):
        documents = pd.Series(documents, dtype=object)
    if isinstance(documents, str | bytes | set | frozenset) or not isinstance(documents, Iterable):
        raise ValueError(
            "documents must be a list or Series of texts, or a matrix of counts, "
            f"but it is a single {type(documents).__name__}."
        )
    if not hasattr(documents, "shape"):
        documents = list(documents)
    if _is_matrix(documents):
        counts = as_count_matrix("documents", documents)
        names = getattr(documents, "columns", pd.RangeIndex(counts.shape[1]))
        if vocabulary is not None:
            names = _check_vocabulary(vocabulary, counts.shape[1])
    elif vocabulary is not None:
        raise ValueError(
            "vocabulary names the columns of a count matrix. With texts, leave it out."
        )
    else:
        cells = [_read_document(position, cell) for position, cell in enumerate(documents)]
        counts, names = _count_words(cells)
        texts = [cell if isinstance(cell, str) else " ".join(cell) for cell in cells]
    labelled = isinstance(documents, pd.Series | pd.DataFrame)
    return BagOfWords(
        counts, documents.index if labelled else pd.RangeIndex(counts.shape[0]), names, texts
    )


def _is_numeric(table: pd.DataFrame) -> bool:
    return all(map(pd.api.types.is_numeric_dtype, table.dtypes))


def _is_matrix(documents: Any) -> bool:
    if isinstance(documents, pd.DataFrame) and not _is_numeric(documents):
        raise ValueError(
            "documents is a table with columns that are not counts. "
            "Pass its column of texts, as in documents['text']."
        )
    if hasattr(documents, "shape"):
        return len(documents.shape) != 1 or scipy.sparse.issparse(documents)
    rows = (row for row in documents if pd.api.types.is_list_like(row))
    return not isinstance(next((cell for row in rows for cell in row), ""), str)


def _check_vocabulary(vocabulary: Any, n_words: int) -> pd.Index:
    if isinstance(vocabulary, Mapping):  # scikit-learn's vocabulary_ maps a word to its column.
        vocabulary = sorted(vocabulary, key=vocabulary.__getitem__)
    if not pd.api.types.is_list_like(vocabulary, allow_sets=False) or len(vocabulary) != n_words:
        raise ValueError(f"vocabulary must list one word for each of the {n_words} columns.")
    return pd.Index(vocabulary)


def _count_words(documents: list[Any]) -> tuple[scipy.sparse.csr_array, pd.Index]:
    from sklearn.feature_extraction.text import CountVectorizer

    documents = [_normalise(cell) if isinstance(cell, str) else cell for cell in documents]
    split = _splitter({letter for text in documents if isinstance(text, str) for letter in text})

    def tokens(document: str | list[str]) -> list[str]:
        return split(document) if isinstance(document, str) else document

    if not any(map(tokens, documents)):
        return scipy.sparse.csr_array((len(documents), 0), dtype=np.int32), pd.Index([])
    vectorizer = CountVectorizer(analyzer=tokens, dtype=np.int32)
    counts = as_count_matrix("documents", vectorizer.fit_transform(documents))
    return counts, pd.Index(vectorizer.get_feature_names_out())


def _read_document(position: int, document: Any) -> str | list[str]:
    """Return a text, which is empty for a missing cell such as "n/a", or a caller's own tokens."""
    if not isinstance(document, str) and pd.api.types.is_list_like(document):
        tokens = list(document)
        if not all(isinstance(token, str) for token in tokens):
            raise ValueError(
                f"Document {position} is a list with entries that are not strings. "
                "Pass texts, lists of words, or a two-dimensional array of counts."
            )
        return tokens
    if isinstance(document, bytes):
        raise ValueError(f"Document {position} is bytes. Decode the documents to str first.")
    text = "" if pd.isna(document) else str(document).strip()
    return "" if len(text) <= _LONGEST_PLACEHOLDER and is_absent(fold(text)) else text


def _normalise(text: str) -> str:
    """Return a text in one case and one Unicode form."""
    return unicodedata.normalize("NFKC", unicodedata.normalize("NFKC", text).casefold())


def _splitter(alphabet: set[str]) -> Callable[[str], list[str]]:
    """Return a function that splits texts written in ``alphabet`` into words.

    A word is a run of letters and digits with their combining marks, or one symbol such as an
    emoji. A run in a script without spaces gives its overlapping pairs of letters instead.
    Python's ``re`` knows neither marks nor scripts, so both are listed from the alphabet.
    """
    marks, unspaced, symbols = [], [], []
    invisible: dict[int, str] = {}
    for letter in sorted(alphabet):
        category, name = unicodedata.category(letter), unicodedata.name(letter, "")
        if category == "Cf" or name.startswith("VARIATION SELECTOR"):
            invisible[ord(letter)] = " " if letter == _ZERO_WIDTH_SPACE else ""
        elif category[0] == "M":
            marks.append(letter)
        elif letter.isalpha() and name.startswith(_UNSPACED):
            unspaced.append(letter)
        elif category == "So":
            symbols.append(letter)
    mark, sign, symbol = map(_any_of, (marks, unspaced, symbols))
    spaced = rf"[^\W_{''.join(unspaced)}]"
    runs = re.compile(f"((?:{sign}{mark}*)+)|({spaced}+(?:{mark}+{spaced}*)*|{symbol})")
    letters = re.compile(f".{mark}*")

    def split(text: str) -> list[str]:
        words = []
        for run, word in runs.findall(text.translate(invisible) if invisible else text):
            if word:
                words.append(word)
            else:
                parts = letters.findall(run)
                words.extend(map(str.__add__, parts, parts[1:]) if len(parts) > 1 else parts)
        return words

    return split


def _any_of(letters: list[str]) -> str:
    return f"[{re.escape(''.join(letters))}]" if letters else r"[^\s\S]"
