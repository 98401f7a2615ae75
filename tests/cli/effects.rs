//! Absorbed effects and clustered errors, against pyfixest and against the same levels as dummies.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::recorded::assert_recorded_estimates;
use crate::support::{Folder, number};

const WAGES: &str = "data --lambda 0 --formula wage~tenure+union";

fn predictions(folder: &Folder) -> Vec<f64> {
    folder.run("predict model data --output score").text().lines().map(|line| line.parse().unwrap()).collect()
}

#[test]
fn estimates_and_errors_are_those_of_pyfixest() {
    assert_recorded_estimates(&Folder::with_fixture("panel.csv"), "panel.csv", "");
}

#[test]
fn absorbed_levels_are_dummies_without_a_penalty() {
    let folder = Folder::with_fixture("panel.csv");
    for (label, flags) in [
        ("wage", "--loss squared --lambda 40"),
        ("wage", "--loss huber --huber-delta 0.5 --lambda 0"),
        ("wage", "--loss squared --penalty l2 --lambda 90 --standardize --weight-column hours"),
        ("visits", "--loss poisson --exposure hours --lambda 30 --upper tenure=0.1"),
        ("moved", "--loss squared-hinge --lambda 3"),
        ("wage", "--loss squared --lambda 40 --polish off"),
    ] {
        let fit = |terms: &str| {
            let report =
                folder.fit(&format!("data {flags} --tol 1e-8 --formula {label}~tenure+union{terms}"));
            assert!(number(&report["gap"]) <= 1e-8, "{flags}{terms}: {report}");
            (number(&report["primal"]), predictions(&folder))
        };
        let (absorbed, dummies) = (fit("|firm+year"), fit("+firm+C(year) --unpenalized firm,year"));
        assert!((absorbed.0 / dummies.0 - 1.0).abs() < 2e-8, "{flags}");
        assert!(absorbed.1.iter().zip(dummies.1).all(|(one, other)| (one - other).abs() < 1e-2), "{flags}");
    }
}

#[test]
fn a_penalised_raw_column_and_straight_pieces_are_certified_at_the_defaults() {
    let folder = Folder::with_fixture("panel.csv");
    for (label, flags) in [
        ("wage", "--loss squared"),
        ("visits", "--loss poisson"),
        ("visits", "--loss poisson --penalty l2"),
        ("wage", "--loss huber --huber-delta 0.1 --lambda 0"),
        ("moved", "--loss smoothed-hinge --lambda 0"),
    ] {
        let report = folder.fit(&format!("data {flags} --formula {label}~I(50000+9000*tenure)+union|worker"));
        assert!(report["status"] == "converged" && number(&report["gap"]) <= 1e-6, "{flags}: {report}");
    }
    // With its column 9000 times as long and shifted, a weight costs a 9000th, and the shift is absorbed.
    let [raw, plain] = ["I(50000+9000*tenure)|worker --lambda 9000", "tenure|worker --lambda 1"]
        .map(|problem| folder.fit(&format!("data --precision f64 --tol 1e-9 --formula wage~{problem}")));
    assert!(
        number(&raw["dual"]) <= number(&plain["primal"]) && number(&plain["dual"]) <= number(&raw["primal"])
    );
}

#[test]
fn levels_that_separate_only_together_draw_a_warning() {
    // Raising the effect of a and lowering that of p changes only the rows of b and p, whose counts are all 0.
    let row = |row: usize| {
        let (levels, count) = [("a,p", 1 + row % 4), ("b,q", 1 + row % 5), ("b,p", 0)][row % 3];
        format!("{count},{},{levels}\n", row % 7)
    };
    let folder = Folder::with_data(
        ["y,x,one,two\n".to_owned()].into_iter().chain((0..60).map(row)).collect::<String>(),
    );
    folder
        .run("fit data --formula y~x|one+two --loss poisson --lambda 0 -o model")
        .fails(0, &["20 row(s) are fitted all but perfectly", "not certified"]);
}

#[test]
fn what_is_left_out_is_counted_and_named() {
    let folder = Folder::with_fixture("panel.csv");
    let ran = folder.run(
        "fit data --lambda 0 --loss poisson --formula visits~tenure+school|worker+year -o model --report -",
    );
    ran.fails(0, &["20 row(s) as singletons", "61 row(s) because", "get the weight 0: the column 'school'"]);
    let report = ran.json();
    assert_eq!([&report["rows"], &report["singletons"], &report["separated"]], [697, 20, 61]);
    assert_eq!(Vec::from_iter(folder.weights("model").into_keys()), ["tenure"]);
    assert!(folder.run("export model --format tsv --effects").text().contains("year=2003"));

    let spanned = folder.run("fit data --lambda 0 --loss squared --formula wage~school+C(worker) -o model");
    spanned.fails(0, &["get the weight 0: the column 'school'"]);
}

