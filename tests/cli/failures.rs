//! Bad input, bad usage and bad luck: a clear message, the right status, and no file harmed.

use std::io::{BufRead, BufReader};

use crate::support::{Folder, Ran, number};
use crate::synthetic::Synthetic;

#[test]
fn the_first_bad_line_is_named_and_nothing_is_left_behind() {
    let good = Synthetic::new(30_000, 100, 5).text();
    let folder = Folder::with_data(&good);
    folder.write("bad", format!("{good}-1 3:x\n{good}-1 oops\n"));
    folder.write("model", "an older model");
    for command in ["fit data bad -o model --report report --trace trace", "convert data bad -o store"] {
        folder.run(command).fails(1, &["bad, line 30001: the value 'x' of index 3 is not a number"]);
        assert_eq!(folder.names(), ["bad", "data", "model"]);
        assert_eq!(folder.text("model"), "an older model");
    }
}

#[test]
fn labels_that_do_not_suit_the_loss_are_explained() {
    for (data, flags, words) in [
        ("", "", &["data has no rows"][..]),
        ("1 1:1\n1.0 2:1\n", "", &["every row has the label '1'"]),
        ("1.5 1:1\n\nn/a 1:2\n", "--loss squared", &["data, line 3", "'n/a' is not a number"]),
    ] {
        Folder::with_data(data).run(&format!("fit data {flags}")).fails(1, words);
    }
}

#[test]
fn bad_usage_exits_with_two_before_any_work() {
    let folder = Folder::with_data("1 1:1\n-1 2:1\n");
    std::os::unix::fs::symlink("data", folder.path("link")).unwrap();
    for (arguments, word) in [
        ("fit data --lambda -1", "--lambda must be 0 or more"),
        ("fit data -C -1", "-C must be above 0"),
        ("fit data --tol 2", "--tol"),
        ("fit data --loss quantile --quantile 1", "--quantile must be between"),
        ("fit data --l1-ratio 0.3", "needs --penalty elastic-net"),
        ("fit data --mem-limit lots", "512M"),
        ("fit -", "-o"),
        ("fit data -o link", "is also an input"),
        ("convert data -o ./data", "is also an input"),
        ("fit data -o out --report out", "is also another output"),
        ("fit part-{rank} -o model", "needs --mpi"),
        ("fit data -c 2", "-c is -C"),
        ("ball data -o -", "--json"),
        ("fit data -o - --report -", "only one output"),
    ] {
        folder.run(arguments).fails(2, &[word]);
    }
    assert_eq!(folder.names(), ["data", "link"]);
}

#[test]
fn missing_and_unwritable_files_are_found_before_the_data_is_read() {
    let folder = Folder::with_data("not even data");
    for (arguments, word) in [
        ("fit data -o nowhere/model", "cannot write nowhere/model"),
        ("fit data --report .", "cannot write ."),
        ("fit data --test absent", "cannot read absent"),
        ("fit data --work-dir nowhere", "temporary file in nowhere"),
        ("fit data --mem-limit 1M", "13M or more"),
        ("predict data data", "data is not a bmtrain model"),
    ] {
        folder.run(arguments).fails(1, &[word]);
    }
}

#[test]
fn a_write_that_fails_at_any_point_harms_nothing() {
    let folder = Folder::with_data(Synthetic::new(3000, 5000, 20).text());
    folder.write("out", "older");
    for kilobytes in [0, 1, 100, 300] {
        for command in ["convert data -o out", "fit data -o out"] {
            folder
                .shell(&format!("ulimit -f {kilobytes}; bmtrain {command} --threads 1"))
                .fails(1, &["cannot write", "too large"]);
            assert_eq!((folder.names().len(), folder.text("out")), (2, "older".into()));
        }
    }
    #[cfg(target_os = "linux")]
    for command in ["fit data -o /dev/full", "convert data -o /dev/full"] {
        folder.run(command).fails(1, &["cannot write /dev/full", "No space"]);
    }
}

