//! Many outputs, structured penalties, and weights on rows and features.

use std::collections::BTreeMap;

use serde_json::{Value, json};

use crate::optima::{check_against, flag, recorded_in};
use crate::support::{Folder, number};

/// The exported header's labels, and each row of weights by its name.
pub fn matrix(folder: &Folder, model: &str) -> (Vec<String>, BTreeMap<String, Vec<f64>>) {
    let table = folder.run(&format!("export {model}")).text();
    let mut lines = table.lines().map(|line| line.split('\t').map(String::from).collect::<Vec<_>>());
    let header = lines.next().unwrap().split_off(1);
    (
        header,
        lines
            .map(|cells| (cells[0].clone(), cells[1..].iter().map(|cell| cell.parse().unwrap()).collect()))
            .collect(),
    )
}

/// The sum of the singular values of a matrix with three columns, by Jacobi's rotations.
fn nuclear_norm(mut rows: Vec<Vec<f64>>) -> f64 {
    let product = |rows: &[Vec<f64>], a: usize, b: usize| rows.iter().map(|row| row[a] * row[b]).sum::<f64>();
    for (a, b) in [(0, 1), (0, 2), (1, 2)].repeat(20) {
        let (sin, cos) =
            ((2.0 * product(&rows, a, b)).atan2(product(&rows, a, a) - product(&rows, b, b)) / 2.0).sin_cos();
        rows.iter_mut()
            .for_each(|row| (row[a], row[b]) = (cos * row[a] + sin * row[b], cos * row[b] - sin * row[a]));
    }
    (0..3).map(|column| product(&rows, column, column).sqrt()).sum()
}

/// The objective of the exported model on the iris data, from the documented formulas.
pub fn objective(folder: &Folder, flags: &str) -> f64 {
    let (labels, mut weights) = matrix(folder, "model");
    let intercepts = weights.remove("intercept").unwrap();
    let loss = |line: &str| {
        let (label, pairs) = line.split_once(' ').unwrap();
        let (own, mut z) = (labels.iter().position(|known| known == label).unwrap(), intercepts.clone());
        for (index, value) in pairs.split(' ').map(|pair| pair.split_once(':').unwrap()) {
            z.iter_mut()
                .zip(weights.get(index).into_iter().flatten())
                .for_each(|(z, w)| *z += w * value.parse::<f64>().unwrap());
        }
        let margins = (0..3).map(|k| if k == own { z[k] } else { -z[k] });
        match flag(flags, "--loss").unwrap() {
            "multinomial" => z.iter().map(|z| z.exp()).sum::<f64>().ln() - z[own],
            "crammer-singer" => (0..3).map(|k| z[k] + f64::from(k != own)).fold(f64::MIN, f64::max) - z[own],
            "logistic" => margins.map(|m| (-m).exp().ln_1p()).sum(),
            "hinge" => margins.map(|m| (1.0 - m).max(0.0)).sum(),
            _ => margins.map(|m| (1.0 - m).max(0.0).powi(2)).sum(),
        }
    };
    let squares = |features: &[&str]| {
        features.iter().filter_map(|&feature| weights.get(feature)).flatten().map(|w| w * w).sum::<f64>()
    };
    let (l1, l2) =
        (weights.values().flatten().map(|w| w.abs()).sum::<f64>(), squares(&["1", "2", "3", "4"]) / 2.0);
    folder.text("data").lines().map(loss).sum::<f64>()
        + match flag(flags, "--penalty").unwrap() {
            "l1" => l1,
            "l2" => l2,
            "elastic-net" => (l1 + l2) / 2.0,
            "nuclear" => nuclear_norm(weights.values().cloned().collect()),
            _ if flags.contains("--groups") => squares(&["1", "2"]).sqrt() + squares(&["3", "4"]).sqrt(),
            _ => ["1", "2", "3", "4"].iter().map(|feature| squares(&[feature]).sqrt()).sum(),
        }
}

#[test]
fn every_loss_and_penalty_is_certified_on_three_classes() {
    for (folder, flags, optimum) in recorded_in("class-optima.tsv", "") {
        folder.write("groups", "# sepals, then petals\n1-2\r\n4, 3\n");
        check_against(&folder, &format!("{flags} --blocks 4 --max-passes 100000"), 1e-3, optimum, objective);
    }
}

