//! The primal-dual, sampled, feature-split and constrained solvers.

use serde_json::Value;

use crate::optima::{certify, check_against, recorded, recorded_in};
use crate::support::{Folder, fixture, number};

pub const CERTIFIED: [&str; 8] = [
    "cocoa",
    "dist-sdca",
    "consensus-pd",
    "lin-consensus-pd",
    "proximal-1-pd",
    "proximal-2-pd",
    "sampled-admm",
    "feature-admm",
];

#[test]
fn each_reaches_the_recorded_optima_or_says_that_it_cannot() {
    for (folder, flags, optimum) in
        recorded("digits").into_iter().filter(|case| case.1.contains("logistic") || case.1.contains(" hinge"))
    {
        for solver in CERTIFIED {
            let flags = format!("{flags} --solver {solver} --blocks 4 --max-passes 200000");
            if flags.contains("l1") && CERTIFIED[..2].contains(&solver) {
                folder.run(&format!("fit data {flags}")).fails(2, &[solver, "l2 or elastic-net"]);
            } else {
                assert!(number(&certify(&folder, &flags, 1e-3, optimum)["blocks"]) >= 4.0);
            }
        }
    }
}

#[test]
fn the_primal_dual_forms_take_many_classes_and_structured_penalties() {
    let (folder, flags, optimum) = recorded_in("class-optima.tsv", "").swap_remove(5);
    for solver in ["consensus-pd", "proximal-2-pd"] {
        check_against(
            &folder,
            &format!("{flags} --solver {solver} --blocks 3 --max-passes 200000"),
            1e-3,
            optimum,
            crate::classes::objective,
        );
    }
}

#[test]
fn a_factored_block_is_what_sweeps_converge_to() {
    let folder = Folder::with_fixture("wine-alcohol.svm");
    folder.write("weights", (0..178).map(|row| format!("{}\n", row % 3)).collect::<String>());
    let primal = |flags: &str| {
        let flags = format!(
            "data --standardize --row-weights weights --solver admm --blocks 3 --rho 30 --tol 0 --max-passes 9 {flags}"
        );
        number(&folder.fit(&flags)["primal"])
    };
    let (factored, swept, rough) = (primal(""), primal("--sweeps 1000"), primal("--sweeps 1"));
    assert!((swept - factored).abs() < (rough - factored).abs() / 10.0, "{factored} {swept} {rough}");
    let exact = folder.fit("data --standardize --tol 1e-10");
    let found = folder.fit("data --standardize --solver admm --blocks 5 --tol 1e-8");
    assert!(
        (number(&found["primal"]) / number(&exact["primal"]) - 1.0).abs() < 1e-8
            && found["status"] == "converged"
    );
}

#[test]
fn sampled_rounds_read_less_and_leave_a_pass_to_measure() {
    let folder = Folder::with_fixture("digits-3-8.svm");
    let fit = |flags: &str| folder.fit(&format!("data --penalty l2 --blocks 2 --max-passes 2 {flags}"));
    assert_eq!(fit("--solver admm")["primal"], fit("--solver sampled-admm --sample 1")["primal"]);
    // Several rounds fit into the one pass that is not needed for measuring.
    let [once, sampled] =
        ["0.8", "0.1"].map(|share| fit(&format!("--solver sampled-admm --sample {share} --trace trace")));
    assert!(sampled["passes"] == 2 && folder.text("trace").lines().count() == 1, "{sampled}");
    assert!(sampled["primal"] != once["primal"] && number(&sampled["primal"]) < 357.0 / 5.0, "{sampled}");
    assert!(
        (number(&sampled["primal"]) / crate::optima::objective(&folder, "--loss squared-hinge --penalty l2")
            - 1.0)
            .abs()
            < 1e-9
    );
}

/// A conic solver's optimum, and its variables.
pub fn conic(name: &str) -> (f64, Vec<f64>) {
    let table = std::fs::read_to_string(fixture("constrained.tsv")).unwrap();
    let line = table.lines().find_map(|line| line.strip_prefix(name)).unwrap();
    let mut numbers: Vec<f64> = line.split_whitespace().map(|number| number.parse().unwrap()).collect();
    (numbers.remove(0), numbers)
}

pub const ROBUST: &str = "data --loss hinge --penalty l2 --lambda 2 --precision f64 --blocks 4 --tol 1e-5";

