//! What each command prints and writes.

use serde_json::json;

use crate::support::{Folder, number, scores};
use crate::synthetic::Synthetic;

#[test]
fn a_plain_fit_names_its_model_and_its_choices() {
    let folder = Folder::with_fixture("breast-cancer.svm");
    let ran = folder.run("fit data --mem-limit 16M");
    ran.fails(
        0,
        &[
            "using --loss squared-hinge",
            "pass 1 ",
            "converged",
            "objective",
            "gap",
            "non-zero",
            "peak memory",
            "I/O",
            "compute",
        ],
    );
    assert!(ran.stdout.is_empty() && !ran.stderr.contains(['\x1b', '\r']));
    assert_eq!(folder.names(), ["data", "data.model"]);
    Folder::with_fixture("wine-alcohol.svm").run("fit data").fails(0, &["using --loss squared,"]);
    Folder::with_data((0..30).map(|label| format!("{label} 1:1\n")).collect::<String>())
        .run("fit data")
        .fails(2, &["give --loss"]);
}

#[test]
fn the_report_has_every_promised_field() {
    let report = Folder::with_fixture("breast-cancer.svm").fit("data --max-passes 3 --test data");
    assert_eq!([&report["status"], &report["solver"]], ["max-passes", "da-bcd"]);
    assert_eq!(
        [&report["passes"], &report["rows"], &report["features"], &report["test"]["rows"]],
        [3, 569, 30, 569]
    );
    assert!(
        ["primal", "dual", "gap", "blocks", "nonzero_weights"].iter().all(|field| report[field].is_number())
    );
    let [total, convert, io, io_wait, compute] =
        ["total", "convert", "io", "io_wait", "compute"].map(|field| number(&report["seconds"][field]));
    assert!((total - convert - io_wait - compute).abs() < 1e-9 && io_wait <= io);
}

#[test]
fn every_way_of_giving_the_rows_gives_the_same_model() {
    let text = Synthetic::new(20_000, 3000, 30).text();
    let (first, second) = text.split_at(text[..text.len() / 3].rfind('\n').unwrap() + 1);
    let folder = Folder::with_data(&text);
    folder.write("first", first);
    folder.write("second", second);
    folder.run("convert data --mem-limit 16M").text();
    folder.run("convert first -o first.bm").text();
    assert!(
        folder.run("convert first second -o - --threads 1").stdout
            == folder.run("convert first second -o - --mem-limit 20M").stdout
    );

    let model = |inputs: &str, piped: &[u8]| {
        let ran = folder.run_with_input(&format!("fit {inputs} -o - --mem-limit 32M --threads 2"), piped);
        ran.fails(0, &["converged"]);
        ran.stdout
    };
    let expected = model("data", b"");
    for (inputs, piped) in [
        ("data", &[][..]),
        ("data.bm", b""),
        ("first second", b""),
        ("first.bm second", b""),
        ("first -", second.as_bytes()),
        ("-", &folder.read("data.bm")),
    ] {
        assert!(model(inputs, piped) == expected, "{inputs}");
    }
    assert!(model("data --seed 1", b"") != expected);
}

#[test]
fn predictions_keep_the_order_and_the_spelling_of_the_input() {
    let folder = Folder::with_fixture("breast-cancer.svm");
    folder.fit("data --loss logistic");
    folder.run("convert data -o store --precision f64").text();
    let text = folder.text("data");
    let expected = scores(&text, &folder.weights("model"));
    for input in ["data", "store"] {
        let [labels, found, chances] = ["label", "score", "probability"]
            .map(|output| folder.run(&format!("predict model {input} --output {output}")).text());
        assert!(labels.lines().eq(expected.iter().map(|row| if row.1 > 0.0 {
            "malignant"
        } else {
            "benign"
        })));
        for ((score, chance), (_, expected)) in found.lines().zip(chances.lines()).zip(&expected) {
            assert!((score.parse::<f64>().unwrap() - expected).abs() < 1e-9);
            assert!((chance.parse::<f64>().unwrap() - 1.0 / (1.0 + (-expected).exp())).abs() < 1e-9);
        }
    }
    let signed = Folder::with_data("+1 4294967295:5\n-1.0 0:5\n");
    signed.fit("data --no-intercept");
    assert_eq!(signed.run_with_input("predict model -", b"0:1 7:9\n\nx 4294967295:1\n").text(), "-1.0\n+1\n");
    assert!(signed.weights("model").into_keys().eq(["0", "4294967295"]));
    signed.run("predict model data --output probability").fails(2, &["--loss logistic"]);
}

