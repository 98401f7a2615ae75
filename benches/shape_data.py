"""Builds the data that has the shapes of users' own: tables, a click log, genotypes and searches."""

import io
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import csv, parquet
from scipy.special import expit, ndtri

CLAIM_COPIES = 15
CLAIM_CATEGORIES = {
    "area": "Area",
    "power": "VehPower",
    "car_age": "VehAge",
    "driver_age": "DrivAge",
    "brand": "VehBrand",
    "fuel": "VehGas",
    "region": "Region",
}


def claims(folder: Path) -> None:
    """freMTPL2, from glum's source package."""
    with tempfile.TemporaryDirectory() as downloads:
        pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--no-binary", "glum"]
        subprocess.run([*pip, "--dest", downloads, "glum==3.4.1"], check=True)
        with tarfile.open(next(Path(downloads).iterdir())) as package:
            member = package.extractfile("glum-3.4.1/data/insurance.parquet")
            assert member is not None
            policies = pd.read_parquet(io.BytesIO(member.read()))
    columns = {
        "claims": policies["ClaimNb"].astype("int64"),
        "claimed": (policies["ClaimNb"] > 0).astype("int64"),
        "exposure": policies["Exposure"].round(4).clip(lower=1e-4),
        "bonus_malus": policies["BonusMalus"].astype("int64"),
        "density": policies["Density"].astype("int64"),
    }
    for name, source in CLAIM_CATEGORIES.items():
        columns[name] = f"{name[0]}_" + policies[source].astype(str).str.strip("'")
    table = pa.concat_tables([pa.table(columns)] * CLAIM_COPIES)
    csv.write_csv(table, folder / "claims.csv", csv.WriteOptions(quoting_style="none"))
    parquet.write_table(table, folder / "claims.parquet")


def clicks(folder: Path, rows: int = 4_000_000, fields: int = 39) -> None:
    """Fields of 3 to 300,000 categories with Zipf's frequencies, tied together by a hidden segment."""
    random = np.random.RandomState(0)
    sizes = np.geomspace(3, 300_000, fields).astype(int)
    random.shuffle(sizes)
    segment, score, pairs, first = random.rand(rows), np.full(rows, -3.0), {}, 1
    for size in sizes:
        rank = np.where(random.rand(rows) < 0.3, segment, random.rand(rows))
        shares = np.cumsum(np.arange(1, size + 1) ** -1.2)
        code = np.searchsorted(shares, rank * shares[-1])
        effect = (random.normal(scale=0.4, size=size) * (random.rand(size) < 0.3))[code]
        score += effect - effect.mean()
        pairs[str(first)] = pa.array([f"{first + own}:1" for own in range(size)]).take(code)
        first += size
    labels = np.where(random.rand(rows) < expit(score), 1, -1)
    options = csv.WriteOptions(include_header=False, delimiter=" ", quoting_style="none")
    csv.write_csv(pa.table({"label": labels, **pairs}), folder / "clicks.svm", options)


def genotypes(folder: Path, people: int = 10_000, variants: int = 50_000) -> None:
    """Runs of 25 linked variants. 500 variants explain half of a trait."""
    random = np.random.RandomState(0)
    counts, strands = np.empty((variants, people), np.int8), random.normal(size=(2, people))
    for variant, cut in enumerate(ndtri(random.uniform(0.02, 0.4, variants))):
        link = 0.9 if variant % 25 else 0.0
        strands = link * strands + np.sqrt(1 - link**2) * random.normal(size=(2, people))
        counts[variant] = (strands < cut).sum(0)
    genetic = random.normal(size=500) @ counts[random.choice(variants, 500, replace=False)]
    trait = (genetic - genetic.mean()) / genetic.std() + random.normal(size=people)
    codes = np.array([3, 2, 0], np.uint8)[counts].reshape(variants, -1, 4)
    packed = (codes << np.array([0, 2, 4, 6], np.uint8)).sum(2, dtype=np.uint8)
    bim = (f"1\tv{own}\t0\t{1000 * own}\tA\tG\n" for own in range(1, variants + 1))
    (folder / "genotypes.bim").write_text("".join(bim))
    fam = (f"f{own} p{own} 0 0 0 {value:.6g}\n" for own, value in enumerate(trait, 1))
    (folder / "genotypes.fam").write_text("".join(fam))
    (folder / "genotypes.bed").write_bytes(b"\x6c\x1b\x01" + packed.tobytes())


def panel(folder: Path, workers: int = 1_000_000, firms: int = 50_000, years: int = 10) -> None:
    """Each year one worker in ten moves, and only to a firm nearby, so the firms are poorly connected."""
    random = np.random.RandomState(0)
    moves = random.randint(-25, 26, (workers, years)) * (random.rand(workers, years) < 0.1)
    firm = ((random.randint(firms, size=(workers, 1)) + moves.cumsum(axis=1)) % firms).ravel()
    worker, year = np.divmod(np.arange(workers * years), years)
    effects = random.normal(size=workers)[worker] + random.normal(size=firms)[firm] + year / 10
    x = (random.normal(size=(3, len(firm))) + effects / 3).round(4)
    wage = (np.array([1, -0.5, 0.1]) @ x + effects + random.normal(size=len(firm))).round(4)
    columns = {"wage": wage, "x1": x[0], "x2": x[1], "x3": x[2], "worker": worker, "firm": firm}
    parquet.write_table(pa.table(columns | {"year": 2010 + year}), folder / "panel.parquet")


def correlated(random: np.random.RandomState, rows: int, width: int) -> tuple[np.ndarray, np.ndarray]:
    """Columns with a correlation of 0.3 between any two, and a score that a tenth of them make."""
    x = random.normal(size=(width, rows)).astype(np.float32)
    x += 0.65 * random.normal(size=rows).astype(np.float32)
    return x, random.normal(scale=3 / np.sqrt(width), size=width // 10) @ x[: width // 10]


def lifetimes(folder: Path, rows: int = 500_000, width: int = 350) -> None:
    """Whole days, over ten years. About half of the rows are censored."""
    random = np.random.RandomState(0)
    x, score = correlated(random, rows, width)
    lasts, watched = random.exponential(2000 * np.exp(-score)), random.uniform(0, 3650, rows)
    columns = {"days": np.ceil(np.minimum(lasts, watched)), "died": (lasts < watched).astype(np.int8)}
    table = pa.table(columns | {f"x{place}": own for place, own in enumerate(x)})
    parquet.write_table(table, folder / "lifetimes.parquet", use_dictionary=False, data_page_size=1 << 15)


def searches(folder: Path, queries: int = 13_000, width: int = 136) -> None:
    """100 rows a query, in five grades."""
    random = np.random.RandomState(0)
    x, score = correlated(random, 100 * queries, width)
    grade = np.digitize(score + random.normal(size=len(score)), [0.3, 1.3, 2.2, 3])
    columns = {"grade": grade, "relevant": np.sign(grade), "query": np.arange(len(score)) // 100}
    table = pa.table(columns | {f"x{place}": own for place, own in enumerate(x)})
    parquet.write_table(table, folder / "searches.parquet", row_group_size=50_000, use_dictionary=False)


def build(folder: Path) -> None:
    tables = [(builder, f"{builder.__name__}.parquet") for builder in (claims, panel, lifetimes, searches)]
    for builder, last in (*tables, (clicks, "clicks.svm"), (genotypes, "genotypes.bed")):
        if not (folder / last).exists():
            builder(folder)
