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

MPIRUN = ["mpirun", "--allow-run-as-root", "--oversubscribe"]
THIS_MACHINE_ONLY = ["--mca", "btl", "self,vader", "--mca", "oob_tcp_if_include", "lo"]
PROBLEMS = {"reviews": ("l1", "l2"), "fashion": ("l1",)}
TIMED_PASSES = 10
TIMED_RUNS = 7


def fit(store: Path, ranks: int, *flags: object) -> tuple[dict[str, Any], list[float]]:
    """The report, and the seconds at the end of each pass."""
    folder = store.parent
    limits = ["--mpi", "--threads", 1, "--mem-limit", "100M", "--work-dir", folder, "--quiet"]
    outputs = ["-o", folder / "model", "--trace", folder / "trace", "--report", "-"]
    command = [folder / "bmtrain-mpi", "fit", store, *limits, *flags, *outputs]
    report = subprocess.check_output([*MPIRUN, *THIS_MACHINE_ONLY, "-n", str(ranks), *map(str, command)])
    trace = (folder / "trace").read_text().splitlines()
    return json.loads(report), [json.loads(line)["seconds"] for line in trace]


def timed_passes(store: Path, ranks: int) -> tuple[float, float]:
    """Seconds for a pass after the first, and for the whole run."""
    report, ends = fit(store, ranks, "--polish", "off", "--tol", 0, "--max-passes", TIMED_PASSES)
    return (ends[-1] - ends[0]) / (len(ends) - 1), report["seconds"]["total"]


def main(folder: Path) -> None:
    build = ["cargo", "build", "--release", "--locked"]
    subprocess.run([*build, "--features", "mpi"], check=True)
    shutil.copy(tools.BMTRAIN, folder / "bmtrain-mpi")
    subprocess.run(build, check=True)
    stores = {name: tools.fresh_store(datasets.text_path(folder, name)) for name in PROBLEMS}
    rows = []
    for name, penalty in ((name, penalty) for name, penalties in PROBLEMS.items() for penalty in penalties):
        for ranks in (1, 2, 4, 8):
            report, _ = fit(stores[name], ranks, "--penalty", penalty)
            rounds = report["passes"] + report["working_set_passes"]
            traffic = f"{report['exchanged_bytes'] / rounds / 1e6:.2f} MB"
            figures = [report["passes"], rounds, traffic, megabytes(report["peak_rss_bytes"])]
            rows.append([f"{name}, {penalty}", ranks, *figures, f"{report['seconds']['total']:.1f}"])
    replace_table(
        "mpi.md", "rounds", ["Problem", "Ranks", "Passes", "Rounds", "A round", "Peak", "Seconds"], rows
    )

    rows = []
    for name, store in stores.items():
        runs = [[timed_passes(store, ranks) for ranks in (1, 2)] for _ in range(TIMED_RUNS)]
        for place, what in enumerate(["a pass after the first", f"a whole run of {TIMED_PASSES} passes"]):
            one, two = (median(pair[side][place] for pair in runs) for side in (0, 1))
            rows.append([f"{name}, {what}", f"{one:.3f}", f"{two:.3f}", f"**{one / two:.2f}x**"])
    replace_table("mpi.md", "speed", ["Seconds for", "One rank", "Two ranks", "Speed-up"], rows)
