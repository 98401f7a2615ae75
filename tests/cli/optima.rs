//! The model is near the optimum, the report is true of it, and the bound is never above the optimum.

use serde_json::Value;

use crate::support::{Folder, fixture, number, scores};
use crate::synthetic::Synthetic;

/// The accuracy of the recorded optima.
const SLACK: f64 = 1e-7;

pub fn flag<'a>(flags: &'a str, name: &str) -> Option<&'a str> {
    flags.split(' ').skip_while(|word| *word != name).nth(1)
}

/// The objective of the exported model, from the documented formulas.
pub fn objective(folder: &Folder, flags: &str) -> f64 {
    let (text, weights) = (folder.text("data"), folder.weights("model"));
    let loss = |(label, z): (&str, f64)| {
        let m = if ["malignant", "8", "+1"].contains(&label) { z } else { -z };
        let r = label.parse().map_or(f64::NAN, |y: f64| (y - z).abs());
        let huber = |size: f64| if size < 1.0 { size * size / 2.0 } else { size - 0.5 };
        match flag(flags, "--loss").unwrap() {
            "squared" => r * r / 2.0,
            "huber" => huber(r),
            "quantile" => r / 2.0,
            "epsilon-insensitive" => (r - 0.1).max(0.0),
            "squared-epsilon-insensitive" => (r - 0.1).max(0.0).powi(2),
            "logistic" => (-m).exp().ln_1p(),
            "hinge" => (1.0 - m).max(0.0),
            "squared-hinge" => (1.0 - m).max(0.0).powi(2),
            "smoothed-hinge" => huber((1.0 - m).max(0.0)),
            other => panic!("{other}"),
        }
    };
    let ratio = match flag(flags, "--penalty") {
        Some("l2") => 0.0,
        Some("elastic-net") => 0.5,
        _ => 1.0,
    };
    let penalised = weights.iter().filter(|(feature, _)| *feature != "intercept");
    let penalty: f64 = penalised.map(|(_, w)| ratio * w.abs() + (1.0 - ratio) * w * w / 2.0).sum();
    scores(&text, &weights).into_iter().map(loss).sum::<f64>()
        + flag(flags, "--lambda").map_or(1.0, |lambda| lambda.parse().unwrap()) * penalty
}

/// Fits, checks the report and every line of the trace against `optimum`, and returns the report.
#[track_caller]
pub fn certify(folder: &Folder, flags: &str, tol: f64, optimum: f64) -> Value {
    check_against(folder, flags, tol, optimum, objective)
}

/// The same, where `objective` measures the exported model.
#[track_caller]
pub fn check_against(
    folder: &Folder,
    flags: &str,
    tol: f64,
    optimum: f64,
    objective: fn(&Folder, &str) -> f64,
) -> Value {
    let report = folder.fit(&format!("data {flags} --tol {tol} --precision f64 --trace trace"));
    let (reached, primal, dual) =
        (objective(folder, flags), number(&report["primal"]), number(&report["dual"]));
    assert_eq!(report["status"], "converged", "{flags}");
    assert!((primal / reached - 1.0).abs() < 1e-9, "{flags}: reports {primal}, has {reached}");
    assert!(
        (-SLACK..=tol * 1.01 + SLACK).contains(&(reached / optimum - 1.0)),
        "{flags}: {reached} against {optimum}"
    );
    assert!(primal - dual <= tol * primal && (number(&report["gap"]) - (1.0 - dual / primal)).abs() < 1e-12);
    let trace = folder.text("trace");
    assert_eq!(
        report["passes"],
        serde_json::from_str::<Value>(trace.lines().last().unwrap()).unwrap()["pass"]
    );
    for record in trace.lines().map(|line| serde_json::from_str::<Value>(line).unwrap()) {
        assert!(number(&record["dual"]) <= optimum * (1.0 + SLACK), "{flags}: {record} against {optimum}");
    }
    report
}

/// Each recorded case whose data's name starts with `prefix`: a folder with that data, flags and the optimum.
pub fn recorded(prefix: &str) -> Vec<(Folder, String, f64)> {
    recorded_in("optima.tsv", prefix)
}

pub fn recorded_in(file: &str, prefix: &str) -> Vec<(Folder, String, f64)> {
    let table = std::fs::read_to_string(fixture(file)).unwrap();
    let rows = table
        .lines()
        .skip(1)
        .filter(|line| line.starts_with(prefix))
        .map(|line| line.split('\t').collect::<Vec<_>>());
    let cases: Vec<_> =
        rows.map(|row| (Folder::with_fixture(row[0]), row[1].to_owned(), row[2].parse().unwrap())).collect();
    assert!(!cases.is_empty());
    cases
}

