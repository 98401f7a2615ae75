"""How near one thread is to the bare loop, and how a job would scale to more cores than there are."""

import json
import resource
import subprocess
import time
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import paper_data
import shape_data
import tools
from pages import replace_table
from shapes import CLICKS, POISSON, Job, run_own

CORES = 16
ROOMY = "--mem-limit 2G"
CLICKS_L2 = Job("clicks, l2", "fit", "clicks.svm", f"{CLICKS} --penalty l2", ())
JOBS = [
    CLICKS_L2,
    replace(POISSON, flags=POISSON.flags.partition(" --mem-limit")[0]),
    Job(
        "reviews, logistic, l2",
        "fit",
        "reviews.svm",
        "--loss logistic --penalty l2 --no-intercept --tol 1e-4",
        (),
    ),
]


def has_parallel_work(process: int) -> bool:
    """Whether two of its threads are running, or wait only for a core."""
    states = []
    for status in Path(f"/proc/{process}/task").glob("*/status"):
        with suppress(OSError):
            states.append("State:\tR" in status.read_text())
    return sum(states) > 1


def projection(job: Job, folder: Path) -> tuple[float, float, int]:
    """With a thread for each of `CORES`: the serial seconds, the seconds by Amdahl's law, and the passes."""
    flags = f"{job.reading} {job.flags} {ROOMY} --threads {CORES} -o /dev/null --report - --quiet".split()
    before, start, samples = resource.getrusage(resource.RUSAGE_CHILDREN), time.perf_counter(), []
    command = [str(tools.BMTRAIN), job.command, job.data, *flags]
    with subprocess.Popen(command, cwd=folder, stdout=subprocess.PIPE) as child:
        while child.poll() is None:
            with suppress(OSError):
                samples.append((has_parallel_work(child.pid), time.perf_counter()))
            time.sleep(0.005)
        passes = json.loads(child.communicate()[0])["passes"]
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    work = after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime
    starts = [start, *(moment for _, moment in samples)]
    serial = sum(
        end - began for (is_parallel, end), began in zip(samples, starts, strict=False) if not is_parallel
    )
    return serial, serial + max(work - serial, 0) / CORES, passes


def threads(folder: Path) -> None:
    rows = []
    for job in JOBS:
        tools.warm(folder / job.data)
        (one, _, (alone,)), (two, _, (paired,)) = (
            run_own(job, folder, f"{ROOMY} --threads {n}") for n in (1, 2)
        )
        serial, projected, passes = projection(job, folder)
        counts = f"{alone['passes']}, {paired['passes']}, {passes}"
        rows.append(
            [job.name, counts, f"{one:.1f}", f"{one / two:.2f}x", f"{serial:.1f}", f"{one / projected:.1f}x"]
        )
    header = ["Job", f"Passes on 1, 2, {CORES}", "One thread", "Two", "Serial seconds", f"{CORES}, projected"]
    replace_table("performance.md", "threads", header, rows)


def bare_loop(folder: Path) -> None:
    program, source = folder / "bare_loop", tools.HERE / "bare_loop.rs"
    subprocess.run(["rustc", "--edition=2024", "-O", "-o", program, source], check=True)
    bare = json.loads(subprocess.check_output([program, folder / CLICKS_L2.data]))
    (report,) = run_own(CLICKS_L2, folder, "--threads 1 --mem-limit 128M")[2]
    own = 1e9 * report["seconds"]["compute"] / report["passes"] / bare["entries"]
    row = [
        *(f"{time:.2f}" for time in (bare["score"], bare["step"], own)),
        f"{own / (bare['score'] + bare['step']):.1f}x",
    ]
    replace_table(
        "performance.md",
        "bare",
        ["Bare score", "Bare step", "bmtrain's pass", "Times both bare loops"],
        [row],
    )


def main(folder: Path) -> None:
    shape_data.build(folder)
    paper_data.text_path(folder, "reviews")
    threads(folder)
    bare_loop(folder)