#[test]
fn an_unseen_level_counts_as_an_average_one() {
    let folder = Folder::with_data("y,x,g\n1,0,a\n3,1,a\n11,0,b\n13,1,b\n");
    folder.fit("data --lambda 0 --formula y~x|g");
    let ran = folder.run_with_input("predict model -", b"x,g\n2,b\n2,c\n");
    ran.fails(0, &["'c'"]);
    let found: Vec<f64> = ran.text().lines().map(|line| line.parse().unwrap()).collect();
    assert!((found[0] - 15.0).abs() < 1e-9 && (found[1] - 10.0).abs() < 1e-9, "{found:?}");
    folder.run_with_input("predict model - --unseen error", b"x,g\n2,c\n").fails(1, &["'c'"]);
}

#[test]
fn doubtful_clusters_are_pointed_out() {
    let folder = Folder::with_fixture("panel.csv");
    let fit = |flags: &str| folder.run(&format!("fit {WAGES}|firm -o model {flags}"));
    fit("--standard-errors cluster --cluster year").fails(0, &["only 6 clusters"]);
    assert!(!fit("--standard-errors cluster --cluster firm").stderr.contains("warning"));
    let info = folder.run("info model").text();
    assert!(["firm 40", "r2_within", "std_error"].iter().all(|words| info.contains(words)), "{info}");
    fit("--standard-errors cluster").fails(2, &["--cluster"]);
    folder.write("data", "wage,tenure,union,firm,state\n1,2,0,a,x\n2,1,1,a,x\n4,4,1,a,x\n3,0,0,a,x\n");
    fit("--standard-errors cluster --cluster state").fails(0, &["one cluster", "no standard errors"]);
    folder.write("data", "wage,tenure,union,firm,state\n1,2,0,a,x\n2,1,1,a,\n");
    fit("--standard-errors cluster --cluster state").fails(1, &["line 3", "'state'"]);
}

#[test]
fn lambda_is_chosen_and_a_run_continued_with_effects() {
    let folder = Folder::with_fixture("panel.csv");
    let chosen =
        folder.run("cv data --formula wage~tenure+union+hours|worker+year --points 6 -o model --json").json();
    assert!(
        chosen["lambda"] != chosen["points"][0]["lambda"] && folder.weights("model").contains_key("tenure")
    );
    let flags =
        "data --lambda 1 --loss poisson --formula visits~tenure+union|worker+year --mem-limit 64M --tol 1e-9";
    let (_, whole) = (folder.fit(flags), folder.read("model"));
    assert_eq!(
        folder.fit(&format!("{flags} --checkpoint saved --checkpoint-every 1 --max-passes 12"))["status"],
        "max-passes"
    );
    folder.fit(&format!("{flags} --checkpoint saved"));
    assert!(folder.read("model") == whole);
}

/// Workers move only to the next firm. The slope is 2, and nothing else is left but noise of 0.001.
fn chain(workers: usize, third_levels: usize) -> String {
    let mut random = Pcg64Mcg::seed_from_u64(3);
    let row = |row: usize| {
        let (worker, third) = (row / 6, random.random_range(0..third_levels));
        let firm = worker / 10 + usize::from(random.random_bool(0.1));
        let x = random.random::<f64>() + firm as f64 / 300.0;
        let effects = (worker as f64).sin() + (firm as f64 / 40.0).cos() * 9.0 + (third as f64).cos();
        format!("{},{x},{worker},{firm},{third}\n", 2.0 * x + effects + 1e-3 * random.random::<f64>())
    };
    ["y,x,worker,firm,third\n".to_owned()].into_iter().chain((0..6 * workers).map(row)).collect()
}

#[cfg(target_os = "linux")]
#[test]
fn a_long_chain_is_certified_within_the_limit_that_is_advised() {
    let folder = Folder::with_data(chain(60_000, 5));
    let flags = "data --formula y~x|worker+firm+third --lambda 0 --precision f64 --tol 1e-6 --standard-errors cluster --cluster firm";
    let refusal = folder.run(&format!("fit {flags} --mem-limit 16M"));
    refusal.fails(1, &["--mem-limit 16M is too small"]);
    let advised =
        refusal.stderr.split("use --mem-limit ").nth(1).unwrap().split('M').next().unwrap().parse().unwrap();
    let report = crate::memory::fit_within(&folder, advised, flags, None);
    assert!(
        advised < 90 && number(&report["gap"]) <= 1e-6 && number(&report["passes"]) <= 12.0,
        "{advised} {report}"
    );
    assert!((folder.weights("model")["x"] - 2.0).abs() < 1e-5);
}

#[test]
fn three_large_effects_are_fitted_and_said_not_to_be_certified() {
    let folder = Folder::with_data(chain(12_000, 1100));
    let ran =
        folder.run("fit data --formula y~x|worker+firm+third --lambda 0 --precision f64 -o model --report -");
    ran.fails(0, &["not certified"]);
    let report = ran.json();
    assert!(report["status"] == "converged" && report["dual"].is_null(), "{report}");
    assert!((folder.weights("model")["x"] - 2.0).abs() < 3e-5);
}
