//! `--mem-limit` holds, by the kernel's own count, on data over ten times as large.
#![cfg(target_os = "linux")]

use std::fs::{self, File};
use std::time::Duration;

use serde_json::Value;

use crate::support::{Folder, Ran, number};
use crate::synthetic::Synthetic;

const MIB: u64 = 1 << 20;

fn high_water_mark(process: u32) -> Option<u64> {
    let status = fs::read_to_string(format!("/proc/{process}/status")).ok()?;
    let line = status
        .lines()
        .find_map(|line| line.strip_prefix("VmHWM:"))
        .filter(|_| status.starts_with("Name:\tbmtrain"))?;
    Some(1024 * line.split_whitespace().next()?.parse::<u64>().ok()?)
}

/// Runs a command under a limit in MiB while watching its peak, with `piped` on standard input.
#[track_caller]
pub fn run_within(folder: &Folder, limit: u64, arguments: &str, piped: Option<Synthetic>) -> Ran {
    let mut command = folder.command(&format!("{arguments} --mem-limit {limit}M --quiet"));
    let mut child = command.stdout(File::create(folder.path("stdout")).unwrap()).spawn().unwrap();
    let (stdin, mut peak) = (child.stdin.take().unwrap(), 0);
    std::thread::scope(|scope| {
        scope.spawn(move || piped.map(|data| data.write(stdin)));
        while child.try_wait().unwrap().is_none() {
            peak = peak.max(high_water_mark(child.id()).unwrap_or(0));
            std::thread::sleep(Duration::from_millis(1));
        }
    });
    assert!(peak > 0 && peak <= limit * MIB, "{arguments}: peak {peak}");
    Ran { stdout: folder.read("stdout"), ..Ran::of(child.wait_with_output().unwrap()) }
}

#[track_caller]
pub fn fit_within(folder: &Folder, limit: u64, arguments: &str, piped: Option<Synthetic>) -> Value {
    let report = run_within(folder, limit, &format!("fit {arguments} -o model --report -"), piped).json();
    assert!(number(&report["peak_rss_bytes"]) <= (limit * MIB) as f64, "{report}");
    report
}

/// Writes `data` and converts it to `store`.
pub fn large_store(data: Synthetic, limit: u64) -> Folder {
    let folder = Folder::new();
    data.write(File::create(folder.path("data")).unwrap()).unwrap();
    run_within(&folder, limit, "convert data -o store", None).text();
    let [text, store] = ["data", "store"].map(|name| fs::metadata(folder.path(name)).unwrap().len());
    assert!(text > 10 * limit * MIB && store * 10 <= text * 4, "{text} bytes of text, {store} of store");
    folder
}

#[test]
fn sparse_rows_hold_the_limit_in_every_command() {
    let folder = large_store(Synthetic::new(60_000, 60_000, 200), 16);
    let tight = fit_within(&folder, 16, "store --loss logistic --lambda 5 --test data", None);
    assert!(tight["status"] == "converged" && number(&tight["working_set_passes"]) > 0.0, "{tight}");
    let from_text = run_within(&folder, 16, "predict model data", None).text();
    assert_eq!(from_text.lines().count(), 60_000);
    assert!(run_within(&folder, 16, "predict model store", None).text() == from_text);
    assert_eq!(
        run_within(&folder, 16, "eval model store --json", None).json()["accuracy"],
        tight["test"]["accuracy"]
    );
    run_within(&folder, 16, "info store --verify", None).text();

    let roomy = folder.fit("store --loss logistic --lambda 5 --mem-limit 1G --tol 1e-6");
    assert!(
        number(&tight["dual"]) <= number(&roomy["primal"])
            && number(&tight["primal"]) <= number(&roomy["dual"]) * 1.0011
    );
}

#[test]
fn dense_rows_hold_the_limit_through_newtons_method() {
    let folder = large_store(Synthetic::new(80_000, 200, 200), 16);
    let report =
        fit_within(&folder, 16, "store --loss squared --tol 1e-8 --threads 64 --page-cache drop", None);
    assert!(report["status"] == "converged" && report["phases"][0]["phase"] == "newton", "{report}");
}

#[test]
fn millions_of_short_rows_from_a_pipe_hold_the_limit() {
    let (folder, data) = (Folder::new(), Synthetic::new(5_000_000, 30, 3));
    assert_eq!(fit_within(&folder, 16, "-", Some(data))["status"], "converged");
    assert_eq!(run_within(&folder, 16, "eval model - --json", Some(data)).json()["rows"], 5_000_000);
}

#[test]
fn too_many_features_are_refused_with_a_limit_that_does() {
    for stride in [1, 2000] {
        let folder = Folder::with_data(Synthetic { stride, ..Synthetic::new(3000, 2_000_000, 1000) }.text());
        let refused = run_within(&folder, 16, "fit data -o model", None);
        refused.fails(1, &["too small for the weights of", "features; use --mem-limit"]);
        let named =
            refused.stderr.rsplit("--mem-limit ").next().unwrap().split('M').next().unwrap().parse().unwrap();
        assert!(named < 100);
        fit_within(&folder, named, "data --penalty l2 --max-passes 3", None);
    }
}

#[test]
fn an_endless_line_is_refused_within_the_limit() {
    let folder = Folder::with_data(format!("1 1:1\n-1{}", " 1:1".repeat(10 << 20)));
    run_within(&folder, 16, "fit data", None).fails(1, &["data, line 2", "too long for --mem-limit 16M"]);
}

#[test]
fn many_classes_hold_the_limit_in_every_command() {
    let folder = large_store(Synthetic { kinds: 10, ..Synthetic::new(130_000, 2000, 100) }, 16);
    for flags in ["--loss multinomial --penalty nuclear --standardize", "--class-weight balanced --lambda 20"]
    {
        assert_eq!(
            fit_within(&folder, 16, &format!("store {flags} --max-passes 5 --test store"), None)["outputs"],
            20
        );
    }
    let [from_text, from_store] =
        ["data", "store"].map(|data| run_within(&folder, 16, &format!("predict model {data}"), None).text());
    assert!(from_text == from_store && from_text.lines().count() == 130_000);
    run_within(
        &folder,
        16,
        "cv store --folds 2 --points 2 --lambda-min 100 --max-passes 4 --plot plot",
        None,
    )
    .text();
}

#[test]
fn dual_variables_far_larger_than_their_rows_hold_the_limit() {
    let data = Synthetic { kinds: 250, ..Synthetic::new(50_000, 30, 3) };
    assert_eq!(
        fit_within(&Folder::new(), 16, "- --loss logistic --max-passes 3", Some(data))["outputs"],
        500
    );
}

#[test]
fn a_feature_costs_little_more_than_32_bytes() {
    let row = |row: u32| {
        let entries: String = (1..=1000).map(|own| format!(" {}:1", 1000 * row + own)).collect();
        format!("{}{entries}\n", row % 2)
    };
    let folder = Folder::with_data((0..920).map(row).collect::<String>());
    assert_eq!(fit_within(&folder, 40, "data --penalty l2 --threads 2", None)["features"], 920_000);
}
