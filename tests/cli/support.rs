//! Runs the binary in a scratch folder.

use std::collections::BTreeMap;
use std::fs;
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde_json::Value;

/// Open MPI on this machine alone, with more ranks than cores, and with an end to any hang.
const MPIRUN: &str = "--allow-run-as-root --oversubscribe --bind-to none --timeout 200 --mca mpi_yield_when_idle 1 \
                      --mca pml ob1 --mca btl self,vader --mca oob_tcp_if_include lo";

/// Tests that a script starts in the background have SIGINT ignored, and their children would inherit that.
#[allow(unsafe_code)]
fn heed_interrupts() {
    // SAFETY: the default action runs no code, and the tests have no handler that it could replace.
    unsafe { libc::signal(libc::SIGINT, libc::SIG_DFL) };
}

pub fn fixture(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("fixtures").join(name)
}

/// With a number of ranks, its commands that can run under `mpirun`.
pub struct Folder(tempfile::TempDir, Option<usize>);

pub struct Ran {
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Ran {
    pub fn of(output: std::process::Output) -> Self {
        Self {
            code: output.status.code(),
            stdout: output.stdout,
            stderr: String::from_utf8_lossy(&output.stderr).into(),
        }
    }

    /// The output of a run that must have succeeded.
    #[track_caller]
    pub fn text(self) -> String {
        assert_eq!(self.code, Some(0), "{}", self.stderr);
        String::from_utf8(self.stdout).unwrap()
    }

    #[track_caller]
    pub fn json(self) -> Value {
        serde_json::from_str(&self.text()).unwrap()
    }

    #[track_caller]
    pub fn fails(&self, code: i32, words: &[&str]) {
        assert_eq!(self.code, Some(code), "{}", self.stderr);
        assert!(
            words.iter().all(|word| self.stderr.contains(word)),
            "{:?} should say {words:?}",
            self.stderr
        );
    }
}

impl Folder {
    /// Under the build folder, as the system's own may be backed by memory.
    pub fn new() -> Self {
        Self(tempfile::tempdir_in(env!("CARGO_TARGET_TMPDIR")).unwrap(), None)
    }

    #[cfg(feature = "mpi")]
    pub fn on_ranks(self, ranks: usize) -> Self {
        Self(self.0, Some(ranks))
    }

    /// A folder with a copy of a fixture, named `data`.
    pub fn with_fixture(name: &str) -> Self {
        Self::with_data(fs::read(fixture(name)).unwrap())
    }

    pub fn with_data(content: impl AsRef<[u8]>) -> Self {
        let folder = Self::new();
        folder.write("data", content);
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) {
        fs::write(self.path(name), content).unwrap();
    }

    pub fn read(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    pub fn text(&self, name: &str) -> String {
        String::from_utf8(self.read(name)).unwrap()
    }

    pub fn names(&self) -> Vec<String> {
        let mut names: Vec<_> = fs::read_dir(self.0.path())
            .unwrap()
            .map(|entry| entry.unwrap().file_name().into_string().unwrap())
            .collect();
        names.sort();
        names
    }

    fn prepare(&self, mut command: Command) -> Command {
        heed_interrupts();
        command.current_dir(self.0.path()).env_remove("TMPDIR");
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// `arguments` are split at spaces.
    pub fn command(&self, arguments: &str) -> Command {
        // Another build, such as one for ARM under an emulator, can stand in.
        let other = std::env::var("BMTRAIN_PROGRAM");
        let (binary, ranks) = (
            other.as_deref().unwrap_or(env!("CARGO_BIN_EXE_bmtrain")),
            self.1.filter(|_| !["export", "info"].iter().any(|alone| arguments.starts_with(alone))),
        );
        let mut command = self.prepare(Command::new(ranks.map_or(binary, |_| "mpirun")));
        if let Some(ranks) = ranks {
            command.args(MPIRUN.split(' ')).args(["-n", &ranks.to_string(), binary]);
        }
        command.args(arguments.split_whitespace()).args(ranks.map(|_| "--mpi"));
        command
    }

    /// Runs a shell script in which `bmtrain` is the binary under test.
    pub fn shell(&self, script: &str) -> Ran {
        let binaries = Path::new(env!("CARGO_BIN_EXE_bmtrain")).parent().unwrap();
        let path = format!("{}:{}", binaries.display(), std::env::var("PATH").unwrap());
        Ran::of(self.prepare(Command::new("bash")).env("PATH", path).args(["-c", script]).output().unwrap())
    }

    pub fn run(&self, arguments: &str) -> Ran {
        self.run_with_input(arguments, b"")
    }

    pub fn run_with_input(&self, arguments: &str, input: &[u8]) -> Ran {
        let mut child = self.command(arguments).spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(move || stdin.write_all(input));
            Ran::of(child.wait_with_output().unwrap())
        })
    }

    /// Trains `model` and returns the report.
    #[track_caller]
    pub fn fit(&self, arguments: &str) -> Value {
        self.run(&format!("fit {arguments} -o model --report -")).json()
    }

    /// The rows of `export`, by feature.
    pub fn weights(&self, model: &str) -> BTreeMap<String, f64> {
        let table = self.run(&format!("export {model} --format tsv")).text();
        assert!(table.starts_with("feature\tweight"), "{table}");
        let rows = table.lines().skip(1).map(|line| Vec::from_iter(line.split('\t')));
        rows.map(|cells| (cells[0].to_owned(), cells[1].parse().unwrap())).collect()
    }
}

/// The same features, with weights that agree to five digits of the largest.
#[track_caller]
pub fn assert_same_weights(found: &BTreeMap<String, f64>, expected: &BTreeMap<String, f64>, case: &str) {
    let largest = expected.values().fold(0.0f64, |largest, weight| largest.max(weight.abs()));
    let are_close =
        found.values().zip(expected.values()).all(|(one, other)| (one - other).abs() <= 1e-5 * largest);
    assert!(found.keys().eq(expected.keys()) && are_close, "{case}: {found:?}, not {expected:?}");
}

pub fn number(value: &Value) -> f64 {
    value.as_f64().unwrap_or_else(|| panic!("{value} is not a number"))
}

/// Each row's label and its score under exported weights, by code that shares nothing with bmtrain.
pub fn scores<'a>(text: &'a str, weights: &BTreeMap<String, f64>) -> Vec<(&'a str, f64)> {
    let weight = |feature: &str| weights.get(feature).copied().unwrap_or(0.0);
    let row = |line: &'a str| {
        let mut words = line.split(' ');
        let label = words.next().unwrap();
        let terms = words
            .map(|pair| pair.split_once(':').unwrap())
            .map(|(index, value)| weight(index) * value.parse::<f64>().unwrap());
        (label, terms.sum::<f64>() + weight("intercept"))
    };
    text.lines().map(row).collect()
}