#[test]
fn eval_matches_measures_worked_out_by_hand() {
    let folder = Folder::with_data("1 1:1\n-1 1:-1\n");
    folder.fit("data --loss logistic --penalty l2 --no-intercept");
    let weight = folder.weights("model")["1"];
    // Of the six pairs of a positive and a negative row, four are in order and one is a tie.
    let measured =
        folder.run_with_input("eval model - --json", b"1 1:2\n1 1:1\n-1 1:1\n1 1:-1\n-1 1:-2\n").json();
    let log_loss: f64 =
        [2.0, 1.0, -1.0, -1.0, 2.0].iter().map(|margin: &f64| (-margin * weight).exp().ln_1p() / 5.0).sum();
    assert_eq!([&measured["accuracy"], &measured["auc"]], [0.6, 0.75]);
    assert!((number(&measured["log_loss"]) - log_loss).abs() < 1e-12);
    folder
        .run_with_input("eval model -", b"1 1:1\n0 1:1\n")
        .fails(1, &["standard input, line 2", "'-1' or '1'"]);

    // The lasso gives w = (x . y - lambda) / |x|^2 = 2.
    folder.write("data", "3 1:1\n");
    folder.fit("data --loss squared --no-intercept --tol 1e-12");
    let measured = folder.run_with_input("eval model - --json", b"1 1:1\n7 1:2\n").json();
    for (name, expected) in [("rmse", 5f64.sqrt()), ("mae", 2.0), ("r2", 1.0 - 10.0 / 18.0)] {
        assert!((number(&measured[name]) - expected).abs() < 1e-6, "{name}");
    }
}

#[test]
fn the_test_rows_are_measured_after_cv_too_and_told_under_quiet() {
    // The penalty leaves only the intercept, 2, which misses the test rows by 3 and 4.
    let folder = Folder::with_data("y,x\n1,1\n3,2\n1,3\n3,5\n");
    folder.write("test", "y,x\n5,1\n-2,2\n");
    for command in ["fit data --lambda 99", "cv data --lambdas 99 --folds 2"] {
        let ran = folder.run(&format!("{command} --loss squared --tol 1e-12 --test test -q"));
        assert_eq!(ran.stderr, "  test  RMSE 3.536, MAE 3.5, R2 -0.02041 on 2 rows\n");
    }
    let found = folder.run("cv data --lambdas 99 --folds 2 --loss squared --test test --json").json();
    assert!((number(&found["refit"]["test"]["mae"]) - 3.5).abs() < 1e-9);
}

#[test]
fn info_describes_stores_and_models() {
    let folder = Folder::with_data("say\"hi\\ 3:1 9:2\nbye 3:1\nbye\n");
    folder.run("convert data").text();
    let store = folder.run("info data.bm --json --verify").json();
    assert_eq!([&store["rows"], &store["features"], &store["nonzeros"]], [3, 2, 3]);
    assert_eq!(store["labels"], json!([{"label": "bye", "rows": 2}, {"label": "say\"hi\\", "rows": 1}]));
    let report = folder.fit("data.bm --loss hinge -C 4");
    let model = folder.run("info model --json").json();
    assert_eq!(
        [&model["loss"], &model["lambda"], &model["primal"]],
        [&json!("hinge"), &json!(0.25), &report["primal"]]
    );
    assert!(folder.run("info model").text().contains("bye (2 rows)"));
}

#[test]
fn info_shows_as_many_weights_as_it_is_asked_for() {
    let folder = Folder::with_fixture("policies.csv");
    for errors in ["", "--standard-errors model"] {
        folder.fit(&format!("data --label premium --ignore claims,cost --loss squared --lambda 0 {errors}"));
        let exported = folder.run("export model").text();
        let mut weights: Vec<_> =
            exported.lines().skip(2).map(|line| Vec::from_iter(line.split('\t'))).collect();
        weights.sort_by_key(|cells| -(1e6 * cells[1].parse::<f64>().unwrap().abs()) as i64);
        let shown = folder.run("info model --top 3").text();
        let lines = shown.split_once("\nfeature ").unwrap().1.lines().skip(1);
        assert!(
            lines.map(|line| line.split(' ').next().unwrap()).eq(weights[..3].iter().map(|cells| cells[0])),
            "{shown}"
        );
        assert!(!folder.run("info model --top 0").text().contains("\nfeature "));
    }
    folder.run("convert data").text();
    folder.run("info data.bm --top 3").fails(0, &["--top has no effect"]);
}