#[cfg(target_os = "linux")]
#[test]
fn a_failed_side_file_or_test_loses_neither_the_model_nor_the_other_outputs() {
    let folder = Folder::with_fixture("breast-cancer.svm");
    folder.write("bad", "benign 1:x\n");
    for (command, model, side_files) in [
        ("fit data -o model --report -", "model", &["--trace", "--plot"][..]),
        ("fit data -o model", "model", &["--report"]),
        ("cv data -o model --lambdas 9,3", "model", &["--plot"]),
        ("path data --models . --lambdas 9,3", "2.model", &["--plot"]),
    ] {
        let whole = folder.run(command).text();
        let expected = folder.read(model);
        let unwritable =
            side_files.iter().map(|flag| (format!("{flag} /dev/full"), "cannot write /dev/full"));
        for (flags, cause) in unwritable.chain([("--test bad".into(), "bad, line 1")]) {
            std::fs::remove_file(folder.path(model)).unwrap();
            let ran = folder.run(&format!("{command} {flags}"));
            ran.fails(1, &[cause]);
            assert_eq!(ran.stderr.matches("error:").count(), 1, "{}", ran.stderr);
            assert!(folder.read(model) == expected, "{command} {flags}");
            assert_eq!(ran.stdout.lines().count(), whole.lines().count(), "{command} {flags}");
        }
    }
}

#[test]
fn the_limit_that_scoring_advises_is_enough() {
    let lines = |count: u32, line: fn(u32) -> String| (0..count).map(line).collect::<String>();
    let folder = Folder::new();
    folder.write("table", format!("y,id\n{}", lines(200_000, |row| format!("{},customer-{row}\n", row % 7))));
    folder.run("fit table --loss squared --penalty l2 --max-passes 4 -o names").text();
    folder.run("convert table -o store").text();
    folder.write("packed", zstd::encode_all(&folder.read("table")[..], 3).unwrap());
    let header = |labels: String, features: u32| {
        let count = labels.split_whitespace().count();
        format!("solver_type L2R_LR\nnr_class {count}\nlabel {labels}\nnr_feature {features}\nbias -1\nw\n")
    };
    folder.write("weights", header("1 2".into(), 1_500_000) + &lines(1_500_000, |_| "1\n".into()));
    folder.write(
        "classes",
        header(lines(2000, |label| format!("{label} ")), 500) + &("1 ".repeat(2000) + "\n").repeat(500),
    );
    folder.write("text", "1 1:1\n2 2:1\n");
    for files in ["names table", "names store", "names packed", "weights text", "classes text"] {
        for command in ["predict", "eval"] {
            let run = |limit: &str| folder.run(&format!("{command} {files} --mem-limit {limit}"));
            let refused = run("13M");
            refused.fails(1, &[" or more"]);
            run(refused.stderr.split_whitespace().nth_back(2).unwrap()).text();
        }
    }
}

#[test]
fn a_closed_pipe_ends_the_program_quietly() {
    let folder = Folder::with_data(Synthetic::new(100_000, 10, 2).text());
    folder.fit("data");
    let ran = folder.shell("set -o pipefail; bmtrain predict model data --output score | head -n 1");
    assert_eq!((ran.code, &*ran.stderr), (Some(0), ""));
}

/// Starts a command, and sends it a signal once it has written this many lines, or has ended.
pub fn signal_after(folder: &Folder, arguments: &str, lines: usize, signal: &str) -> Ran {
    let mut child = folder.command(arguments).spawn().unwrap();
    let mut output = BufReader::new(child.stdout.take().unwrap()).lines();
    assert!(output.by_ref().take(lines).count() > 0);
    folder.shell(&format!("kill -{signal} {}", child.id())).text();
    output.for_each(drop);
    Ran::of(child.wait_with_output().unwrap())
}

#[test]
fn a_signal_keeps_the_best_model_and_a_kill_leaves_nothing() {
    let endless =
        "fit data -o model --report report --trace - --loss hinge --polish off --tol 0 --max-time 60";
    let folder = Folder::with_fixture("breast-cancer.svm");
    signal_after(&folder, endless, 20, "KILL");
    assert_eq!(folder.names(), ["data"]);
    for signal in ["INT", "TERM"] {
        signal_after(&folder, endless, 20, signal).fails(130, &["interrupted"]);
        let report: serde_json::Value = serde_json::from_str(&folder.text("report")).unwrap();
        assert_eq!(report["status"], "interrupted");
        assert!(
            (crate::optima::objective(&folder, "--loss hinge") / number(&report["primal"]) - 1.0).abs()
                < 1e-5
        );
    }
}

#[test]
fn limits_end_a_run_with_zero_and_a_stall_with_three() {
    let folder = Folder::with_fixture("breast-cancer.svm");
    assert_eq!(folder.fit("data --max-time 0")["status"], "max-time");
    folder.run("fit data --polish off --eta 1e-20 --loss hinge").fails(3, &["stalled after"]);
    assert!(folder.path("data.model").exists());
}
