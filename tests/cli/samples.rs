//! Ranking, choice and survival, against CVXPY, R's survival, and sums over all pairs.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::recorded::{assert_recorded_estimates, assert_recorded_optima};
use crate::support::{Folder, assert_same_weights, number};

const SURVIVAL: &str = "data --formula Surv(months,died)~age+dose+strata(site)";

fn scores(folder: &Folder) -> Vec<f64> {
    folder.run("predict model data").text().lines().map(|line| line.parse().unwrap()).collect()
}

/// LIBSVM text of so many rows, which take their queries in turn.
fn searches(rows: usize, queries: usize, features: u32, entries: u32) -> String {
    let mut random = Pcg64Mcg::seed_from_u64(5);
    let row = |row: usize| {
        let ids: Vec<u32> = (0..entries)
            .map(|own| own * (features / entries) + random.random_range(0..features / entries))
            .collect();
        let values: Vec<f64> = ids.iter().map(|_| f64::from(random.random_range(1..100)) / 50.0).collect();
        let score: f64 =
            ids.iter().zip(&values).take(4).map(|(&id, value)| f64::from(id % 7).cos() * value).sum();
        let pairs: String = ids.iter().zip(values).map(|(id, value)| format!(" {id}:{value}")).collect();
        format!(
            "{} qid:{}{pairs}\n",
            (score + 2.0 * random.random::<f64>()).clamp(0.0, 3.0).floor(),
            row % queries
        )
    };
    (0..rows).map(row).collect()
}

/// A table of `width` columns, of which the first three move the hazard. Few events are tied.
fn lifetimes(rows: usize, width: usize) -> String {
    let mut random = Pcg64Mcg::seed_from_u64(7);
    let header = (0..width).fold("time,event,site".to_owned(), |all, column| format!("{all},x{column}"));
    let row = |row: usize| {
        let x: Vec<f64> = (0..width).map(|_| f64::from(random.random_range(0..200)) / 100.0).collect();
        let lasts = -random.random::<f64>().ln() * (x[0] - x[1] + x[2] / 2.0).exp();
        let (time, event) = (lasts.min(3.0 * random.random::<f64>()), u8::from(random.random_bool(0.6)));
        x.iter().fold(format!("\n{time:.4},{event},{}", row % 3), |all, own| format!("{all},{own}"))
    };
    [header].into_iter().chain((0..rows).map(row)).collect()
}

#[test]
fn ranking_losses_reach_cvxpys_optima_by_either_method() {
    for flags in ["", "--polish off"] {
        assert_recorded_optima(&Folder::with_fixture("searches.svm"), flags);
    }
}

#[test]
fn cox_has_the_estimates_and_errors_of_r() {
    assert_recorded_estimates(&Folder::with_fixture("lifetimes.csv"), "lifetimes.csv", "");
}

#[test]
fn the_conditional_logit_of_pairs_is_a_logistic_regression_on_their_differences() {
    let mut random = Pcg64Mcg::seed_from_u64(1);
    let (mut choices, mut differences) =
        ("chose,who,income,price,time\n".to_owned(), "chose,price,time\n".to_owned());
    for who in 0..300 {
        let [price, time, other_price, other_time] = [0; 4].map(|_| random.random_range(100..140));
        let chose = u8::from(other_price - price + random.random_range(-40..40) > 0);
        choices += &format!(
            "{chose},p{who},{who},{price},{time}\n{},p{who},{who},{other_price},{other_time}\n",
            1 - chose
        );
        differences += &format!("{chose},{},{}\n", price - other_price, time - other_time);
    }
    let folder = Folder::with_data(choices);
    folder.write("differences", differences);
    for errors in ["model", "robust"] {
        let estimates = |data: &str, warning: &[&str]| {
            folder
                .run(&format!("fit {data} --lambda 0 --standard-errors {errors} -o model"))
                .fails(0, warning);
            let found = folder.run("info model --json").json();
            let numbers = found["estimates"]
                .as_array()
                .unwrap()
                .iter()
                .flat_map(|own| [&own["estimate"], &own["std_error"]]);
            Vec::from_iter(numbers.map(number))
        };
        let found = estimates(
            "data --query who --loss listwise",
            &["a constant in each query", "'income'", "not certified"],
        );
        let expected = estimates("differences --loss logistic --no-intercept", &[]);
        assert!(
            found.len() == 4
                && found.iter().zip(&expected).all(|(one, other)| (one / other - 1.0).abs() < 1e-4),
            "{found:?} {expected:?}"
        );
    }
}

