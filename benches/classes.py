"""Many classes: a table of docs/performance.md."""

import subprocess
from pathlib import Path
from statistics import median

import numpy as np
import paper_data
import tools
from pages import megabytes, replace_table

REPEATS = 3


def one_against_rest(table: paper_data.Table, liblinear_model: str) -> float:
    """The squared hinge with l2, summed over the classes."""
    x, y = table
    header, numbers = liblinear_model.split("\nw\n")
    labels = np.array(header.split("label ")[1].splitlines()[0].split(), dtype=float)
    weights = np.array(numbers.split(), dtype=float).reshape(-1, len(labels))
    margins = np.where(y[:, None] == labels, 1, -1) * (x[:, 1 : len(weights) + 1] @ weights)
    return float((np.maximum(1 - margins, 0) ** 2).sum() + (weights**2).sum() / 2)


def main(folder: Path) -> None:
    text, model = paper_data.text_path(folder, "fashion10"), folder / "model"
    table = paper_data.load(folder, "fashion10")
    tools.warm(text)
    peer_seconds, peak, _ = tools.measure(["liblinear-train", "-q", "-s", "2", text, model], folder)
    objective = one_against_rest(table, model.read_text())
    rows = [["LIBLINEAR -s 2", f"{peer_seconds:.1f}", megabytes(peak), f"{objective:.1f}", "", ""]]
    for tol in ("1e-3", "1e-4"):
        flags = ["--penalty", "l2", "--no-intercept", "--mem-limit", "64M", "--tol", tol]
        tools.warm(text)
        runs = [
            tools.run_json(folder, "fit", text, *flags, "-o", model, "--report", "-") for _ in range(REPEATS)
        ]
        seconds, peak = median(run[0] for run in runs), max(run[1] for run in runs)
        exported = subprocess.check_output(
            [tools.BMTRAIN, "export", model, "--format", "liblinear"], text=True
        )
        figures = [f"{seconds:.1f}", megabytes(peak), f"{one_against_rest(table, exported):.1f}"]
        rows.append(
            [f"bmtrain --tol {tol}", *figures, runs[0][2]["passes"], f"**{peer_seconds / seconds:.1f}x**"]
        )
    flags = ["--loss", "multinomial", "--tol", "1e-4", "--mem-limit", "64M"]
    runs = [tools.run_json(folder, "fit", text, *flags, "-o", model, "--report", "-") for _ in range(REPEATS)]
    seconds, peak, report = sorted(runs, key=lambda run: run[0])[REPEATS // 2]
    rows.append(
        ["bmtrain --loss multinomial --tol 1e-4", f"{seconds:.1f}", megabytes(peak), "", report["passes"], ""]
    )
    replace_table(
        "performance.md", "classes", ["Tool", "Seconds", "Peak", "Objective", "Passes", "Speed-up"], rows
    )
