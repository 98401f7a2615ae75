//! The baselines, their race, random features and checkpoints.

use crate::failures::signal_after;
use crate::family::CERTIFIED;
use crate::memory::{fit_within, large_store, run_within};
use crate::optima::{certify, objective, recorded};
use crate::support::{Folder, fixture, number};
use crate::synthetic::Synthetic;

const ALL: [&str; 6] = ["da-bcd", "da-bcd-published", "d-bcd", "admm", "bc-admm", "online-md"];

#[test]
fn each_baseline_reaches_the_optimum_where_it_should() {
    for (folder, flags, optimum) in
        recorded("digits").into_iter().filter(|case| !case.1.contains("--loss hinge"))
    {
        let solver = |name: &str| format!("{flags} --solver {name} --blocks 5 --max-passes 100000");
        for name in ["da-bcd-published", "admm", "bc-admm"] {
            assert_eq!(certify(&folder, &solver(name), 1e-3, optimum)["solver"], name);
        }
        assert!(
            ["primal_residual", "dual_residual"].iter().all(|field| folder.text("trace").contains(field))
        );
        if !flags.contains("l1") {
            certify(&folder, &solver("d-bcd"), 1e-3, optimum);
        } else if flags.contains("logistic") {
            let report = folder.fit(&format!("data {flags} --solver online-md --max-passes 3000"));
            assert!(report["dual"].is_null() && objective(&folder, &flags) < 1.05 * optimum, "{report}");
        }
    }
}

#[test]
fn a_solver_that_cannot_cope_says_so() {
    let folder = Folder::with_fixture("digits-3-8.svm");
    folder.run("fit data --solver online-md --penalty l2").fails(2, &["only --penalty l1", "da-bcd"]);
    folder.run("fit data --rho 1").fails(2, &["admm"]);
    folder.run("fit data --solver d-bcd --blocks 40 --sweeps 200").fails(3, &["stalled", "proximal term"]);
}

#[test]
fn every_solver_holds_the_limit() {
    let folder = large_store(Synthetic::new(60_000, 60_000, 200), 16);
    for solver in ALL.into_iter().chain(CERTIFIED).chain(["sdca-admm"]) {
        let penalty = if solver == "online-md" { "l1" } else { "elastic-net" };
        let flags = format!("store --solver {solver} --penalty {penalty} --max-passes 3 --sweeps 1");
        assert_eq!(fit_within(&folder, 16, &flags, None)["passes"], 3);
    }
}

#[test]
fn factored_and_constrained_solvers_hold_the_limit() {
    let folder = large_store(Synthetic::new(80_000, 200, 200), 16);
    folder.write("noise", "1:0.1 7:0.2 | 9:0.1\n");
    for flags in ["--loss squared --solver admm", "--loss hinge --penalty l2 --noise-factor noise"] {
        assert_eq!(fit_within(&folder, 16, &format!("store {flags} --max-passes 3"), None)["passes"], 3);
    }
    assert!(run_within(&folder, 16, "ball store --max-passes 2", None).text().contains("radius"));
}

#[test]
fn compare_tabulates_and_draws_every_solver() {
    let folder = Folder::new();
    folder.write("<a&b>", std::fs::read(fixture("digits-3-8.svm")).unwrap());
    let race = format!("compare <a&b> --solvers {} --blocks 5 --max-passes 40 --test <a&b>", ALL.join(","));
    let result = folder.run(&format!("{race} --json --plot race.svg")).json();
    let (best, svg) = (number(&result["best_primal"]), folder.text("race.svg"));
    for (run, solver) in result["runs"].as_array().unwrap().iter().zip(ALL) {
        let first =
            run["trace"].as_array().unwrap().iter().find(|pass| number(&pass["primal"]) <= best * 1.01);
        assert_eq!(
            first.map_or(&serde_json::Value::Null, |pass| &pass["pass"]),
            &run["reached"]["1e-2"]["passes"]
        );
        assert!(run["solver"] == solver && number(&run["test"]["accuracy"]) > 0.9 && svg.contains(solver));
    }
    assert!(svg.contains("&lt;a&amp;b&gt;") && svg.contains("test error"));
    assert!(
        folder.run(&race).text().lines().skip(1).take(6).map(|line| line.split(' ').next().unwrap()).eq(ALL)
    );
    folder.run("fit <a&b> -o model --plot one.svg").text();
    assert!(folder.text("one.svg").contains("certified gap"));
}