#[test]
fn cox_has_one_optimum_by_rows_by_newton_and_along_a_path() {
    let folder = Folder::with_fixture("lifetimes.csv");
    for penalty in ["l1", "l2", "group-lasso --groups groups"] {
        folder.write("groups", "age dose\n");
        let problem =
            format!("{SURVIVAL} --penalty {penalty} --standardize --weight-column share --tol 1e-6");
        let path = folder.run(&format!("path {problem} --lambdas 90,20 --json")).json();
        let [by_rows, usual] =
            ["--polish off", ""].map(|flags| folder.fit(&format!("{problem} --lambda 20 {flags}")));
        for report in [&by_rows, &path["points"][1]] {
            assert!(
                number(&report["gap"]) <= 1e-6 && number(&report["dual"]) <= number(&usual["primal"]),
                "{report}"
            );
            assert!((number(&report["primal"]) / number(&usual["primal"]) - 1.0).abs() < 1e-6);
        }
    }
}

#[test]
fn da_bcd_certifies_cox_from_any_seed() {
    let folder = Folder::with_fixture("lifetimes.csv");
    folder.write("groups", "age dose\n");
    for flags in ["--polish off", "--penalty group-lasso --groups groups --standardize"] {
        for seed in 0..20 {
            let path = format!("path {SURVIVAL} {flags} --weight-column share --lambdas 90,20 --tol 1e-6");
            let found = folder.run(&format!("{path} --seed {seed} --json")).json();
            assert!(number(&found["points"][1]["passes"]) <= 150.0, "{flags}, seed {seed}: {found}");
        }
    }
}

#[test]
fn a_run_whose_bound_waits_for_an_audit_does_not_stall_while_it_gains() {
    let folder = Folder::with_data(lifetimes(150, 500));
    let report = folder.fit("data --formula Surv(time,event)~.-site --lambda 1 --polish off --tol 1e-6");
    assert!(number(&report["passes"]) > 250.0 && number(&report["gap"]) <= 1e-6, "{report}");
}

#[test]
fn a_path_hands_its_hessian_on_and_saves_a_step_for_each_lambda() {
    let folder = Folder::with_data(lifetimes(20_000, 8));
    let problem = "data --formula Surv(time,event)~.-site --tol 1e-6";
    let path = folder.run(&format!("path {problem} --lambdas 300,290,280 --json")).json();
    let (last, alone) = (&path["points"][2], folder.fit(&format!("{problem} --lambda 280")));
    assert!(number(&last["passes"]) <= 4.0 && number(&last["dual"]) <= number(&alone["primal"]), "{last}");
    assert!((number(&last["primal"]) / number(&alone["primal"]) - 1.0).abs() < 1e-6);
}

#[test]
fn concordance_counts_every_pair_of_a_stratum() {
    // So many scores need both walks.
    let folder = Folder::with_data(lifetimes(9000, 3));
    let report = folder.fit("data --formula Surv(time,event)~.+strata(site) --lambda 0");
    let (text, scores) = (folder.text("data"), scores(&folder));
    let rows: Vec<Vec<f64>> = text
        .lines()
        .skip(1)
        .map(|line| line.split(',').map(|cell| cell.parse().unwrap()).collect())
        .collect();
    let [mut ordered, mut pairs] = [0.0; 2];
    for (first, score) in rows.iter().zip(&scores).filter(|own| own.0[1] == 1.0) {
        let outlasts = |other: &[f64]| {
            other[2] == first[2] && (other[0] > first[0] || (other[0] == first[0] && other[1] == 0.0))
        };
        for (_, other) in rows.iter().zip(&scores).filter(|own| outlasts(own.0)) {
            (ordered, pairs) =
                (ordered + f64::from(score > other) + f64::from(score == other) / 2.0, pairs + 1.0);
        }
    }
    let found = folder.run("eval model data --json").json();
    assert!((number(&found["concordance"]) - ordered / pairs).abs() < 1e-6, "{found} {}", ordered / pairs);
    assert!(report["dual"].is_null() && ordered / pairs > 0.6);
    let chosen =
        folder.run("cv data --formula Surv(time,event)~.+strata(site) --points 4 -o model --json").json();
    assert!(
        chosen["metric"] == "concordance"
            && (number(&chosen["points"][3]["mean"]) - ordered / pairs).abs() < 0.01
    );
}

