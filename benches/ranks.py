"""Rounds, bytes and time for several MPI ranks on this machine: the table of docs/mpi.md."""

import json
import shutil
import subprocess
from pathlib import Path
from statistics import median
from typing import Any

import datasets
import tools
from pages import megabytes, replace_table

MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none"]
THIS_MACHINE_ONLY = ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
PROBLEMS = {"reviews": ("l1", "l2"), "fashion": ("l1",)}
TIMED_PASSES = 8


def fit(store: Path, ranks: int, *flags: object) -> dict[str, Any]:
    limits = ["--mpi", "--threads", 1, "--mem-limit", "100M", "--work-dir", store.parent, "--quiet"]
    command = [
        store.parent / "bmtrain-mpi",
        "fit",
        store,
        *limits,
        *flags,
        "-o",
        store.parent / "model",
        "--report",
        "-",
    ]
    return json.loads(
        subprocess.check_output([*MPIRUN, *THIS_MACHINE_ONLY, "-n", str(ranks), *map(str, command)])
    )


def main(folder: Path) -> None:
    build = ["cargo", "build", "--release", "--locked"]
    subprocess.run([*build, "--features", "mpi"], check=True)
    shutil.copy(tools.BMTRAIN, folder / "bmtrain-mpi")
    subprocess.run(build, check=True)
    stores = {name: tools.fresh_store(datasets.text_path(folder, name)) for name in PROBLEMS}
    rows = []
    for name, penalty in ((name, penalty) for name, penalties in PROBLEMS.items() for penalty in penalties):
        for ranks in (1, 2, 4, 8):
            report = fit(stores[name], ranks, "--penalty", penalty)
            rounds = report["passes"] + report["working_set_passes"]
            traffic = f"{report['exchanged_bytes'] / rounds / 1e6:.2f} MB"
            figures = [report["passes"], rounds, traffic, megabytes(report["peak_rss_bytes"])]
            rows.append([f"{name}, {penalty}", ranks, *figures, f"{report['seconds']['total']:.1f}"])
    replace_table(
        "mpi.md", "rounds", ["Problem", "Ranks", "Passes", "Rounds", "A round", "Peak", "Seconds"], rows
    )

    flags = ["--polish", "off", "--tol", 0, "--max-passes", TIMED_PASSES]
    rows = []
    for name, store in stores.items():
        runs = [
            [fit(store, ranks, *flags)["seconds"]["total"] / TIMED_PASSES for ranks in (1, 2)]
            for _ in range(3)
        ]
        one, two = (median(pair[side] for pair in runs) for side in (0, 1))
        rows.append([name, f"{one:.3f}", f"{two:.3f}", f"**{one / two:.2f}x**"])
    replace_table("mpi.md", "speed", ["Data", "One rank", "Two ranks", "Speed-up"], rows)