fn phases(report: &Value) -> Vec<&str> {
    report["phases"].as_array().unwrap().iter().map(|phase| phase["phase"].as_str().unwrap()).collect()
}

#[test]
fn every_loss_and_penalty_is_certified_on_unscaled_data() {
    for (folder, flags, optimum) in recorded("") {
        certify(&folder, &flags, 1e-6, optimum);
    }
}

#[test]
fn da_bcd_alone_certifies_them_too() {
    for (folder, flags, optimum) in recorded("") {
        let report =
            certify(&folder, &format!("{flags} --polish off --blocks 7 --max-passes 100000"), 1e-3, optimum);
        assert!(phases(&report).iter().all(|phase| ["da-bcd", "audit"].contains(phase)));
        assert!(number(&report["blocks"]) >= 7.0);
    }
}

#[test]
fn a_given_eta_and_a_block_for_every_row_reach_the_same_optimum() {
    let (folder, flags, optimum) = recorded("digits").swap_remove(0);
    certify(&folder, &format!("{flags} --polish off --eta 0.3"), 1e-4, optimum);
    let report = certify(&folder, &format!("{flags} --polish off --blocks 100000"), 1e-2, optimum);
    assert_eq!(report["blocks"], report["rows"]);
}

#[test]
fn a_working_set_agrees_with_da_bcd_alone() {
    let folder = Folder::with_data(Synthetic::new(3000, 20_000, 40).text());
    for flags in [
        "--loss squared-hinge --lambda 4",
        "--loss logistic --penalty elastic-net --lambda 3 --no-intercept",
        "--loss hinge --lambda 3",
    ] {
        let tol = if flags.contains("--loss hinge") { 1e-4 } else { 1e-8 };
        let alone =
            folder.fit(&format!("data {flags} --polish off --precision f64 --tol {tol} --max-passes 100000"));
        let report = folder.fit(&format!("data {flags} --precision f64 --tol {tol}"));
        assert!(phases(&report).contains(&"working-set") && report["status"] == "converged", "{report}");
        assert!(number(&report["passes"]) < number(&alone["passes"]));
        assert!((number(&report["primal"]) / objective(&folder, flags) - 1.0).abs() < 1e-9);
        for (bounded, by) in [(&alone, &report), (&report, &alone)] {
            assert!(number(&by["dual"]) <= number(&bounded["primal"]) * (1.0 + 1e-12));
        }
    }
}

#[test]
fn rounding_on_huge_columns_does_not_spoil_the_bound() {
    let row = |row: i32| {
        let [small, huge, noise] = [1.0, 1.7, 2.9].map(|speed| (speed * f64::from(row)).sin());
        format!("{} 1:{small} 2:{}\n", 80.0 + 3.0 * small + 9.0 * huge + 5.0 * noise, 1e7 * (2.0 + huge))
    };
    let folder = Folder::with_data((0..5000).map(row).collect::<String>());
    for seed in 0..4 {
        assert_eq!(folder.fit(&format!("data --loss huber --tol 1e-6 --seed {seed}"))["status"], "converged");
    }
}

#[test]
fn degenerate_problems_give_the_right_model() {
    let solve = |data: &str, flags: &str| {
        let folder = Folder::with_data(data);
        let report = folder.fit(&format!("data --loss squared --precision f64 --tol 1e-12 {flags}"));
        assert_eq!(report["status"], "converged", "{data:?}");
        folder.weights("model")
    };
    let close = |found: f64, expected: f64| (found / expected - 1.0).abs() < 1e-5;
    assert_eq!(solve("0 1:1\n0 1:2 2:1\n", "").into_values().collect::<Vec<_>>(), [0.0]);
    assert!(solve("3\n5 1:0\n", "--no-intercept").is_empty());
    assert!(close(solve("3\n5 1:0\n", "")["intercept"], 4.0));
    assert!(close(solve("0.7 1:1\n0.7 1:2\n0.7 2:1\n", "")["intercept"], 0.7));
    // Ridge with one feature: w = x . y / (|x|^2 + lambda).
    assert!(close(solve("1e-30 1:1\n2e-30 1:2\n", "--penalty l2 --no-intercept")["1"], 5e-30 / 6.0));
    assert!(close(solve("1 1:1e100\n2 1:1e100\n", "--no-intercept --lambda 1e99")["1"], 1.45e-100));
}