#[test]
fn ndcg_shares_the_places_of_ties_and_skips_queries_without_a_relevant_row() {
    let folder = Folder::with_data("2 qid:1 1:2\n0 qid:1 1:1\n");
    folder.fit("data --loss pairwise --penalty l2");
    let rows = b"0 qid:a 1:3\n0 qid:b 1:1\n2 qid:a 1:1\n0 qid:b 1:2\n1 qid:a 1:1\n";
    let expected = 2.0 * (1.0 / 3f64.log2() + 0.5) / (3.0 + 1.0 / 3f64.log2());
    assert!(
        (number(&folder.run_with_input("eval model - --json", rows).json()["ndcg"]) - expected).abs() < 1e-12
    );
    folder.run_with_input("eval model -", b"1 1:1\n").fails(1, &["line 1", "qid:"]);
}

#[test]
fn a_query_stays_in_one_fold_and_a_store_keeps_it() {
    // With two rows a query, any that was split would leave nothing to learn or to measure.
    let pairs: String =
        (0..40).map(|row| format!("{} qid:{} 1:{}\n", row / 20, row % 20, row / 20 + row % 20 * 5)).collect();
    let folder = Folder::with_data(pairs);
    folder.run("convert data -o store").text();
    let chosen = folder.run("cv store --loss pairwise --lambdas 1000,1 -o model --json").json();
    assert!(chosen["metric"] == "ndcg" && chosen["points"][1]["mean"] == 1.0, "{chosen}");
    let tied = (1.0 + 1.0 / 3f64.log2()) / 2.0;
    assert!((number(&chosen["points"][0]["mean"]) - tied).abs() < 1e-12);

    let row = |row: usize| format!("{},{},{},{},{}\n", row % 2, row / 2, row % 5, row / 4, row % 3);
    folder.write(
        "table",
        ["y,q,x,whole,split\n".to_owned()].into_iter().chain((0..48).map(row)).collect::<String>(),
    );
    for flag in ["--fold-column", "--time-column"] {
        let cv = |column: &str| {
            folder.run(&format!("cv table --formula y~x --query q --lambdas 1 --folds 2 {flag} {column}"))
        };
        cv("whole").fails(0, &[]);
        cv("split").fails(1, &["line ", "a query stays in one fold"]);
    }
}

#[test]
fn a_few_large_queries_are_certified_by_either_method() {
    for (queries, loss) in [(1, "listwise"), (3, "listwise"), (3, "pairwise")] {
        let folder = Folder::with_data(searches(1500, queries, 10, 10));
        let [usual, by_rows] =
            ["", "--polish off"].map(|flags| folder.fit(&format!("data --loss {loss} {flags}")));
        assert!(usual["status"] == "converged" && number(&usual["passes"]) <= 30.0, "{usual}");
        assert!(
            by_rows["status"] == "converged" && number(&by_rows["dual"]) <= number(&usual["primal"]),
            "{by_rows}"
        );
    }
}

#[test]
fn a_stopped_run_ends_as_an_unbroken_one() {
    for (name, problem) in [("searches.svm", "data --loss pairwise"), ("lifetimes.csv", SURVIVAL)] {
        for method in ["--polish off", ""] {
            let (folder, flags) =
                (Folder::with_fixture(name), format!("{problem} {method} --tol 1e-7 --mem-limit 64M"));
            let (_, whole) = (folder.fit(&flags), folder.read("model"));
            let stopped =
                folder.fit(&format!("{flags} --checkpoint saved --checkpoint-every 1 --max-passes 5"));
            assert_eq!(stopped["status"], "max-passes");
            folder.fit(&format!("{flags} --checkpoint saved"));
            assert!(folder.read("model") == whole, "{flags}");
        }
    }
}