/// The last two kinds of iris, with a fixture of their noise.
pub fn noisy_iris(noise: &str) -> Folder {
    let iris = std::fs::read_to_string(fixture("iris.svm")).unwrap();
    let folder = Folder::with_data(iris.split_inclusive('\n').skip(50).collect::<String>());
    folder.write("noise", std::fs::read(fixture(noise)).unwrap());
    folder
}

#[track_caller]
pub fn assert_robust(folder: &Folder, report: &Value, (optimum, expected): (f64, Vec<f64>)) {
    let weights = folder.weights("model");
    assert!(
        weights.len() == 5
            && weights.values().zip(&expected).all(|(found, expected)| (found - expected).abs() < 5e-3),
        "{weights:?} {expected:?}"
    );
    assert!(
        report["status"] == "converged" && (number(&report["primal"]) / optimum - 1.0).abs() < 2e-5,
        "{report}"
    );
    assert!(
        number(&report["dual"]) <= optimum * (1.0 + 1e-8) && number(&report["max_violation"]) < 1e-3,
        "{report}"
    );
}

#[test]
fn the_robust_svm_matches_a_conic_solver() {
    for (noise, flag) in [("iris-deviations", "--deviations"), ("iris-factors", "--noise-factor")] {
        let folder = noisy_iris(noise);
        for solver in ["", "--polish off", "--solver nested-admm"] {
            assert_robust(
                &folder,
                &folder.fit(&format!("{ROBUST} {flag} noise --delta 0.2 {solver}")),
                conic(noise),
            );
        }
    }
}

#[test]
fn without_noise_the_robust_svm_is_the_hinge_svm() {
    let folder = noisy_iris("iris-factors");
    let optimum = number(&folder.fit(&ROBUST.replace("1e-5", "1e-10"))["primal"]);
    let weights: Vec<f64> = folder.weights("model").into_values().collect();
    folder.write("noise", "1:0\n");
    for flags in ["--solver constrained-admm", "--deviations noise"] {
        assert_robust(&folder, &folder.fit(&format!("{ROBUST} {flags}")), (optimum, weights.clone()));
    }
    folder.write("noise", "1:0.2 4:0.1\n");
    let shared = folder.fit(&format!("{ROBUST} --deviations noise"));
    folder.write("noise", "0 1:0.2 4:0.1\r\n".repeat(100));
    assert!(
        shared["primal"] == folder.fit(&format!("{ROBUST} --deviations noise"))["primal"]
            && number(&shared["primal"]) > 1.1 * optimum
    );

    for (noise, words) in [
        ("1:1\n".repeat(99), ["data, line 100", "ends at line 99"]),
        ("1:1\n".repeat(101), ["noise, line 101", "100 lines"]),
        ("1:1\n\n1:-1\n".into(), ["noise, line 3", "from 0 up"]),
        ("0.1\n".into(), ["noise names no feature", "1:0.1"]),
        ("99:1\n".into(), ["noise names no feature", "1:0.1"]),
        ("1:1 x\n".into(), ["noise, line 1", "index:value"]),
    ] {
        folder.write("noise", noise);
        folder.run(&format!("fit {ROBUST} --deviations noise")).fails(1, &words);
    }
    folder.run("fit data --deviations noise").fails(2, &["--loss hinge --penalty l2"]);
}

#[test]
fn standardising_scales_the_noise_with_its_feature() {
    let primal = |unit: f64| {
        let rows = [(1, 3.0, 1), (1, 2.0, 4), (-1, 1.0, 2), (-1, 2.5, 1), (1, 4.0, 2), (-1, 0.5, 3)];
        let folder = Folder::with_data(rows.map(|(y, a, b)| format!("{y} 1:{} 2:{b}\n", a * unit)).concat());
        folder.write("noise", format!("1:{} 2:0.1\n", 0.3 * unit));
        ["", "--deviations noise"]
            .map(|noise| number(&folder.fit(&format!("{ROBUST} --standardize {noise}"))["primal"]))
    };
    let ([plain, noisy], [_, in_other_units]) = (primal(1.0), primal(1000.0));
    assert!(
        noisy > 1.05 * plain && (in_other_units / noisy - 1.0).abs() < 1e-4,
        "{plain} {noisy} {in_other_units}"
    );
}