#[test]
fn the_baselines_take_many_classes_or_say_why_not() {
    let (folder, flags, optimum) = recorded_in("class-optima.tsv", "").swap_remove(1);
    for solver in ["admm", "bc-admm", "da-bcd-published"] {
        check_against(
            &folder,
            &format!("{flags} --solver {solver} --blocks 3 --max-passes 100000"),
            1e-3,
            optimum,
            objective,
        );
    }
    folder.run("fit data --solver online-md").fails(2, &["online-md takes one score a row"]);
    folder.run("fit data --solver admm --penalty nuclear").fails(2, &["admm takes only"]);
}

const EXACT: &str = "--precision f64 --tol 1e-11";

/// Rows of `width` sparse features, as pairs, each with a number from -1 to 1 that depends on them.
fn rows(count: i32, width: i32) -> impl Iterator<Item = (i32, String, f64)> {
    (0..count).map(move |row| {
        let value = move |index: i32| (f64::from(row * row + 7 * index * index) * f64::from(index)).sin();
        let pairs = (1..=width)
            .filter(|index| (row + index) % (1 + width / 4) == 0)
            .map(|index| format!(" {index}:{}", value(index) * f64::from(1 + index % 3)));
        (row, pairs.collect(), (value(1) + value(2) + f64::from(row).sin()) / 3.0)
    })
}

#[track_caller]
fn assert_same_weights(found: &BTreeMap<String, Vec<f64>>, output: usize, expected: &BTreeMap<String, f64>) {
    for name in found.keys().chain(expected.keys()) {
        let pair =
            (found.get(name).map_or(0.0, |own| own[output]), expected.get(name).copied().unwrap_or(0.0));
        assert!((pair.0 - pair.1).abs() < 1e-3, "{name}: {pair:?}");
    }
}

#[test]
fn sets_of_labels_are_binary_problems_side_by_side() {
    // Enough labels to fill more than one word, and enough features for a working set.
    let has = |row: i32, hint: f64, label: i32| row % 7 > 0 && (hint * f64::from(label)).sin() > 0.4;
    let set = |row, hint| {
        (1..=50)
            .rev()
            .filter(|&label| has(row, hint, label))
            .map(|label| label.to_string())
            .collect::<Vec<_>>()
            .join(",")
    };
    let folder = Folder::with_data(
        rows(300, 900).map(|(row, pairs, hint)| format!("{}{pairs}\n", set(row, hint))).collect::<String>(),
    );
    folder.run("convert data -o store --precision f64").text();
    let report = folder.fit(&format!("store --lambda 4 {EXACT}"));
    let (labels, weights) = matrix(&folder, "model");
    assert_eq!((report["outputs"].as_u64(), labels.len()), (Some(50), 50));
    let [from_text, from_store] =
        ["data", "store"].map(|data| folder.run(&format!("eval model {data} --json")).json());
    assert_eq!(from_text, from_store);
    let predicted = folder.run("predict model store").text();
    let right = rows(300, 900)
        .zip(predicted.lines())
        .filter(|((row, _, hint), line)| line.rsplit(',').eq(set(*row, *hint).split(',')));
    assert_eq!(number(&from_text["accuracy"]), right.count() as f64 / 300.0);

    for label in [3, 50] {
        folder.write(
            "one",
            rows(300, 900)
                .map(|(row, pairs, hint)| format!("{}{pairs}\n", u8::from(has(row, hint, label))))
                .collect::<String>(),
        );
        folder.fit(&format!("one --lambda 4 {EXACT}"));
        assert_same_weights(&weights, label as usize - 1, &folder.weights("model"));
    }
}

#[test]
fn label_columns_are_regressions_side_by_side() {
    let line = |row: i32| {
        let [x, u, noise] = [1.0, 2.3, 3.1].map(|speed| (speed * f64::from(row)).sin());
        format!("{},{x},{},{u}\n", 2.0 * x + noise, 5.0 - u + noise / 2.0)
    };
    let folder = Folder::with_data(format!("=a,x,b,u\n{}", (0..60).map(line).collect::<String>()));
    folder.fit(&format!("data --label b,=a {EXACT}"));
    let ((labels, weights), measured) =
        (matrix(&folder, "model"), folder.run("eval model data --json").json());
    assert_eq!(labels, ["\\=a", "b"]);
    folder.write("new", "u,x\n1,0\n");
    let scores: Vec<f64> = folder
        .run("predict model new")
        .text()
        .split_whitespace()
        .map(|score| score.parse().unwrap())
        .collect();
    for (output, (label, other)) in [("=a", "b"), ("b", "=a")].into_iter().enumerate() {
        assert!((scores[output] - weights["intercept"][output] - weights["u"][output]).abs() < 1e-12);
        folder.fit(&format!("data --label {label} --ignore {other} {EXACT}"));
        assert_same_weights(&weights, output, &folder.weights("model"));
        assert!(
            (number(&folder.run("eval model data --json").json()["r2"])
                - number(&measured["labels"][output]["r2"]))
            .abs()
                < 1e-5
        );
    }
}