#[test]
fn the_likeliest_labels_come_first_with_their_chances_or_scores() {
    // A LIBLINEAR model of one feature, so that its scores are known.
    let model = |solver: &str, labels: &str, weights: &str| {
        let count = labels.split(' ').count();
        format!(
            "solver_type {solver}\nnr_class {count}\nlabel {labels}\nnr_feature 1\nbias -1\nw\n{weights}\n"
        )
    };
    let folder = Folder::with_data("7 1:1\n7 1:-1\n7\n");
    let top = |flags: &str| {
        let cell = |cell: &str| format!("{:.3}", cell.parse::<f64>().unwrap()).replace(".000", "");
        let line = |line: &str| Vec::from_iter(line.split('\t').map(cell)).join(" ");
        Vec::from_iter(folder.run(&format!("predict model data {flags}")).text().lines().map(line))
    };
    let three = format!("0 {} {}", 3f64.ln(), 2f64.ln());
    folder.write("model", model("L2R_LR", "7 8 9", &three));
    // The chances 1/2, 3/4 and 2/3 sum to 23/12, and their opposites to 13/12.
    assert_eq!(top("--top 2"), ["8 0.391 9 0.348", "7 0.462 9 0.308", "7 0.333 8 0.333"]);
    assert_eq!(top("--top 1 --output score"), ["8 1.099", "7 0", "7 0"]);
    folder.write("model", model("L2R_LR", "8 7", &3f64.ln().to_string()));
    assert_eq!(top("--top 5"), ["8 0.750 7 0.250", "7 0.750 8 0.250", "7 0.500 8 0.500"]);
    folder.write("model", model("L2R_L2LOSS_SVC", "8 7", "2"));
    assert_eq!(top("--top 2"), ["8 2 7 -2", "7 2 8 -2", "7 0 8 0"]);

    folder.write("data", "a,b,x\n1,0,1\n0,1,-1\n");
    folder.fit("data --label a,b --loss logistic --penalty l2");
    let lines = folder.run("predict model data --top 1").text();
    assert!(lines.lines().map(|line| &line[..4]).eq(["a\t0.", "b\t0."]), "{lines}");
    folder.fit("data --loss squared");
    folder.run("predict model data --top 1").fails(2, &["amounts"]);
}

#[test]
fn kept_cells_stand_before_their_predictions_as_they_were_written() {
    let folder = Folder::with_data("y,x\nno,-1\nyes,1\n");
    folder.fit("data --loss logistic --penalty l2");
    folder.write("new", "id,x,note\n007,1.50,NA\n1e3,-2,\"a\tb\nc\"\n,3,=1+1\n");
    let rows = "NA\t007\t1.50\tyes\na\\tb\\nc\t1e3\t-2\tno\n\\=1+1\t\t3\tyes\n";
    assert_eq!(
        folder.run("predict model new new --keep NOTE,1-2").text(),
        format!("note\tid\tx\tprediction\n{rows}{rows}")
    );
    assert!(
        folder
            .run("predict model new --keep id --top 1")
            .text()
            .starts_with("id\tlabel_1\tprobability_1\n007\tyes\t0.")
    );
    folder.run("predict model new --keep name").fails(1, &["new: there is no column 'name'"]);
    folder.run("convert data").text();
    folder.run("predict model data.bm --keep x").fails(2, &["data.bm", "a store"]);

    let folder = crate::columnar::tables();
    folder.fit("table.csv --loss squared --missing zero --ignore id,day");
    let kept = |file: &str| folder.run(&format!("predict model {file} --keep id,day,town,size,paid")).text();
    assert!(kept("table.csv").contains("\n9007199254740993\t2024-02-29\tElm\t1\tfalse\t"));
    for file in ["pandas.parquet", "duckdb.parquet", "polars.arrow", "stream.arrows"] {
        assert_eq!(kept(file), kept("table.csv"), "{file}");
    }

    let folder = Folder::new();
    folder.write("g.bed", [0x6c, 0x1b, 0x01, 0b1100]);
    folder.write("g.bim", "1 rs1 0 1 A G\n");
    folder.write("g.fam", "f 01 0 0 1 2\n\nf 02 0 0 1 1\n");
    folder.fit("g.bed --penalty l2");
    assert_eq!(
        folder.run("predict model g.bed --keep FID,iid").text(),
        "FID\tIID\tprediction\nf\t01\t2\nf\t02\t1\n"
    );
    folder.run("predict model g.bed --keep sex").fails(2, &["FID and IID"]);
}

#[test]
fn completions_know_the_flags() {
    assert!(Folder::new().run("completions bash").text().contains("--mem-limit"));
}

#[test]
fn the_help_ends_with_the_papers_solvers_and_a_file_for_output_gets_a_tip() {
    let help = Folder::new().run("fit --help").text();
    let places = ["--loss", "--mem-limit", "--formula", "--tol", "--deviations", "--solver"]
        .map(|flag| help.find(&format!("\n      {flag} ")).unwrap());
    assert!(places.is_sorted(), "{help}");
    Folder::new().run("predict model data --output out.txt").fails(2, &["-o FILE"]);
}