#[test]
fn random_features_learn_a_circle_and_predict_from_raw_rows() {
    let point = |cell: i32| (f64::from(cell % 21 - 10) / 5.0, f64::from(cell / 21 - 10) / 5.0);
    let folder = Folder::with_data(
        (0..441)
            .map(point)
            .map(|(x, y)| format!("{} 1:{x} 2:{y}\n", x * x + y * y < 2.1))
            .collect::<String>(),
    );
    let report = folder.fit("data --rff 200 --rff-gamma 1 --penalty l2 -C 100 --test data");
    assert!(number(&report["test"]["accuracy"]) > 0.99 && report["features"] == 200, "{report}");
    folder.run("convert data -o raw").text();
    folder.run("convert data -o mapped --rff 200 --rff-gamma 1").text();
    folder.run("convert data -o other --rff 200 --rff-gamma 2").text();
    let labels = ["data", "raw", "mapped"].map(|input| folder.run(&format!("predict model {input}")).text());
    assert!(labels[0] == labels[1] && labels[0] == labels[2]);
    folder.run("predict model other").fails(1, &["random Fourier features"]);
    let model = bmtrain::Model::load(folder.path("model")).unwrap();
    let score: f64 = folder
        .run_with_input("predict model - --output score", b"1:0.3 2:1\n")
        .text()
        .trim()
        .parse()
        .unwrap();
    assert!((model.score([(1, 0.3), (2, 1.0)])[0] - score).abs() < 1e-9);
}

#[test]
fn a_killed_run_continues_to_the_same_model() {
    let wide = Folder::with_data(Synthetic::new(6000, 30_000, 60).text());
    let narrow = Folder::with_fixture("breast-cancer.svm");
    for (folder, flags) in [
        (&wide, "--loss hinge --lambda 2 --tol 1e-4"),
        (&wide, "--polish off --tol 0 --max-passes 40"),
        (&wide, "--solver d-bcd --blocks 3 --max-passes 15"),
        (&wide, "--solver bc-admm --blocks 3 --max-passes 25"),
        (&wide, "--solver online-md --max-passes 25"),
        (&wide, "--solver sampled-admm --blocks 3 --max-passes 25"),
        (&wide, "--solver cocoa --penalty l2 --blocks 3 --max-passes 25"),
        (&wide, "--solver lin-consensus-pd --blocks 3 --max-passes 25"),
        (&wide, "--solver dist-sdca --penalty l2 --blocks 3 --tol 0 --max-passes 25"),
        (&wide, "--solver sdca-admm --blocks 3 --max-passes 25"),
        (&wide, "--solver feature-admm --blocks 3 --max-passes 25"),
        (&wide, "--loss multinomial --penalty group-lasso --max-passes 25"),
        (&narrow, "--solver constrained-admm --loss hinge --penalty l2 --blocks 3 --max-passes 90"),
        (&narrow, "--loss hinge --tol 1e-6"),
    ] {
        folder.run(&format!("fit data {flags} --mem-limit 16M -o unbroken")).text();
        let command = format!("fit data {flags} -o broken --checkpoint saved --checkpoint-every 1");
        for passes in [3, 2, 4] {
            signal_after(folder, &format!("{command} --mem-limit 16M --trace -"), passes, "KILL");
        }
        folder.run(&command).fails(0, &["continuing from the checkpoint", "of 16M"]);
        assert!(folder.read("broken") == folder.read("unbroken"), "{flags}");
        std::fs::remove_dir_all(folder.path("saved")).unwrap();
    }
}

#[test]
fn a_working_set_continues_under_a_limit_that_it_has_passed() {
    let folder = Folder::with_data(Synthetic::new(6000, 30_000, 60).text());
    let flags = "data --loss hinge --lambda 2 --tol 1e-4 --checkpoint saved --checkpoint-every 1";
    assert_eq!(folder.fit(&format!("{flags} --max-passes 6"))["phases"][1]["phase"], "working-set");
    assert_eq!(folder.fit(&format!("{flags} --max-passes 1"))["status"], "max-passes");
}