#[track_caller]
fn assert_same_optimum(one: &Value, other: &Value) {
    assert!(one["status"] == "converged" && other["status"] == "converged", "{one} {other}");
    for (bounded, by) in [(one, other), (other, one)] {
        assert!(number(&by["dual"]) <= number(&bounded["primal"]) * (1.0 + 1e-12), "{one} {other}");
    }
}

#[test]
fn a_weight_counts_like_that_many_copies_of_the_row() {
    for (loss, classes) in [
        ("hinge", 2.0),
        ("logistic", 2.0),
        ("quantile", 9.0),
        ("multinomial", 3.0),
        ("crammer-singer", 3.0),
        ("squared-hinge", 3.0),
    ] {
        let labelled = || {
            rows(90, 8).map(|(row, pairs, hint)| (row % 4, ((hint + 1.0) / 2.0 * classes) as usize, pairs))
        };
        let copies = |times: &dyn Fn(i32, usize) -> usize| {
            labelled()
                .map(|(weight, label, pairs)| format!("{label}{pairs}\n").repeat(times(weight, label)))
                .collect::<String>()
        };
        let folder = Folder::with_data(format!("# rows\n\n{}", copies(&|_, _| 1)));
        folder.write("weights", labelled().map(|row| format!("{}\r\n", row.0)).collect::<String>());
        folder.write(
            "copies",
            copies(&|weight, label| weight as usize * if label == 1 && loss != "quantile" { 2 } else { 1 }),
        );
        folder.run("convert data --row-weights weights --precision f64 -o store").text();
        let flags = format!("--loss {loss} --penalty elastic-net --standardize --precision f64 --tol 1e-5");
        let by_class = if loss == "quantile" { "" } else { "--class-weight 1.0=2" };
        assert_same_optimum(
            &folder.fit(&format!("store {flags} {by_class}")),
            &folder.fit(&format!("copies {flags}")),
        );
    }
}

#[test]
fn balanced_classes_and_a_weight_column_give_the_closed_form() {
    // With only an intercept, the logistic loss gives the log of the ratio of the classes' weights.
    let folder = Folder::with_data("count,kind\n6,\"b,c\"\n1,a\n0.5,a\n0.5,a\n");
    for (flags, ratio) in [("", 3.0f64), ("--class-weight balanced", 1.0), ("--class-weight a=6,b,c=4", 2.0)]
    {
        folder.fit(&format!("data --weight-column count --loss logistic {EXACT} {flags}"));
        assert!((folder.weights("model")["intercept"] - ratio.ln()).abs() < 1e-4, "{flags}");
    }
}

#[test]
fn standardising_penalises_by_the_deviation_and_keeps_the_units() {
    // One feature: w = (cov(x, y) - lambda sd(x) / n) / var(x). Sparse once, and once far from zero.
    for (offset, others) in [(0.0, 20), (1e9, 0)] {
        let padding = |row: i32| if row < others { format!(" {}:1e-9", row + 2) } else { String::new() };
        let line = |row: i32| {
            format!("{} 1:{}{}\n", 3 + 8 * (row % 2), offset + f64::from(row % 2 * 4), padding(row / 2))
        };
        let folder = Folder::with_data((0..40).map(line).collect::<String>());
        folder.fit(&format!("data --loss squared --lambda 20 --standardize {EXACT}"));
        let (weights, expected) = (folder.weights("model"), (8.0 - 20.0 * 2.0 / 40.0) / 4.0);
        assert!((weights["1"] - expected).abs() < 1e-4, "{weights:?}");
        assert!((weights["intercept"] + weights["1"] * (offset + 2.0) - 7.0).abs() < 1e-4, "{weights:?}");
    }
}

