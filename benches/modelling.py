"""Many classes, paths, and the cost of the dual variables: three tables of docs/performance.md."""

import subprocess
from pathlib import Path
from statistics import median

import datasets
import numpy as np
import tools
from pages import megabytes, replace_table

REPEATS = 3


def one_against_rest(table: datasets.Table, liblinear_model: str) -> float:
    """The squared hinge with l2, summed over the classes."""
    x, y = table
    header, numbers = liblinear_model.split("\nw\n")
    labels = np.array(header.split("label ")[1].splitlines()[0].split(), dtype=float)
    weights = np.array(numbers.split(), dtype=float).reshape(-1, len(labels))
    margins = np.where(y[:, None] == labels, 1, -1) * (x[:, 1 : len(weights) + 1] @ weights)
    return float((np.maximum(1 - margins, 0) ** 2).sum() + (weights**2).sum() / 2)


def classes(folder: Path) -> None:
    text, model = datasets.text_path(folder, "fashion10"), folder / "model"
    table = datasets.load(folder, "fashion10")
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
    replace_table(
        "performance.md", "classes", ["Tool", "Seconds", "Peak", "Objective", "Passes", "Speed-up"], rows
    )


def path(folder: Path) -> None:
    text = datasets.text_path(folder, "reviews")
    rows = []
    for source, data in (("store", tools.fresh_store(text)), ("text", text)):
        tools.warm(data)
        commands = (["fit", "-o", folder / "model", "--report", "-"], ["path", "--lambda-min", "1", "--json"])
        runs = [
            [tools.run_json(folder, *command, data, "--mem-limit", "100M") for command in commands]
            for _ in range(REPEATS)
        ]
        alone, whole = (median(pair[side][0] for pair in runs) for side in (0, 1))
        peak = megabytes(max(pair[1][1] for pair in runs))
        rows.append([source, f"{alone:.1f}", f"{whole:.1f}", peak, f"**{whole / alone:.1f}**"])
    replace_table("performance.md", "path", ["From", "The last fit alone", "The path", "Peak", "Ratio"], rows)


def dual_variables(folder: Path) -> None:
    """Where they weigh most: a row has five entries, and 160 bytes of them."""
    text, random = folder / "short-rows.svm", np.random.default_rng(0)
    with text.open("w") as out:
        for label, places in zip(
            random.integers(20, size=10**6), random.integers(200, size=(10**6, 5)), strict=True
        ):
            pairs = (f"{200 * part + (place + label) // 2 + 1}:1" for part, place in enumerate(places))
            print(label, *pairs, file=out)
    store, rows = tools.fresh_store(text), []
    places = {"in memory": ("8G", "keep"), "in the page cache": ("64M", "keep"), "on disk": ("64M", "drop")}
    for place, (limit, cache) in places.items():
        flags = [
            "--penalty",
            "l2",
            "--tol",
            "0",
            "--max-passes",
            "6",
            "--mem-limit",
            limit,
            "--page-cache",
            cache,
        ]
        seconds = tools.run_json(folder, "fit", store, *flags, "-o", folder / "model", "--report", "-")[2][
            "seconds"
        ]
        rows.append([place, f"{seconds['total'] / 6:.2f}", f"{seconds['io_wait'] / 6:.2f}"])
    replace_table("performance.md", "duals", ["Dual variables", "Seconds a pass", "Waited for I/O"], rows)


def main(folder: Path) -> None:
    classes(folder)
    path(folder)
    dual_variables(folder)
