//! Files of every format version open, whole. Their fixtures are never made again.

use std::fs;

use crate::columnar::tables;
use crate::support::{Folder, fixture, number};

#[test]
fn files_of_every_format_version_still_open() {
    let folder = Folder::with_fixture("digits-3-8.svm");
    fs::create_dir(folder.path("v1")).unwrap();
    for name in ["v1/digits.bm", "v1/digits.model"] {
        folder.write(name, std::fs::read(fixture(name)).unwrap());
    }
    assert_eq!(
        folder.fit("v1/digits.bm --mem-limit 64M")["primal"],
        folder.fit("data --mem-limit 64M")["primal"]
    );
    assert_eq!(folder.run("info v1/digits.bm --json").json()["format_version"], 1);
    let labels: String = folder.text("data").lines().map(|line| format!("{}\n", &line[..1])).collect();
    assert_eq!(folder.run("predict v1/digits.model v1/digits.bm").text(), labels);
}

#[test]
fn a_checkpoint_of_version_one_continues_and_others_are_refused() {
    let (folder, saved) =
        (Folder::with_fixture("digits-3-8.svm"), std::fs::read(fixture("v1/checkpoint")).unwrap());
    let run = |bytes: &[u8], flags: &str| {
        std::fs::create_dir_all(folder.path("saved")).unwrap();
        folder.write("saved/checkpoint", bytes);
        folder.run(&format!(
            "fit data --checkpoint saved --loss hinge --polish off --tol 0 --max-time 0 {flags}"
        ))
    };
    run(&saved, "").fails(0, &["continuing from the checkpoint", "of 16M"]);
    run(&saved, "--lambda 2").fails(1, &["saved/checkpoint", "another problem"]);
    run(&saved, "--seed 2").fails(1, &["other data"]);
    run(&saved, "--mem-limit 32M").fails(1, &["another --mem-limit"]);
    for place in (0..saved.len()).step_by(saved.len() / 20) {
        let mut changed = saved.clone();
        changed[place] ^= 4;
        run(&changed, "").fails(1, &["saved/checkpoint"]);
        run(&saved[..place], "").fails(1, &["saved/checkpoint"]);
    }
}

fn version_one() -> Folder {
    let folder = Folder::new();
    for entry in fs::read_dir(fixture("v1")).unwrap().map(Result::unwrap) {
        fs::copy(entry.path(), folder.path(&entry.file_name().to_string_lossy())).unwrap();
    }
    folder
}

#[test]
fn tables_with_weights_and_several_labels_open_in_version_one() {
    let folder = version_one();
    for (name, flags) in [
        ("sets", "--label tags --multi-label --ignore low,high"),
        ("tasks", "--label low,high --ignore tags"),
    ] {
        let converted =
            folder.fit(&format!("table.csv {flags} --weight-column count --penalty l2 --tol 1e-9"));
        let stored = folder.fit(&format!("{name}.bm --penalty l2 --tol 1e-9"));
        assert!((number(&stored["primal"]) / number(&converted["primal"]) - 1.0).abs() < 1e-8, "{name}");
        assert_eq!(folder.run(&format!("export {name}.model")).text(), folder.text(&format!("{name}.tsv")));
        assert_eq!(
            folder.run(&format!("predict {name}.model table.csv")).text(),
            folder.run(&format!("predict {name}.model {name}.bm")).text()
        );
    }
}

#[test]
fn every_solver_continues_its_checkpoint_of_version_one() {
    let folder = version_one();
    for line in folder.text("checkpoints.tsv").lines() {
        let (name, flags) = line.split_once('\t').unwrap();
        assert_continues(&folder, name, &folder.read(&format!("{name}.checkpoint")), flags);
    }
}

/// Its first pass must be well ahead of a new run's, and it must end where an unbroken run does.
fn assert_continues(folder: &Folder, name: &str, saved: &[u8], flags: &str) {
    let flags =
        format!("{flags} --tol 0 --blocks 2 --mem-limit 16M --threads 1 --max-passes 300 --trace trace");
    let first_and_last = |report: serde_json::Value| {
        let first: serde_json::Value =
            serde_json::from_str(folder.text("trace").lines().next().unwrap()).unwrap();
        (number(&first["pass"]), number(&first["primal"]), number(&report["primal"]))
    };
    let unbroken = first_and_last(folder.fit(&flags));
    fs::create_dir(folder.path(name)).unwrap();
    folder.write(&format!("{name}/checkpoint"), saved);
    let continued = first_and_last(folder.fit(&format!("{flags} --checkpoint {name}")));
    assert!(
        continued.0 > unbroken.0 && continued.1 < 0.99 * unbroken.1,
        "{name}: {continued:?} {unbroken:?}"
    );
    assert!((continued.2 / unbroken.2 - 1.0).abs() < 0.01, "{name}: {continued:?} {unbroken:?}");
}

#[test]
fn files_of_version_two_open_and_continue() {
    let folder = version_one();
    for name in ["table.bm", "table.model", "hashed.model"] {
        folder.write(name, fs::read(fixture(&format!("v2/{name}"))).unwrap());
    }
    let flags = "--label low --ignore high --missing mean --interact town:size --categorical count --penalty l2 --tol 1e-9";
    let converted = folder.fit(&format!("table.csv {flags}"));
    assert_eq!(folder.fit("table.bm --penalty l2 --tol 1e-9")["primal"], converted["primal"]);
    for name in ["table", "hashed"] {
        let expected = fs::read_to_string(fixture(&format!("v2/{name}.predictions"))).unwrap();
        assert_eq!(folder.run(&format!("predict {name}.model table.csv")).text(), expected);
    }
    assert_continues(
        &folder,
        "saved",
        &fs::read(fixture("v2/checkpoint")).unwrap(),
        "line.bm --loss hinge --standardize",
    );
}