#[test]
fn faults_are_named() {
    let survival = "--formula Surv(t,e)~x";
    for (data, flags, code, words) in [
        ("1 1:1\n0 2:1\n", "--loss pairwise", 2, &["qid:", "--query"][..]),
        ("1 qid:1 1:1\n0 qid:1 2:1\n", "", 0, &["qid:", "pairwise or listwise"]),
        ("1 qid:1 1:1\n0 qid:1 2:1\n0 2:1\n", "--loss pairwise", 1, &["line 3", "no qid:"]),
        ("1 qid:1 1:1\n-1 qid:1 2:1\n", "--loss listwise", 1, &["line 2", "negative"]),
        ("1 qid:1 1:1\n0 qid:2 2:1\n", "--loss listwise", 1, &["nothing to rank"]),
        ("1 qid:1 1:1\n0 qid:1 2:1\n", "--loss pairwise --solver admm", 2, &["admm", "da-bcd"]),
        ("y,q,w,x\n1,a,1,2\n0,a,2,1\n", "--query q --weight-column w", 1, &["line 3", "one weight"]),
        ("y,q,x\n1,a,2\n0,,1\n", "--query q", 1, &["line 3", "'q'"]),
        ("t,e,x\n1,1,2\n2,2,1\n", survival, 1, &["line 3", "0 or 1"]),
        ("t,e,x\n1,1,2\n-2,0,1\n", survival, 1, &["line 3", "-2"]),
        ("t,e,x\n1,0,2\n2,0,1\n", survival, 1, &["no row", "event"]),
        (
            "t,e,x\n1,TRUE,3\n2,TRUE,2\n3,FALSE,1\n",
            "--formula Surv(t,e)~x --lambda 0",
            0,
            &["no optimum", "'x'"],
        ),
        ("t,e,x\n1,1,2\n", "--formula Surv(t,e)~x --loss squared", 2, &["cox"]),
        ("t,e,x\n1,1,2\n", "--formula t~x+strata(e)", 1, &["Surv"]),
        ("t,e,x\n1,1,2\n", "--formula Surv(t,e)~cluster(x)", 1, &["--cluster COLUMN"]),
        ("t,e,x\n1,1,2\n", "--loss cox", 2, &["Surv(time, event)"]),
    ] {
        Folder::with_data(data).run(&format!("fit data -o model {flags}")).fails(code, words);
    }
}

#[cfg(target_os = "linux")]
mod limits {
    use super::*;
    use crate::memory::{fit_within, run_within};

    #[test]
    fn wide_queries_are_certified_within_the_limit() {
        let folder = Folder::with_data(searches(60_000, 2000, 40_000, 40));
        for problem in ["--loss pairwise --lambda 60", "--loss listwise --penalty l2 --lambda 10"] {
            let report = fit_within(&folder, 20, &format!("data {problem}"), None);
            assert!(number(&report["gap"]) <= 1e-3 && number(&report["passes"]) < 120.0, "{report}");
            assert!(number(&run_within(&folder, 20, "eval model data --json", None).json()["ndcg"]) > 0.7);
        }
    }

    #[test]
    fn a_query_is_whole_if_it_fits_and_is_otherwise_refused_by_name() {
        let folder = Folder::with_data(searches(24_000, 2, 20, 20));
        folder
            .run("fit data --loss pairwise --mem-limit 16M")
            .fails(1, &["the query ", "too large", "--mem-limit"]);
        folder.run("convert data -o store --mem-limit 400M").text();
        folder
            .run("fit store --loss pairwise --mem-limit 14M")
            .fails(1, &["the 12000 rows of the query ", "use --mem-limit"]);
        let weights = [64, 400].map(|limit| {
            assert_eq!(
                fit_within(&folder, limit, "data --loss pairwise --penalty l2 --tol 1e-8", None)["status"],
                "converged"
            );
            folder.weights("model")
        });
        assert_same_weights(&weights[0], &weights[1], "two limits");
    }

    #[test]
    fn a_stratum_larger_than_the_limit_has_the_errors_of_one_that_fits() {
        let folder = Folder::with_data(lifetimes(100_000, 60));
        let errors = [20, 1000].map(|limit| {
            fit_within(
                &folder,
                limit,
                "data --formula Surv(time,event)~.-site --lambda 0 --standard-errors robust",
                None,
            );
            let found = folder.run("info model --json").json();
            Vec::from_iter(found["estimates"].as_array().unwrap().iter().map(|own| number(&own["std_error"])))
        });
        assert!(
            errors[0].len() == 60
                && errors[0].iter().zip(&errors[1]).all(|(one, other)| (one / other - 1.0).abs() < 1e-3)
        );
    }
}
