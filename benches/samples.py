"""A pass of the losses over several rows, beside a logistic pass over the same rows."""

from pathlib import Path

import shape_data
import tools
from pages import replace_table

FLAGS = "--polish off --tol 0 --max-passes 8 --mem-limit 64M -o /dev/null --report -"
# For each table: how a logistic fit reads it, how these losses do, and the losses.
TABLES = {
    "searches": (
        "--label relevant --ignore grade,query",
        "--label grade --query query --ignore relevant",
        ("pairwise", "listwise"),
    ),
    "lifetimes": ("--label died --ignore days", "--formula Surv(days,died)~.", ("cox",)),
}


def seconds_a_pass(table: Path, reading: str, losses: tuple[str, ...]) -> list[float]:
    store = table.with_suffix(".bm")
    tools.measure([tools.BMTRAIN, "convert", table, *reading.split(), "-o", store, "--quiet"], table.parent)

    def once(loss: str) -> float:
        report = tools.run_json(table.parent, "fit", store, "--loss", loss, *FLAGS.split())[2]
        return report["seconds"]["total"] / report["passes"]

    medians = [sorted(once(loss) for _ in range(3))[1] for loss in losses]
    store.unlink()
    return medians


def main(folder: Path) -> None:
    shape_data.build(folder)
    rows = []
    for name, (by_rows, by_samples, losses) in TABLES.items():
        table = folder / f"{name}.parquet"
        (logistic,) = seconds_a_pass(table, by_rows, ("logistic",))
        for loss, own in zip(losses, seconds_a_pass(table, by_samples, losses), strict=True):
            rows.append([f"{name}, {loss}", f"{own:.2f}", f"{logistic:.2f}", f"{own / logistic:.1f}x"])
    replace_table("performance.md", "samples", ["Job", "A pass", "A logistic pass", "Ratio"], rows)