#[test]
fn eval_and_info_describe_many_classes() {
    let folder = Folder::with_data("a 1:1\nb 2:1\nc 3:1\n");
    folder.fit("data --loss multinomial --penalty l2");
    folder.write("test", "a 1:1\na 2:1\nb 2:1\nb 2:2\nc 1:1\n");
    let measured = folder.run("eval model test --json").json();
    assert_eq!(
        (&measured["confusion"], number(&measured["accuracy"])),
        (&json!([[1, 1, 0], [0, 2, 0], [1, 0, 0]]), 0.6)
    );
    assert!((number(&measured["macro_f1"]) - (0.5 + 0.8 + 0.0) / 3.0).abs() < 1e-12);
    let chances = folder.run("predict model test --output probability").text();
    let own = chances
        .lines()
        .zip([0, 0, 1, 1, 2])
        .map(|(line, class)| line.split('\t').nth(class).unwrap().parse::<f64>().unwrap());
    assert!((number(&measured["log_loss"]) + own.map(f64::ln).sum::<f64>() / 5.0).abs() < 1e-12);
    folder
        .run_with_input("eval model -", b"a 1:1\nd 1:1\n")
        .fails(0, &["line 2", "not trained on the label 'd'"]);

    folder.write("data", "y,town,size\n9,Ayr,0\n0,Wick,0\n0,Oban,1\n0,Oban,0\n");
    folder.fit("data --loss squared --no-intercept");
    assert_eq!(folder.run("info model --json --top 1").json()["largest_weights"][0]["feature"], "town=Ayr");
}

#[test]
fn bad_labels_weights_and_groups_are_refused_by_line() {
    let folder = Folder::with_data("1 1:1\n\n2 2:1\n3 3:1\n");
    for (content, flags, code, words) in [
        ("1\n2\n", "data --row-weights other", 1, &["data, line 4", "other ends after 2"][..]),
        ("1\n2\n3\n4\n", "data --row-weights other", 1, &["other, line 4", "more weights"]),
        ("1\n-2\n3\n", "data --row-weights other", 1, &["other, line 2", "'-2'"]),
        ("0\n0\n0\n", "data --row-weights other", 1, &["every row has the weight 0"]),
        ("1 2\n2 3\n", "data --penalty group-lasso --groups other --lower 0", 2, &["overlap", "--lower"]),
        ("1 x\n", "data --penalty group-lasso --groups other", 1, &["other, line 1", "'x'"]),
        (
            "1-4294967295\n0\n",
            "data --penalty group-lasso --groups other",
            0,
            &["warning: other, line 2", "none of"],
        ),
        ("1\n", "data --groups other", 2, &["--penalty group-lasso"]),
        ("", "data --class-weight 7=2", 2, &["'7'"]),
        ("", "data --loss squared --class-weight balanced", 2, &["--class-weight"]),
        ("1 1:1\n2:1\n", "other", 1, &["other, line 2", "--multi-label"]),
        ("1,5 1:1\n2,25 2:1\n", "other --loss squared", 1, &["decimals take a point"]),
        ("1,5 1:1\n2 2:1\n", "other --loss multinomial", 1, &["several labels"]),
        ("y,w,x\n1,1,1\n0,NA,2\n", "other --weight-column w --missing zero", 1, &["other, line 3", "'w'"]),
    ] {
        folder.write("other", content);
        folder.run(&format!("fit {flags} -o model")).fails(code, words);
    }
}

/// With an intercept, moving a column changes no optimum, and so should not slow the solver either.
#[test]
fn columns_far_from_zero_take_no_longer() {
    let text = Folder::with_fixture("iris.svm").text("data");
    let moved = |word: &str| match word.split_once(':') {
        Some((index, value)) => format!("{index}:{}", value.parse::<f64>().unwrap() + 2000.0),
        None => word.into(),
    };
    let moved = text.lines().map(|line| line.split(' ').map(moved).collect::<Vec<_>>().join(" ") + "\n");
    let (near, far) = (Folder::with_data(&text), Folder::with_data(moved.collect::<String>()));
    for flags in ["", "--loss multinomial --penalty group-lasso", "--loss hinge", "--class-weight setosa=2"] {
        let [here, there] = [&near, &far].map(|folder| folder.fit(&format!("data --precision f64 {flags}")));
        assert!(
            there["status"] == "converged" && number(&there["passes"]) < 3.0 * number(&here["passes"]),
            "{here} {there}"
        );
        assert!(
            number(&there["dual"]) <= number(&here["primal"])
                && number(&here["dual"]) <= number(&there["primal"]),
            "{here} {there}"
        );
        assert!(number(&far.run("eval model data --json").json()["accuracy"]) > 0.9);
    }
}
