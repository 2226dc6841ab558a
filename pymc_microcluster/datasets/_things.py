"""The kinds of table whose rows describe products, firms, organisations or payments."""

import numpy as np

from pymc_microcluster.datasets._simulation import Columns, Plan
from pymc_microcluster.datasets._spelling import draw_names, mistype

_GOODS = "camera speaker kettle monitor printer drill blender router headphones lamp".split()
_TRAITS = "black white silver compact wireless digital portable classic premium slim".split()
_TRADES = "Chemicals Electronics Engineering Foods Holdings Medical Systems Technologies".split()
_LEGAL_FORMS = [("Ltd", "Limited"), ("Inc.", "Incorporated"), ("Corp.", "Corporation")]
_CAUSES = (
    "National Democratic Social Liberal United Workers Farmers Progressive Independent Popular "
    "Green Civic Republican Christian Reform Youth"
).split()
_BODIES = "Party Union Movement Alliance Association League Front Congress".split()


def products(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return titles such as "Tomar Kesli wireless slim kettle KE-4821 black", and prices."""
    labels, n_products, distortion, missing = plan
    n, count = len(labels), n_products // 3 + 1
    ranges = rng.integers(count, size=n_products)
    brands, lines = (draw_names(rng, count, pool=pool, flat=pool // 10) for pool in (100, 100_000))
    goods, traits = rng.choice(_GOODS, count), rng.choice(_TRAITS, (count, 2))
    numbers = 1000 + rng.choice(max(9000, n_products), n_products, replace=False)
    finishes, titles = rng.choice(_TRAITS[:3], n_products), []
    for row, product in enumerate(labels.tolist()):
        own, is_repeat = ranges[product], row >= n_products
        dash = "" if is_repeat and rng.random() < 0.5 else "-"
        code = f"{lines[own][:2].upper()}{dash}{numbers[product]}"
        words = [lines[own], *traits[own], goods[own], code, finishes[product]]
        if is_repeat:
            words = [w for w in rng.permutation(words) if w == code or rng.random() >= distortion]
        titles.append(" ".join([brands[own], *words]))
    prices = rng.lognormal(4, 1, count)[ranges] * rng.lognormal(0, 0.2, n_products)
    prices = np.round(prices[labels] * rng.lognormal(0, 0.05, n), 2)
    return {"title": np.array(titles), "price": np.where(rng.random(n) < missing, np.nan, prices)}


def filings(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return a firm's name and town, and the date, class and inventor of one of its filings."""
    labels, count, n = plan.labels, plan.n_entities, len(plan.labels)
    # Distinct firms may share the first word of their names, as those of one family do.
    stems, trades = draw_names(rng, count, pool=10**6, flat=count), rng.choice(_TRADES, count)
    forms, names = rng.integers(len(_LEGAL_FORMS), size=count), []
    for firm in labels.tolist():
        form = rng.choice([*_LEGAL_FORMS[forms[firm]], ""], p=[0.7, 0.2, 0.1])
        name = f"{stems[firm]} {trades[firm] if rng.random() < 0.9 else ''} {form}"
        names.append(" ".join((name.upper() if rng.random() < 0.3 else name).split()))
    towns = draw_names(rng, n, pool=300, flat=2)
    classes = (rng.integers(400, size=count)[labels] + rng.geometric(0.15, n)) % 400
    inventors = draw_names(rng, n, pool=300_000, flat=100)
    columns = {
        "town": np.where(rng.random(n) < 0.15, towns, towns[labels]),
        "filed": (np.datetime64("2000-01-01") + rng.integers(7300, size=n)).astype("U10"),
        "class": np.array([f"{'ABCDEFGH'[x // 50]}{x % 50:02}" for x in classes]),
        "inventor": np.where(rng.random(n) < 0.1, inventors[labels], inventors),
    }
    return {"name": _with_typos(rng, plan, names)} | _with_gaps(rng, plan, columns)


def organisations(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return distinct names such as "Social Workers Party of Tomar", and their variants."""
    count, originals = plan.n_entities, dict[tuple[str, ...], None]()
    shares = 1 / np.arange(2, len(_CAUSES) + 2)
    while len(originals) < count:
        for place in draw_names(rng, count, pool=count // 3 + 1, flat=10):
            causes = rng.choice(_CAUSES, rng.integers(1, 3), False, shares / shares.sum())
            originals[*causes, rng.choice(_BODIES), place] = None
    parts, names = list(originals), []
    for row, entity in enumerate(plan.labels.tolist()):
        *words, place = parts[entity]
        if row >= count:
            words = [f"{w[:3]}." if len(w) > 5 and rng.random() < 0.3 else w for w in words]
        forms = ["{0} of {1}", "{1} {0}", "{0} ({1})"]
        form = forms[entity % 3 if row < count else rng.integers(3)]
        names.append(form.format(" ".join(words), place))
    return {"name": _with_typos(rng, plan, names)}


def payments(rng: np.random.Generator, plan: Plan) -> Columns:
    """Return a year's payments. A repeat is booked a few days later, and may have lost a fee."""
    labels, count, n = plan.labels, plan.n_entities, len(plan.labels)
    n_payers, is_repeat = count // 3 + 1, np.arange(n) >= count
    given, surnames = (draw_names(rng, n_payers, pool=x, flat=10) for x in (5_000, 300_000))
    payers = rng.integers(n_payers, size=count)
    # A third of the payers always pay the same amount.
    usual = np.round(rng.lognormal(4.5, 1, n_payers))[payers] + 1
    amounts = np.where(payers % 3 == 0, usual, usual * rng.lognormal(0, 0.7, count))[labels]
    amounts *= 1 - (is_repeat & (rng.random(n) < 0.3)) * rng.uniform(0, 0.02, n)
    days = rng.integers(365, size=count)[labels] + is_repeat * rng.poisson(2, n)
    names = [
        f"{given[payer][0]} {surnames[payer]}".upper()
        if is_short
        else f"{given[payer]} {surnames[payer]}"
        for payer, is_short in zip(payers[labels], is_repeat & (rng.random(n) < 0.5), strict=True)
    ]
    columns = _with_gaps(rng, plan, {"date": (np.datetime64("2022-01-01") + days).astype("U10")})
    columns["amount"] = np.where(rng.random(n) < plan.missing, np.nan, amounts.round(2))
    return {"payer": _with_typos(rng, plan, names)} | columns


def _with_typos(rng: np.random.Generator, plan: Plan, names: list[str]) -> np.ndarray:
    cells, n = np.array(names, object), len(names)
    typed = (np.arange(n) >= plan.n_entities) & (rng.random(n) < plan.distortion)
    cells[typed] = mistype(rng, np.array(names)[typed])
    return cells


def _with_gaps(rng: np.random.Generator, plan: Plan, columns: Columns) -> Columns:
    gaps = np.full(len(plan.labels), None)
    return {
        name: np.where(rng.random(len(gaps)) < plan.missing, gaps, cells)
        for name, cells in columns.items()
    }