#[test]
fn typed_tables_are_scored_by_the_rules_of_their_models_version() {
    let folder = tables();
    for (name, data) in [
        ("v2/typed-parquet", "typed.parquet"),
        ("v2/typed-arrow", "typed.arrow"),
        ("v2/typed-csv", "typed.csv"),
        ("v3/typed", "typed.parquet"),
        ("v3/typed", "typed.csv"),
    ] {
        folder.write("model", fs::read(fixture(&format!("{name}.model"))).unwrap());
        let expected = fs::read_to_string(fixture(&format!("{name}.predictions"))).unwrap();
        assert_eq!(folder.run(&format!("predict model {data} --unseen error")).text(), expected, "{name}");
    }
}

#[test]
fn a_formula_of_version_three_scores_as_it_did() {
    let folder = Folder::with_fixture("remarks.csv");
    folder.write("model", fs::read(fixture("v3/formula.model")).unwrap());
    let expected = fs::read_to_string(fixture("v3/formula.predictions")).unwrap();
    let numbers = |text: &str| Vec::from_iter(text.lines().map(|line| line.parse::<f64>().unwrap()));
    let (found, expected) = (numbers(&folder.run("predict model data").text()), numbers(&expected));
    assert!(
        found.len() == expected.len()
            && found.iter().zip(expected).all(|(one, other)| (one - other).abs() < 1e-6)
    );
}

/// A model that is fitted today to an older store must read tables as that store did.
#[test]
fn a_store_hands_the_rules_of_its_version_on() {
    let folder = tables();
    for version in [2, 3] {
        folder.write("store", fs::read(fixture(&format!("v{version}/typed.bm"))).unwrap());
        assert_eq!(folder.run("info store --json").json()["format_version"], version);
        assert_eq!(folder.fit("store typed.parquet --penalty l2 --standardize --missing zero")["rows"], 16);
        assert_eq!(folder.weights("model").contains_key("paid=false"), version == 2);
        let [stored, read] = ["store", "typed.parquet"].map(|data| {
            number(&folder.run(&format!("eval model {data} --unseen error --json")).json()["rmse"])
        });
        assert!((stored / read - 1.0).abs() < 1e-9, "{version}: {stored} {read}");
    }
}

#[test]
fn a_model_of_version_one_takes_a_category_as_it_stands() {
    let folder = version_one();
    folder.write("model", folder.read("tasks.model"));
    let new = folder.run_with_input("predict model - --unseen error", b"town,size\nTRUE,1\n");
    new.fails(1, &["has 'TRUE'"]);
}

#[test]
fn a_table_is_known_again_by_a_checkpoint_of_version_one() {
    let folder = version_one();
    let flags = "table.csv --label low --ignore high,tags --categorical count,size --polish off";
    assert_continues(&folder, "saved", &folder.read("table.checkpoint"), flags);
}

#[test]
fn the_points_of_a_path_of_version_three_are_taken_up() {
    let folder = Folder::with_fixture("v1/digits.bm");
    fs::create_dir(folder.path("kept")).unwrap();
    for file in fs::read_dir(fixture("v3/path")).unwrap().map(Result::unwrap) {
        fs::copy(file.path(), folder.path("kept").join(file.file_name())).unwrap();
    }
    let ran = folder.run("path data --lambdas 3,1,0.5 --checkpoint kept --json");
    ran.fails(0, &["continuing from the checkpoint after lambda 2"]);
    assert_eq!(ran.json()["points"][2]["status"], "converged");
}

#[test]
fn effects_queries_and_strata_of_version_four_open() {
    for (name, data, flags) in [
        ("panel", "panel.csv", "--lambda 0"),
        ("lifetimes", "lifetimes.csv", ""),
        ("searches", "searches.svm", "--loss listwise"),
    ] {
        let folder = Folder::with_fixture(data);
        for kind in ["bm", "model"] {
            folder.write(&format!("old.{kind}"), fs::read(fixture(&format!("v4/{name}.{kind}"))).unwrap());
        }
        let facts = folder.run("info old.model --json").json();
        let found = number(&folder.fit(&format!("old.bm {flags} --tol 1e-8"))["primal"]);
        assert!(
            facts["format_version"] == 4 && (found / number(&facts["primal"]) - 1.0).abs() < 2e-8,
            "{name}"
        );
        let [old, new] =
            ["old.model", "model"].map(|model| folder.run(&format!("predict {model} data")).text());
        let numbers = |text: &str| Vec::from_iter(text.lines().map(|line| line.parse::<f64>().unwrap()));
        assert!(
            numbers(&old).iter().zip(numbers(&new)).all(|(one, other)| (one - other).abs() < 1e-2),
            "{name}"
        );
    }
}

#[test]
fn a_checkpoint_of_cox_in_version_four_continues() {
    let folder = Folder::with_fixture("v4/lifetimes.bm");
    assert_continues(
        &folder,
        "saved",
        &fs::read(fixture("v4/lifetimes.checkpoint")).unwrap(),
        "data --polish off",
    );
}

/// The fixtures were written on x86-64, so on any other processor this tests that files travel.
#[test]
fn a_store_and_a_model_give_the_recorded_scores_on_any_processor() {
    let folder = Folder::with_fixture("v4/searches.bm");
    folder.write("model", fs::read(fixture("v4/searches.model")).unwrap());
    assert_eq!(
        folder.run("predict model data").text(),
        fs::read_to_string(fixture("v4/searches.predictions")).unwrap()
    );
}
