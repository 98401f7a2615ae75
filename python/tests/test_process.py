"""What a call does to the process that makes it."""

import re
import signal
import subprocess
import sys
from pathlib import Path

import pytest

PEAK = """
import blockmin, numpy as np, pyarrow as pa
from scipy import sparse
def status(name):
    return next(int(line.split()[1]) >> 10 for line in open("/proc/self/status") if line.startswith(name))
x, y = np.random.default_rng(0).random((20_000, 50)), np.arange(400_000.0) % 7
batch = pa.record_batch(list(x.T.copy()), names=[f"c{j}" for j in range(50)])
blockmin.Regressor().fit(pa.table(batch).slice(0, 100), "c0")
np.save("x.npy", np.tile(x, (20, 1)))
data = CONTAINER
open("/proc/self/clear_refs", "w").write("5")
before = status("VmRSS")
assert blockmin.Regressor(loss="squared", mem_limit="32M").fit(data, y).report_["rows"] == len(y)
print(status("VmHWM") - before, status("VmRSS") - before)
"""


def run(script, folder):
    return subprocess.run(
        [sys.executable, "-c", script], cwd=folder, stdout=subprocess.PIPE, text=True, check=True
    ).stdout


@pytest.mark.parametrize(
    "container",
    [
        "pa.RecordBatchReader.from_batches(batch.schema, [batch] * 20)",
        "pa.Table.from_batches([batch] * 20).to_pandas()",
        "np.load('x.npy', mmap_mode='r')",
        "sparse.csr_array(np.load('x.npy'))",
        "sparse.csc_array(np.load('x.npy')[:, :10])",
    ],
)
def test_a_call_adds_no_more_than_its_limit(container, tmp_path):
    peak, left = map(int, run(PEAK.replace("CONTAINER", container), tmp_path).split())
    # What the allocator keeps of freed batches would come on top of the solver's buffers.
    assert peak <= 32 and left <= 8


SCORING = """
import blockmin, numpy as np, pyarrow as pa
def status(name):
    return next(int(line.split()[1]) << 10 for line in open("/proc/self/status") if line.startswith(name))
x, y = np.random.default_rng(0).random((200_000, 4)), np.arange(200_000) % 50
table = pa.table(list(x.T), names=list("abcd"))
model = blockmin.Classifier(loss="multinomial", penalty="l2", mem_limit="32M").fit(table[:500], y[:500])
for method in ("predict", "score", "decision_function", "predict_proba"):
    for data in (table, table.to_reader(9999)):
        open("/proc/self/clear_refs", "w").write("5")
        before = status("VmRSS")
        size = np.asarray(getattr(model, method)(data, *[y] * (method == "score"))).nbytes
        print(status("VmHWM") - before - size)
"""


def test_scoring_adds_no_more_than_its_limit_and_its_result(tmp_path):
    added = list(map(int, run(SCORING, tmp_path).split()))
    assert len(added) == 8 and max(added) <= 32 << 20


def test_ctrl_c_raises_and_no_handler_is_left(fixtures):
    script = f"""
import blockmin, signal
endless = blockmin.Classifier(loss="hinge", solver="online-md", max_passes=10**9, verbose=True)
try:
    endless.fit({str(fixtures / "digits-3-8.svm")!r})
except KeyboardInterrupt:
    raise SystemExit(7 if signal.getsignal(signal.SIGINT) is signal.default_int_handler else 1)
"""
    restore = lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)  # noqa: E731
    with subprocess.Popen(
        [sys.executable, "-c", script], stderr=subprocess.PIPE, text=True, preexec_fn=restore
    ) as child:
        assert any("objective" in line for line in child.stderr)
        child.send_signal(signal.SIGINT)
        child.communicate(timeout=60)
    assert child.returncode == 7


def test_the_command_is_the_program(fixtures, tmp_path):
    command = Path(sys.executable).with_name("bmtrain")
    subprocess.run(
        [command, "fit", fixtures / "iris.svm", "--mem-limit", "20M", "-o", tmp_path / "model"], check=True
    )
    predicted = subprocess.check_output(
        [command, "predict", tmp_path / "model", fixtures / "iris.svm"], text=True
    )
    assert predicted.split()[0] == "setosa"
    assert subprocess.run([command, "fit", tmp_path / "absent"]).returncode == 1


@pytest.mark.parametrize("page", ["README.md", "docs/python.md"])
def test_the_examples_in_the_manual_run(page, fixtures, tmp_path):
    examples = re.findall(r"```python\n(.*?)```", (fixtures.parent / page).read_text(), re.S)
    (tmp_path / "fixtures").symlink_to(fixtures)
    assert examples
    run("\n".join(examples), tmp_path)


def test_a_build_without_mpi_says_how_to_get_it():
    command = [Path(sys.executable).with_name("bmtrain"), "fit", "data", "--mpi"]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 2 and "--features mpi" in done.stderr and "libopenmpi-dev" in done.stderr
