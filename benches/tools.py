"""Runs bmtrain and its peers, each in its own process, and reads back their weights."""

import json
import random
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from problems import Problem

HERE = Path(__file__).resolve().parent
BMTRAIN = HERE.parent / "target/release/bmtrain"
MOST_FEATURES = 1 << 20

LIBLINEAR_SOLVERS = {
    ("squared-hinge", "l1"): 5,
    ("logistic", "l1"): 6,
    ("squared-hinge", "l2"): 1,
    ("logistic", "l2"): 0,
    ("hinge", "l2"): 3,
}
VW_PASSES = 10
VW_STEPS = (0.03, 0.3, 3)


@dataclass
class Run:
    tool: str
    seconds: float
    peak_bytes: int
    weights: np.ndarray
    report: dict[str, Any] = field(default_factory=dict)
    trace: list[dict[str, Any]] = field(default_factory=list)


def warm(path: Path) -> None:
    """Reads a file into the page cache, so that no tool pays for being the first."""
    with path.open("rb") as file:
        while file.read(1 << 24):
            pass


def measure(command: list[Any], folder: Path, stdin: Any = None) -> tuple[float, int, str]:  # noqa: ANN401
    """Wall seconds, the kernel's peak resident bytes, and standard output."""
    peak = folder / "peak"
    timed = ["/usr/bin/time", "-f", "%M", "-o", peak, *command]
    start = time.perf_counter()
    done = subprocess.run(list(map(str, timed)), stdin=stdin, stdout=subprocess.PIPE, text=True, check=True)
    return time.perf_counter() - start, 1024 * int(peak.read_text()), done.stdout


def fresh_store(text: Path) -> Path:
    store = text.with_suffix(".bm")
    subprocess.run([BMTRAIN, "convert", text, "-o", store, "--quiet"], check=True)
    return store


def run_json(folder: Path, *arguments: object) -> tuple[float, int, dict[str, Any]]:
    """A command of bmtrain's that prints JSON: its seconds, its peak, and that."""
    seconds, peak, printed = measure([BMTRAIN, *arguments, "--work-dir", folder, "--quiet"], folder)
    return seconds, peak, json.loads(printed)


def exported_weights(model: Path) -> np.ndarray:
    weights = np.zeros(MOST_FEATURES)
    for line in subprocess.check_output([BMTRAIN, "export", model], text=True).splitlines()[1:]:
        feature, weight = line.split("\t")
        if feature != "intercept":
            weights[int(feature)] = float(weight)
    return weights


def bmtrain(problem: Problem, data: Path, flags: list[str]) -> Run:
    folder = data.parent
    model, trace = folder / "model", folder / "trace"
    task = ["--loss", problem.loss, "--penalty", problem.penalty, "--mem-limit", problem.limit]
    outputs = ["-o", model, "--report", "-", "--trace", trace, "--work-dir", folder, "--quiet"]
    seconds, peak, report = measure([BMTRAIN, "fit", data, *task, *outputs, *flags], folder)
    records = [json.loads(line) for line in trace.read_text().splitlines()]
    return Run("bmtrain", seconds, peak, exported_weights(model), json.loads(report), records)


def liblinear(problem: Problem, data: Path) -> Run:
    solver, model = LIBLINEAR_SOLVERS[problem.loss, problem.penalty], data.parent / "model"
    seconds, peak, _ = measure(["liblinear-train", "-q", "-s", solver, data, model], data.parent)
    header, numbers = model.read_text().split("\nw\n")
    # Its scores are for the first label that it lists.
    sign = int(header.split("label ")[1].split()[0])
    weights = sign * np.array([0, *numbers.split()], dtype=float)
    return Run(f"LIBLINEAR -s {solver}", seconds, peak, weights)


def python_peer(tool: str, problem: Problem, data: Path, flags: str = "") -> Run:
    weights = data.parent / "weights.npy"
    command = [sys.executable, HERE / "python_peer.py", tool, problem.loss, data, weights, flags]
    _, peak, seconds = measure(command, data.parent)
    return Run(tool, float(seconds), peak, np.load(weights))


def vowpal_wabbit(problem: Problem, data: Path) -> Iterator[Run]:
    """FTRL at several steps. Its rows are shuffled and rewritten beforehand, off the clock."""
    shuffled = data.with_suffix(".vw")
    if not shuffled.exists():
        lines = data.read_text().splitlines(keepends=True)
        random.Random(0).shuffle(lines)
        shuffled.write_text("".join(line.replace(" ", " | ", 1) for line in lines))
    warm(shuffled)
    for step in VW_STEPS:
        # FTRL weighs the penalty against the losses of all its passes together.
        flags = f"--ftrl --ftrl_alpha {step} --passes {VW_PASSES} --{problem.penalty} {VW_PASSES}"
        run = python_peer("vw", problem, shuffled, flags)
        run.tool = f"Vowpal Wabbit, step {step}"
        yield run


def peer_runs(peer: str, problem: Problem, data: Path) -> list[Run]:
    """One run for each setting that the peer is given; the best of them is reported."""
    if peer == "vw":
        return list(vowpal_wabbit(problem, data))
    warm(data)
    return [liblinear(problem, data) if peer == "liblinear" else python_peer(peer, problem, data)]
