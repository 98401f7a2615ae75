//! The methods that are kept for one shape of data, each held to the plain method's optimum.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
use serde_json::Value;

use crate::support::{Folder, number};
use crate::synthetic::Synthetic;

fn points(summary: &Value) -> &[Value] {
    summary["points"].as_array().unwrap()
}

/// Each one's bound must be below the other's objective.
#[track_caller]
fn assert_same_optimum(one: &Value, other: &Value) {
    for (own, theirs) in [(one, other), (other, one)] {
        assert_eq!(own["status"], "converged", "{own}");
        assert!(number(&own["dual"]) <= number(&theirs["primal"]) * (1.0 + 1e-12), "{own} {theirs}");
    }
}

/// One category from each of eight fields, the early ones of a field far more often.
fn clicks(rows: usize, largest_field: u32) -> String {
    let mut random = Pcg64Mcg::seed_from_u64(3);
    let row = |_| {
        let ids = (0..8u32).map(|field| {
            let size = f64::from(largest_field).powf(f64::from(field + 1) / 8.0) + 1.0;
            field * (largest_field + 2) + size.powf(random.random()) as u32
        });
        let ids: Vec<_> = ids.collect();
        let score: f64 = ids.iter().map(|&id| if id % 3 == 0 { f64::from(id).sin() } else { 0.0 }).sum();
        let label = u8::from(random.random_bool(1.0 / (1.0 + (1.0 - score).exp())));
        format!("{label}{}\n", ids.iter().map(|id| format!(" {id}:1")).collect::<String>())
    };
    (0..rows).map(row).collect()
}

#[test]
fn a_path_shares_its_passes_and_every_point_is_certified() {
    let folder = Folder::with_data(Synthetic::new(1500, 4000, 40).text());
    for flags in [
        "--loss logistic",
        "--loss squared --no-intercept",
        "--loss squared-hinge --class-weight 1=3",
        "--loss logistic --standardize",
        "--loss logistic --penalty elastic-net",
        "--loss squared --unpenalized 0,100 --lower -0.2",
    ] {
        let path = format!("path data {flags} --lambda-max 60 --lambda-min 6 --points 12 --tol 1e-5 --json");
        let [shared, apart] =
            ["auto", "off"].map(|polish| folder.run(&format!("{path} --polish {polish}")).json());
        points(&shared).iter().zip(points(&apart)).for_each(|(one, other)| assert_same_optimum(one, other));
        let passes: f64 = points(&shared).iter().map(|point| number(&point["passes"])).sum();
        assert!(points(&shared).len() == 12 && passes <= 20.0, "{flags}: {passes} passes");
    }
}

#[test]
fn folds_that_share_passes_measure_what_folds_apart_do() {
    let folder = Folder::with_data(Synthetic::new(1500, 4000, 40).text());
    for flags in ["--loss logistic", "--loss squared --standardize"] {
        let cv = format!("cv data {flags} --lambdas 40,20,10,5 --tol 1e-8 --json");
        let [shared, apart] =
            ["auto", "off"].map(|polish| folder.run(&format!("{cv} --polish {polish}")).json());
        for (one, other) in points(&shared).iter().zip(points(&apart)) {
            assert_eq!(one["uncertified_folds"], 0);
            assert!(
                (number(&one["mean"]) / number(&other["mean"]) - 1.0).abs() < 1e-3,
                "{flags}: {one} {other}"
            );
        }
    }
}

#[cfg(target_os = "linux")]
#[test]
fn folds_share_a_set_of_rows_where_columns_do_not_fit() {
    let folder = Folder::with_data(Synthetic::new(30_000, 6000, 40).text());
    folder.run("convert data -o store").text();
    for flags in ["--loss logistic", "--loss squared --standardize --unpenalized 150 --lower -0.2"] {
        let cv = format!("cv store {flags} --lambdas 400,200,120 --folds 3 --tol 1e-6 --threads 2 --json");
        let by_columns = folder.run(&cv).json();
        let [by_rows, again] = [0; 2].map(|_| crate::memory::run_within(&folder, 24, &cv, None).json());
        assert_eq!(by_rows["points"], again["points"]);
        assert_ne!(by_rows["points"], by_columns["points"]);
        for (one, other) in points(&by_rows).iter().zip(points(&by_columns)) {
            assert_eq!(one["uncertified_folds"], 0);
            assert!(
                (number(&one["mean"]) / number(&other["mean"]) - 1.0).abs() < 1e-3,
                "{flags}: {one} {other}"
            );
        }
    }
}

#[test]
fn short_rows_are_stepped_on_all_threads_repeatably_and_in_few_more_passes() {
    let folder = Folder::with_data(clicks(600_000, 20_000));
    folder.run("convert data -o store").text();
    let fit = |threads| {
        let report = folder.fit(&format!(
            "store --loss logistic --penalty l2 --lambda 3 --tol 1e-4 --mem-limit 100M --threads {threads}"
        ));
        (report, folder.read("model"))
    };
    let (one, two, again) = (fit(1), fit(2), fit(2));
    assert!(two.1 == again.1 && two.1 != one.1);
    assert_same_optimum(&one.0, &two.0);
    assert!(number(&two.0["passes"]) <= 1.5 * number(&one.0["passes"]), "{} {}", one.0, two.0);
}

#[test]
fn on_tall_data_newton_starts_from_a_sample_and_a_lagging_bound_is_repaired() {
    let folder = Folder::with_data(clicks(400_000, 60));
    let flags = "data --loss logistic --lambda 3 --tol 1e-5";
    let (newton, descent) = (folder.fit(flags), folder.fit(&format!("{flags} --polish off")));
    assert_same_optimum(&newton, &descent);
    assert!(number(&newton["passes"]) <= 4.0 && number(&newton["working_set_passes"]) > 0.0, "{newton}");
    assert!(number(&descent["passes"]) <= 40.0, "{descent}");
}

#[test]
fn tall_data_reports_its_blocks() {
    let row = |row: u32| format!("{} 1:{} 2:{}\n", row % 7 + row % 3, row % 7, row % 5);
    let folder = Folder::with_data((0..30_000).map(row).collect::<String>());
    for blocks in [1, 10] {
        assert!(
            number(&folder.fit(&format!("data --loss squared --blocks {blocks}"))["blocks"])
                >= f64::from(blocks)
        );
    }
}
