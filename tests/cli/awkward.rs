//! Problems on which rounding or raw scales could defeat a fit, each with its optimum in closed form.

use serde_json::Value;

use crate::support::{Folder, number};

#[track_caller]
fn assert_brackets(report: &Value, optimum: f64) {
    let (bound, objective) = (number(&report["dual"]), number(&report["primal"]));
    assert!(bound <= optimum * (1.0 + 1e-9) && objective >= optimum * (1.0 - 1e-9), "{report}");
}

#[track_caller]
fn assert_certifies(report: &Value, optimum: f64) {
    assert_brackets(report, optimum);
    assert!(report["status"] == "converged", "{report}");
}

#[test]
fn a_fill_value_cannot_raise_the_bound() {
    // With w = 1 and b = -2.5 the last row costs nothing, however far out it lies.
    for value in ["1e9", "1e15", "1e20", "9.96921e36"] {
        let folder = Folder::with_data(format!("y,x\n0,1\n0,2\n1,3\n1,4\n1,{value}\n"));
        for flags in ["", "--polish off", "--solver admm", "--solver feature-admm"] {
            assert_brackets(&folder.fit(&format!("data --loss squared-hinge --max-passes 300 {flags}")), 1.5);
        }
    }
}

#[test]
fn a_row_of_weight_zero_may_hold_anything() {
    for row in ["0,999999999", "0,1e30", "1e100,-1e38"] {
        let folder = Folder::with_data(format!("y,x,w\n1.5,1,1\n2.5,2,1\n3.5,3,1\n4.5,4,1\n{row},0\n"));
        let flags = "data --loss squared --penalty l2 --weight-column w --tol 1e-8 --max-passes 20";
        assert_certifies(&folder.fit(flags), 5.0 / 12.0);
    }
}

#[test]
fn an_optimum_of_zero_ends_at_once() {
    let rows = |step: f64| {
        (0..200).map(move |row| {
            format!("{} 1:{} 2:{}\n", 1234567.1 + step * f64::from(row % 2), row * 7 % 13, row * row % 17)
        })
    };
    for (step, flags) in
        [(0.0, "--loss squared"), (0.0, "--loss huber --solver admm"), (0.1, "--loss epsilon-insensitive")]
    {
        let report = Folder::with_data(rows(step).collect::<String>()).fit(&format!("data {flags}"));
        assert!(
            report["status"] == "converged" && report["gap"] == 0.0 && number(&report["passes"]) <= 3.0,
            "{report}"
        );
    }
}

#[test]
fn amounts_so_large_that_lambda_is_lost_are_certified() {
    for size in [1e8, 1e11, 1e14] {
        let x: Vec<f64> = (0..200).map(|row| (size * f64::from(row).sin().exp()).round()).collect();
        let y: Vec<f64> = (0..200).map(|row| 0.1 * x[row] + size / 20.0 * (3.0 * row as f64).cos()).collect();
        let centred = |one: &[f64], other: &[f64]| {
            let [one_mean, other_mean] = [one, other].map(|column| column.iter().sum::<f64>() / 200.0);
            one.iter().zip(other).map(|(one, other)| (one - one_mean) * (other - other_mean)).sum::<f64>()
        };
        let folder =
            Folder::with_data(x.iter().zip(&y).map(|(x, y)| format!("{y} 1:{x}\n")).collect::<String>());
        let optimum = (centred(&y, &y) - centred(&x, &y).powi(2) / centred(&x, &x)) / 2.0;
        assert_certifies(&folder.fit("data --loss squared --precision f64 --max-passes 20"), optimum);
    }
}

#[test]
fn a_kink_takes_few_passes_at_any_scale() {
    // Each x has three labels, so the median line goes through the middle ones: its slope is 3.
    for (size, flags, share) in [
        (1.0, "--loss quantile", 0.5),
        (1e6, "--loss quantile", 0.5),
        (1e6, "--loss epsilon-insensitive --epsilon 0", 1.0),
    ] {
        let row = |row: i32| {
            format!(
                "{} 1:{}\n",
                size * f64::from(3 * (row / 3) + [-2, 0, 5][row as usize % 3]),
                size * f64::from(row / 3)
            )
        };
        let report = Folder::with_data((0..150).map(row).collect::<String>())
            .fit(&format!("data {flags} --precision f64 --tol 1e-8 --max-passes 100"));
        assert_certifies(&report, share * 50.0 * 7.0 * size + 3.0);
    }
}

#[test]
fn several_scores_take_few_passes_at_a_small_lambda() {
    let folder = Folder::with_fixture("iris.svm");
    for loss in ["logistic", "multinomial", "hinge", "crammer-singer"] {
        let report = folder.fit(&format!("data --loss {loss} --lambda 1e-4 --tol 1e-6 --max-passes 150"));
        assert!(report["status"] == "converged", "{loss}: {report}");
    }
}

#[test]
fn a_run_that_rounding_defeats_names_the_row() {
    let folder =
        Folder::with_data("y,x\n1e17,1\n1.000000000001e17,2\n1.000000000007e17,3\n1.000000000002e17,6\n");
    folder.run("fit data --loss squared --tol 1e-11").fails(3, &["stalled", "data, line"]);
}
