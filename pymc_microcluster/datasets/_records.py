"""Simulated tables of people or things, some of which appear more than once."""

import numpy as np
import pandas as pd

from pymc_microcluster._runtime._checks import (
    RandomSeed,
    check_count,
    check_option,
    check_seed,
    check_share,
)
from pymc_microcluster.datasets._people import households, migrants, people, wages
from pymc_microcluster.datasets._simulation import Plan, Simulation
from pymc_microcluster.datasets._things import filings, organisations, payments, products

__all__ = ["simulate_records"]

_KINDS = {
    "people": people,
    "households": households,
    "products": products,
    "wages": wages,
    "filings": filings,
    "organisations": organisations,
    "migrants": migrants,
    "payments": payments,
}


def simulate_records(
    n: int = 1000,
    *,
    kind: str = "people",
    duplicates: float = 0.2,
    distortion: float = 0.15,
    missing: float = 0.03,
    n_sources: int | None = None,
    random_seed: RandomSeed = None,
) -> Simulation:
    """Simulate ``n`` rows about people, firms or other entities, with duplicates among them.

    The names are made up, and skewed like real ones: about 1% of people have the commonest
    surname, while most surnames are rare. Typos change, drop, add or exchange characters, which
    is not how :class:`NoisyRecords` assumes they arise.

    Parameters
    ----------
    n : int
        The number of rows.
    kind : str
        - ``"people"``: unrelated people, with a given name, surname, birth date, address and town.
        - ``"households"``: the same with a postcode and a phone, but two or three people share a
          home and mostly a surname. Three repeats in ten have moved.
        - ``"products"``: a title and a price. The products of one range differ only in a model
          code and a word, while repeats drop and reorder words, and write the code in other ways.
        - ``"wages"``: a name, an address and an employer, but no birth date. Households and a few
          large hostels share an address, and most repeats have another employer.
        - ``"filings"``: a firm's name in several forms and its town, with the date, class and
          inventor of a filing. With ``n=2000, duplicates=0.8`` a firm has hundreds of rows.
        - ``"organisations"``: one column of distinct names that are made of common words. Repeats
          abbreviate and reorder them.
        - ``"migrants"``: names that depend on a nationality, with a birth date and a town.
        - ``"payments"``: a payer, a date and an amount. Payers recur, some always with one amount.
          A repeat is booked a few days later, and its amount may be up to 2% lower.
    duplicates : float
        The share of rows that repeat an entity. Each picks its entity uniformly, except that
        filings without sources pick the firm of rank r in proportion to 1 / r.
    distortion : float
        The chance that a cell of a person's repeat has a typo or, one time in four, an unrelated
        value. For a product, the chance that a word of its title is dropped, and for the other
        kinds that of a typo in the name.
    missing : float
        The chance that a cell is empty. Titles, and the names of firms, organisations and payers,
        never are.
    n_sources : int, optional
        Add a ``source`` column, with at most one row for each entity in each source.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    Simulation
        The rows in random order, and the entity that each describes.
    """
    n = check_count("n", n)
    kind = check_option("kind", kind, tuple(_KINDS))
    duplicates = check_share("duplicates", duplicates)
    distortion = check_share("distortion", distortion)
    missing = check_share("missing", missing)
    rng = check_seed(random_seed)
    n_entities = max(n - round(n * duplicates), 1)
    if n_sources is not None:
        repeats, sources = _across_sources(rng, n, n_entities, check_count("n_sources", n_sources))
    elif kind == "filings":
        shares = 1 / np.arange(1, n_entities + 1)
        repeats = rng.choice(n_entities, n - n_entities, p=shares / shares.sum())
    else:
        repeats = rng.integers(n_entities, size=n - n_entities)
    labels = np.concatenate([np.arange(n_entities), repeats])

    order = rng.permutation(n)
    columns = _KINDS[kind](rng, Plan(labels, n_entities, distortion, missing))
    columns = {name: cells[order] for name, cells in columns.items()}
    if n_sources is not None:
        columns["source"] = sources[order]
    return Simulation(pd.DataFrame(columns), pd.factorize(labels[order])[0])


def _across_sources(
    rng: np.random.Generator, n: int, n_entities: int, n_sources: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the entity of each repeat and the source of every row."""
    if n > n_entities * n_sources:
        raise ValueError(
            f"{n_entities} entities in {n_sources} sources fill at most {n_entities * n_sources} "
            f"rows, but n is {n}. Lower duplicates or raise n_sources."
        )
    sources = rng.integers(n_sources, size=n_entities)
    seats = rng.choice(n_entities * (n_sources - 1), n - n_entities, replace=False)
    shifts, repeats = np.divmod(seats, n_entities)
    return repeats, np.concatenate([sources, (sources[repeats] + 1 + shifts) % n_sources])
