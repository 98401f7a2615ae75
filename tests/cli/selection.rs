//! Paths, cross-validation, and starting from a model.

use serde_json::Value;

use crate::support::{Folder, number};
use crate::synthetic::Synthetic;

fn points(summary: &Value) -> &Vec<Value> {
    summary["points"].as_array().unwrap()
}

/// These columns are nearly collinear, and a step that kept swinging would stall some of the runs.
#[test]
fn ill_conditioned_paths_converge_from_any_seed() {
    let iris = Folder::with_fixture("iris.svm");
    for (seed, penalty) in (0..8).flat_map(|seed| [(seed, "l1"), (seed, "group-lasso")]) {
        let flags = format!("--loss multinomial --penalty {penalty} --tol 1e-6 --seed {seed}");
        let path = iris.run(&format!("path data {flags} --points 9 --json")).json();
        assert!(points(&path).iter().all(|point| point["status"] == "converged"), "{flags}");
    }
}

#[test]
fn a_path_begins_where_the_weights_do_and_certifies_every_point() {
    let wide = Folder::with_data(Synthetic::new(2000, 20_000, 40).text());
    let (iris, wine) = (Folder::with_fixture("iris.svm"), Folder::with_fixture("wine-alcohol.svm"));
    for (folder, flags) in [
        (&wide, "--loss logistic"),
        (&wide, "--penalty elastic-net --no-intercept"),
        (&wine, "--loss squared --standardize"),
        (&iris, "--loss multinomial --penalty group-lasso"),
        (&iris, "--loss squared-hinge --penalty nuclear --class-weight setosa=3"),
    ] {
        let flags = format!("data {flags} --tol 1e-6");
        let path = folder
            .run(&format!("path {flags} --points 9 --models models --json --plot plot --test data"))
            .json();
        let top = number(&points(&path)[0]["lambda"]);
        assert_eq!((points(&path).len(), &points(&path)[0]["nonzero_weights"]), (9, &0.into()), "{flags}");
        assert!(
            number(&folder.fit(&format!("{flags} --lambda {}", 0.95 * top))["nonzero_weights"]) > 0.0,
            "{flags}"
        );
        assert!(
            points(&path).iter().all(|point| point["status"] == "converged" && number(&point["gap"]) <= 1e-6),
            "{path}"
        );
        for point in [&points(&path)[1], &points(&path)[5]] {
            let alone = folder.fit(&format!("{flags} --lambda {}", point["lambda"]));
            for (bounded, by) in [(&alone, point), (point, &alone)] {
                assert!(
                    number(&by["dual"]) <= number(&bounded["primal"]) * (1.0 + 1e-12),
                    "{flags}: {point} {alone}"
                );
            }
            assert_eq!(
                folder.run(&format!("info {} --json", point["model"].as_str().unwrap())).json()["primal"],
                point["primal"]
            );
        }
        assert!(folder.text("plot").contains("non-zero weights"));
    }
}

#[test]
fn leaving_one_out_matches_the_closed_form_of_ridge() {
    let rows: Vec<_> = (1..=8)
        .map(|row| (f64::from(row).sin(), f64::from(row).sin() + 0.6 * f64::from(3 * row).cos()))
        .collect();
    let folder = Folder::with_data(rows.iter().map(|(x, y)| format!("{y} 1:{x}\n")).collect::<String>());
    let flags = "data --penalty l2 --no-intercept --precision f64 --tol 1e-13";
    let found = folder.run(&format!("cv {flags} --folds 8 --lambdas 0.1,100,6,2 --metric mae --pick one-se --json --plot plot -o chosen")).json();
    let (xy, xx) = rows.iter().fold((0.0, 0.0), |(xy, xx), (x, y)| (xy + x * y, xx + x * x));
    let expected = [100.0, 6.0, 2.0, 0.1].map(|lambda| {
        let errors: Vec<f64> = rows
            .iter()
            .map(|(x, y)| (y - x * (xy - x * y) / (xx - x * x + lambda * 7.0 / 8.0)).abs())
            .collect();
        let mean = errors.iter().sum::<f64>() / 8.0;
        (lambda, mean, (errors.iter().map(|error| (error - mean).powi(2)).sum::<f64>() / 56.0).sqrt())
    });
    for (point, (lambda, mean, error)) in points(&found).iter().zip(expected) {
        assert!(
            point["lambda"] == lambda
                && (number(&point["mean"]) - mean).abs() + (number(&point["standard_error"]) - error).abs()
                    < 1e-5,
            "{point}"
        );
    }
    let best = expected.iter().min_by(|a, b| a.1.total_cmp(&b.1)).unwrap();
    let simplest = expected.iter().find(|point| point.1 <= best.1 + best.2).unwrap();
    assert!(
        simplest.0 > best.0 && found["best_lambda"] == best.0 && found["one_se_lambda"] == simplest.0,
        "{found}"
    );
    folder.fit(&format!("{flags} --lambda {}", simplest.0));
    assert_eq!(folder.read("chosen"), folder.read("model"));
}

#[test]
fn every_fold_gets_its_share_of_each_class() {
    // Without features a model predicts the commonest class, so accuracy is that class's share of the fold.
    let folder = Folder::with_data(["a\n".repeat(40), "b\n".repeat(5), "c\n".repeat(5)].concat());
    let found = folder.run("cv data --points 2 --metric accuracy --json").json();
    assert!(points(&found)[0]["values"].as_array().unwrap().iter().all(|value| value == 0.8), "{found}");
    folder.run("cv data --metric auc").fails(2, &["no --metric auc", "macro-f1"]);
    folder.run("cv data --folds 51").fails(2, &["50 rows"]);
}

#[test]
fn starting_from_a_model_saves_passes_and_reaches_the_same_optimum() {
    let folder = Folder::with_fixture("iris.svm");
    let flags = "data --loss multinomial --penalty l2 --standardize --precision f64";
    let cold = folder.fit(&format!("{flags} --tol 1e-10"));
    let warm = folder.fit(&format!("{flags} --tol 1e-3 --init model"));
    assert!(
        warm["passes"] == 2 && (number(&warm["primal"]) / number(&cold["primal"]) - 1.0).abs() < 1e-12,
        "{warm}"
    );
    folder.fit("data --loss hinge --lambda 0.1 --max-passes 20");
    assert!(
        (number(&folder.fit(&format!("{flags} --tol 1e-8 --init model"))["primal"])
            / number(&cold["primal"])
            - 1.0)
            .abs()
            < 2e-8
    );
    folder
        .run_with_input("fit - -o other --init model", b"a 1:1\nb 2:1\nc 3:1\n")
        .fails(1, &["other labels"]);
}
