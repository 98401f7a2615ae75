"""bmtrain beside the best peer for each shape of data."""

import json
import sys
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import paper_data
import shape_data
import tools
from pages import megabytes, replace_table

REPEATS = 3
CLAIMS = "--lambda 100 --tol 1e-6 --mem-limit 64M"
CLICKS = "--loss logistic --lambda 10 --no-intercept --tol 1e-4"
PEER_NAMES = {"snapml": "Snap ML", "multicore": "Multi-core LIBLINEAR", "sklearn": "scikit-learn"}


@dataclass(frozen=True)
class Job:
    name: str
    command: str
    data: str
    flags: str
    # The arguments of shape_peer.py but for the data, or those of liblinear-train.
    peers: tuple[str, ...]
    reading: str = ""


POISSON = Job(
    "claims.parquet, Poisson",
    "fit",
    "claims.parquet",
    f"--loss poisson {CLAIMS}",
    ("glum poisson",),
    "--label claims --ignore claimed --exposure exposure",
)
JOBS = [
    POISSON,
    replace(
        POISSON,
        name="The same, with a spline and a logarithm",
        peers=(),
        reading="--formula claims~bs(bonus_malus,df=6)+log(density)+.-bonus_malus-density"
        " --ignore claimed --exposure exposure",
    ),
    Job(
        "claims.csv, logistic",
        "fit",
        "claims.csv",
        f"--loss logistic {CLAIMS}",
        ("glum binomial",),
        "--label claimed --ignore claims,exposure",
    ),
    Job(
        "clicks, l2",
        "fit",
        "clicks.svm",
        f"{CLICKS} --penalty l2 --mem-limit 128M",
        ("snapml l2", "multicore l2"),
    ),
    Job("clicks, l1", "fit", "clicks.svm", f"{CLICKS} --mem-limit 128M", ("-s 6 -c 0.1", "multicore l1")),
    Job(
        "genotypes, 20 lambdas",
        "path",
        "genotypes.bed",
        "--loss squared --lambda-max 1000 --lambda-min 100 --points 20 --tol 1e-4 --mem-limit 128M",
        ("adelie",),
    ),
    Job(
        "panel, three effects and clustered errors",
        "fit",
        "panel.parquet",
        "--lambda 0 --standard-errors cluster --mem-limit 400M",
        ("pyfixest",),
        "--formula wage~x1+x2+x3|worker+firm+year --cluster firm",
    ),
    Job(
        "lifetimes, Cox, 20 lambdas",
        "path",
        "lifetimes.parquet",
        "--lambda-max 50000 --lambda-min 500 --points 20 --mem-limit 64M",
        ("cox adelie",),
        "--formula Surv(days,died)~.",
    ),
    Job(
        "reviews, 5 folds of 20 lambdas",
        "cv",
        "reviews.svm",
        "--loss logistic --lambda-min 1 --points 20 --mem-limit 100M",
        ("-s 6",),
    ),
    Job(
        "reviews.csv, from raw text",
        "fit",
        "reviews.csv",
        "--loss logistic --penalty l2 --lambda 0.1 --tol 1e-4 --mem-limit 256M",
        ("sklearn",),
        "--formula label~0+text(text,ngrams=2,min_count=2) --na-values=",
    ),
]


def run_own(job: Job, folder: Path, flags: str = "") -> tuple[float, int, list[dict[str, Any]]]:
    """Its seconds, its peak, and its reports."""
    outputs = {"fit": "-o /dev/null --report -", "path": "--json", "cv": "-o /dev/null --json"}[job.command]
    arguments = f"{job.reading} {job.flags} {flags} {outputs}".split()
    seconds, peak, printed = tools.run_json(folder, job.command, folder / job.data, *arguments)
    return seconds, peak, [printed["refit"]] if "refit" in printed else printed.get("points", [printed])


def peer_cells(peer: str, data: Path, own_seconds: float, own_objective: float) -> list[str]:
    tools.warm(data)
    if peer.startswith("-s"):
        seconds, peak, _ = tools.measure(
            ["liblinear-train", "-q", *peer.split(), data, "/dev/null"], data.parent
        )
        cells = ["LIBLINEAR -s 6, one fit", f"{seconds:.1f}", "", megabytes(peak), ""]
    else:
        tool, *settings = peer.split()
        numpy = [f"PYTHONPATH={data.parent / 'numpy1'}"] if "adelie" in peer else []
        command = ["env", *numpy, sys.executable, tools.HERE / "shape_peer.py", tool, data, *settings]
        _, peak, printed = tools.measure(command, data.parent)
        reading, solving, objective = json.loads(printed.splitlines()[-1])
        seconds, error = reading + solving, objective / own_objective - 1
        cells = [
            PEER_NAMES.get(tool, settings[0] if tool == "cox" else tool),
            f"{seconds:.1f}",
            f"{solving:.1f}",
            megabytes(peak),
            f"{error:.0e}",
        ]
    return [*cells, f"**{seconds / own_seconds:.1f}x**"]


def compare(folder: Path) -> None:
    rows = []
    for job in JOBS:
        tools.warm(folder / job.data)
        runs = sorted((run_own(job, folder) for _ in range(REPEATS)), key=lambda run: run[0])
        (seconds, _, reports), peak = runs[REPEATS // 2], max(run[1] for run in runs)
        assert all(report["status"] == "converged" for report in reports)
        is_cv = job.command == "cv"
        own = [
            job.name,
            f"{seconds:.1f}",
            "" if is_cv else f"{seconds - reports[0]['seconds']['convert']:.1f}",
            f"{run_own(job, folder, '--page-cache drop')[0]:.1f}",
            "" if is_cv else sum(report["passes"] for report in reports),
            megabytes(peak),
        ]
        if not job.peers:
            rows.append([*own, *[""] * 6])
        for peer in job.peers:
            rows.append([*own, *peer_cells(peer, folder / job.data, seconds, reports[-1]["primal"])])
            own = [""] * len(own)
    header = ["Job", "Seconds", "From a store", "Drop", "Passes", "Peak"]
    replace_table(
        "performance.md", "shapes", [*header, "Peer", "Seconds", "Solving", "Peak", "Error", "Speed-up"], rows
    )


def main(folder: Path) -> None:
    shape_data.build(folder)
    paper_data.text_path(folder, "reviews")
    paper_data.raw_reviews(folder)
    compare(folder)