#[test]
fn the_smallest_ball_matches_a_conic_solver() {
    let (folder, (radius, centre)) = (Folder::with_fixture("digits-3-8.svm"), conic("digits-ball"));
    let found = folder.run("ball data --blocks 4 --tol 1e-4 --json").json();
    let [least, most] = ["least_radius", "radius"].map(|name| number(&found[name]) / radius - 1.0);
    assert!(
        (-1e-4..1e-7).contains(&least)
            && (-1e-7..1e-4).contains(&most)
            && number(&found["max_violation"]) < 1e-3,
        "{found}"
    );
    for (index, expected) in (1..).zip(centre) {
        assert!(
            (found["centre"][format!("{index}")].as_f64().unwrap_or(0.0) - expected).abs() < 5e-3,
            "{index}"
        );
    }

    // A right triangle far from the origin, whose first column is no label; and one point.
    for (table, radius, x) in
        [("x,y\n1000,0\n1006,0\n1000,8\n1001,1\n", 5.0, 1003.0), ("x,y\n7,1\n7,1\n", 0.0, 7.0)]
    {
        let found = folder.run_with_input("ball - --tol 1e-7 --json -o centre", table.as_bytes()).json();
        assert!(
            (number(&found["radius"]) - radius).abs() + (number(&found["centre"]["x"]) - x).abs() < 5e-3,
            "{found}"
        );
        assert!(folder.text("centre").starts_with("feature\tcentre\nx\t"));
    }
}

#[test]
fn the_robust_svm_is_certified_on_unscaled_columns_and_keeps_its_best_model() {
    let (folder, optimum) = (Folder::with_fixture("breast-cancer.svm"), conic("breast-cancer-deviations").0);
    folder.write("noise", std::fs::read(fixture("breast-cancer-deviations")).unwrap());
    let flags = "data --loss hinge --penalty l2 --deviations noise --max-passes 500 --trace trace";
    let report = folder.fit(flags);
    assert!(report["status"] == "converged" && number(&report["dual"]) <= optimum, "{report}");
    assert!((-1e-6..1e-3).contains(&(number(&report["primal"]) / optimum - 1.0)), "{report}");

    let report = folder.fit(&format!("{flags} --polish off --blocks 4"));
    let objectives: Vec<f64> = folder
        .text("trace")
        .lines()
        .map(|line| number(&serde_json::from_str::<Value>(line).unwrap()["primal"]))
        .collect();
    assert!(
        objectives.is_sorted_by(|before, after| before >= after)
            && number(&report["primal"]) < 1.02 * optimum,
        "{report}"
    );
}

#[test]
fn feature_admm_closes_its_gap_on_unscaled_and_correlated_columns() {
    for (folder, flags, optimum) in
        recorded("breast").into_iter().filter(|case| case.1.contains("squared-hinge"))
    {
        certify(&folder, &format!("{flags} --solver feature-admm"), 1e-3, optimum);
    }
}

#[test]
fn a_flag_that_does_nothing_draws_a_warning() {
    let folder = Folder::with_fixture("digits-3-8.svm");
    for (idle, busy, words) in [
        ("--solver sdca-admm", "--solver sdca-admm --blocks 2", "lambda does nothing; give --blocks"),
        (
            "--solver sdca-admm --blocks 2 --penalty l2",
            "--solver admm --penalty l2",
            "--penalty does nothing",
        ),
        (
            "--solver constrained-admm --loss hinge --penalty l2 --sweeps 3",
            "--solver admm --sweeps 3",
            "--sweeps does nothing",
        ),
        ("--solver admm --polish off", "--polish off", "--polish does nothing"),
        ("--solver sampled-admm", "--solver sampled-admm --blocks 2", "sampled nothing"),
        (
            "--solver dist-sdca --penalty l2 --batch 5",
            "--solver dist-sdca --penalty l2 --batch 5 --blocks 2",
            "--batch does nothing",
        ),
    ] {
        let run = |flags: &str| folder.run(&format!("fit data -q --max-passes 5 {flags}"));
        run(idle).fails(0, &["warning", words]);
        assert_eq!(run(busy).stderr, "");
    }
    assert_eq!(folder.run("ball data --max-passes 4 --json").json()["passes"], 4);
}
