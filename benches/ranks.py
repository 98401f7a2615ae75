"""Rounds, bytes and time for several MPI ranks on this machine: the tables of docs/performance.md."""

import json
import shutil
import subprocess
from pathlib import Path
from statistics import median
from typing import Any

import paper_data
import tools
from pages import megabytes, replace_table

MPIRUN = [
    "mpirun",
    "--allow-run-as-root",
    "--oversubscribe",
    "--bind-to",
    "none",
    "--mca",
    "mpi_yield_when_idle",
    "1",
]
THIS_MACHINE_ONLY = ["--mca", "pml", "ob1", "--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
RANKS = {("reviews", "l2"): (1, 2, 8, 32), ("reviews", "l1"): (1, 2, 8), ("fashion", "l1"): (1, 2, 8)}
SHARDS = 4
TIMED_PASSES = 10
TIMED_RUNS = 5


def fit(data: Path, ranks: int, *flags: object) -> tuple[dict[str, Any], list[float]]:
    """The report, and the seconds at the end of each pass."""
    folder = data.parent
    limits = ["--mpi", "--threads", 1, "--mem-limit", "100M", "--work-dir", folder, "--quiet"]
    outputs = ["-o", folder / "model", "--trace", folder / "trace", "--report", "-"]
    command = [folder / "bmtrain-mpi", "fit", data, *limits, *flags, *outputs]
    report = subprocess.check_output([*MPIRUN, *THIS_MACHINE_ONLY, "-n", str(ranks), *map(str, command)])
    trace = (folder / "trace").read_text().splitlines()
    return json.loads(report), [json.loads(line)["seconds"] for line in trace]


def timed_passes(store: Path, ranks: int) -> tuple[float, float]:
    """Seconds for a pass after the first, and for the whole run."""
    report, ends = fit(store, ranks, "--polish", "off", "--tol", 0, "--max-passes", TIMED_PASSES)
    return (ends[-1] - ends[0]) / (len(ends) - 1), report["seconds"]["total"]


def sorted_shards(folder: Path) -> Path:
    lines = paper_data.text_path(folder, "reviews").read_bytes().splitlines(keepends=True)
    lines.sort(key=lambda line: line.split(maxsplit=1)[0])
    for rank in range(SHARDS):
        shard = lines[rank * len(lines) // SHARDS : (rank + 1) * len(lines) // SHARDS]
        (folder / f"shard-{rank}.svm").write_bytes(b"".join(shard))
    return folder / "shard-{rank}.svm"


def main(folder: Path) -> None:
    build = ["cargo", "build", "--release", "--locked"]
    subprocess.run([*build, "--features", "mpi"], check=True)
    shutil.copy(tools.BMTRAIN, folder / "bmtrain-mpi")
    subprocess.run(build, check=True)
    stores = {name: tools.fresh_store(paper_data.text_path(folder, name)) for name in ("reviews", "fashion")}
    runs = [
        (name, stores[name], penalty, ranks) for (name, penalty), counts in RANKS.items() for ranks in counts
    ]
    rows = []
    for name, data, penalty, ranks in [
        ("reviews in sorted shards", sorted_shards(folder), "l2", SHARDS),
        *runs,
    ]:
        report, _ = fit(data, ranks, "--penalty", penalty)
        traffic = f"{report['exchanged_bytes'] / report['passes'] / 1e6:.1f} MB"
        figures = [
            report["passes"],
            report["working_set_passes"],
            traffic,
            megabytes(report["peak_rss_bytes"]),
        ]
        rows.append([f"{name}, {penalty}", ranks, *figures])
    replace_table(
        "performance.md",
        "rounds",
        ["Problem", "Ranks", "Passes", "Passes over working sets", "Sent in a pass", "Peak"],
        rows,
    )

    rows = []
    for name, store in stores.items():
        pairs = [[timed_passes(store, ranks) for ranks in (1, 2)] for _ in range(TIMED_RUNS)]
        for place, what in enumerate(["a pass after the first", f"a whole run of {TIMED_PASSES} passes"]):
            one, two = (median(pair[side][place] for pair in pairs) for side in (0, 1))
            rows.append([f"{name}, {what}", f"{one:.3f}", f"{two:.3f}", f"**{one / two:.2f}x**"])
    replace_table("performance.md", "speed", ["Seconds for", "One rank", "Two ranks", "Speed-up"], rows)
