//! The public interface, and the files that it reads.

use std::fs;

use bmtrain::constrained::{dual_ascent, method_of_multipliers};
use bmtrain::sprs::{CsMat, TriMat};
use bmtrain::{
    Conversion, Dataset, ErrorKind, Loss, Model, Penalty, Precision, Problem, Resources, Settings, Status,
};
use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};

fn resources() -> Resources {
    let mut resources = Resources::default();
    resources.mem_limit = Some(16 << 20);
    resources
}

fn exact() -> (Conversion, Settings) {
    let (mut conversion, mut settings) = (Conversion::default(), Settings::default());
    (conversion.precision, settings.tol) = (Precision::F64, 1e-12);
    (conversion, settings)
}

proptest! {
    #![proptest_config(Config { cases: 40, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() })]

    /// With one feature a row the columns are orthogonal, and each weight has a closed form.
    #[test]
    fn text_store_matrix_and_model_file_all_give_the_closed_form(
        rows in prop::collection::vec((0..12usize, -3.0..3.0f64, -5.0..5.0f64), 1..60),
        ratio in 0.0..=1.0f64,
    ) {
        let folder = tempfile::tempdir().unwrap();
        let [text, store, saved] = ["text", "store", "model"].map(|name| folder.path().join(name));
        fs::write(&text, rows.iter().map(|(column, x, y)| format!("{y:?} {column}:{x:?}\n")).collect::<String>()).unwrap();
        let (conversion, settings) = exact();
        bmtrain::convert(&[&text], &store, &conversion, &resources()).unwrap();
        let mut triplets = TriMat::new((rows.len(), 12));
        rows.iter().enumerate().for_each(|(row, &(column, x, _))| triplets.add_triplet(row, column, x));
        let (matrix, labels): (CsMat<f64>, Vec<f64>) = (triplets.to_csr(), rows.iter().map(|row| row.2).collect());

        let mut problem = Problem::new(Loss::Squared, Penalty::ElasticNet(ratio));
        problem.intercept = false;
        let fit = |data: Dataset| bmtrain::fit(&data, &problem, &settings).unwrap().model;
        let model = fit(Dataset::open(&store, &resources()).unwrap());
        prop_assert_eq!(&fit(Dataset::open_with(&[&text], &conversion, &resources()).unwrap()), &model);
        prop_assert_eq!(&fit(Dataset::from_matrix(matrix.view(), &labels, &conversion, &resources()).unwrap()), &model);
        model.save(&saved).unwrap();
        prop_assert_eq!(&Model::load(&saved).unwrap(), &model);

        for (&(column, x, _), score) in rows.iter().zip(model.scores(matrix.to_csc().view())) {
            let own = rows.iter().filter(|row| row.0 == column);
            let (xy, xx) = own.fold((0.0, 0.0), |(xy, xx), (_, x, y)| (xy + x * y, xx + x * x));
            let weight = f64::signum(xy) * (f64::abs(xy) - ratio).max(0.0) / (xx + 1.0 - ratio);
            prop_assert!((score - weight * x).abs() < 1e-4 && model.score([(column as u32, x)]) == [score]);
        }
    }
}

#[test]
fn a_bad_matrix_is_an_error() {
    let matrix = CsMat::new((2, 1), vec![0, 1, 2], vec![0, 0], vec![1.0, f64::NAN]);
    let open = |matrix: &CsMat<f64>, labels: &[f64]| {
        Dataset::from_matrix(matrix.view(), labels, &Conversion::default(), &resources()).unwrap_err()
    };
    assert!(open(&matrix, &[1.0, 2.0]).to_string().starts_with("the matrix, row 1: the value NaN"));
    assert_eq!(open(&matrix, &[f64::INFINITY, 2.0]).kind(), ErrorKind::Input);
    assert_eq!(open(&matrix, &[1.0]).kind(), ErrorKind::Usage);
    assert_eq!(open(&matrix.to_csc(), &[1.0, 2.0]).kind(), ErrorKind::Usage);
}

#[test]
fn every_truncation_and_every_changed_byte_is_refused() {
    let folder = tempfile::tempdir().unwrap();
    let [text, store, model, damaged] =
        ["text", "store", "model", "damaged"].map(|name| folder.path().join(name));
    fs::write(&text, "a 1:1 5:2\nb 2:1\na 3:0.5\n").unwrap();
    bmtrain::convert(&[&text], &store, &Conversion::default(), &resources()).unwrap();
    let train = |path| {
        bmtrain::fit(&Dataset::open(path, &resources())?, &Problem::default(), &Settings::default())
            .map(|fit| fit.model)
    };
    train(&store).unwrap().save(&model).unwrap();

    for (path, open) in
        [(&store, &(|| train(&damaged)) as &dyn Fn() -> _), (&model, &|| Model::load(&damaged))]
    {
        let whole = fs::read(path).unwrap();
        for place in 0..whole.len() {
            let mut changed = whole.clone();
            changed[place] ^= 1 << (place % 8);
            for bytes in [&whole[..place], &changed] {
                fs::write(&damaged, bytes).unwrap();
                let error = open().unwrap_err();
                assert!(error.to_string().contains("damaged"), "{error}");
                assert!(place < 8 || error.kind() == ErrorKind::Format, "{error}");
            }
        }
        fs::write(&damaged, [&whole[..8], &[99], &whole[9..]].concat()).unwrap();
        assert!(open().unwrap_err().to_string().contains("format version 99"));
    }
}

/// `x'Qx / 2 - x[0]` with `x[0] + x[1] + x[2] = 3` and `x[0] = x[1]`. With `x = (t, t, 3 - 2t)` and
/// `Q = diag(1, 2, q)` it is least at `t = (1 + 6q) / (3 + 4q)`.
#[test]
fn dual_ascent_and_the_method_of_multipliers_solve_a_constrained_quadratic() {
    let a = CsMat::new((2, 3), vec![0, 3, 5], vec![0, 1, 2, 0, 1], vec![1.0, 1.0, 1.0, 1.0, -1.0]);
    let quadratic = |q: f64| {
        move |x: &[f64], gradient: &mut [f64]| {
            gradient.copy_from_slice(&[x[0] - 1.0, 2.0 * x[1], q * x[2]]);
            (x[0] * x[0] + 2.0 * x[1] * x[1] + q * x[2] * x[2]) / 2.0 - x[0]
        }
    };
    let (mut settings, b) = (Settings::default(), [3.0, 0.0]);
    settings.tol = 1e-8;
    for (q, found) in [
        (4.0, dual_ascent(quadratic(4.0), a.view(), &b, 0.5, &settings)),
        (4.0, method_of_multipliers(quadratic(4.0), a.view(), &b, 10.0, &settings)),
        // Without curvature along x[2], dual ascent has no minimum to step from.
        (0.0, method_of_multipliers(quadratic(0.0), a.view(), &b, 10.0, &settings)),
    ] {
        let (found, t) = (found.unwrap(), (1.0 + 6.0 * q) / (3.0 + 4.0 * q));
        assert!(found.status == Status::Converged && found.max_violation < 1e-7, "{found:?}");
        assert!(
            found.x.iter().zip([t, t, 3.0 - 2.0 * t]).all(|(x, expected)| (x - expected).abs() < 1e-6),
            "{found:?}"
        );
    }
    assert!(
        !dual_ascent(quadratic(4.0), a.view(), &b, 5.0, &settings)
            .is_ok_and(|found| found.status == Status::Converged)
    );
}
