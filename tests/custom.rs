//! Losses, penalties and block solvers of a user's own.

use bmtrain::custom::{Block, BlockSolver, CustomLoss, CustomPenalty, check_loss, check_penalty};
use bmtrain::{
    Conversion, Dataset, ErrorKind, Fit, Grid, Input, Loss, Measure, Model, Penalty, Plan, Precision,
    Problem, ReadOptions, Resources, Settings, Status,
};

fn open(name: &str) -> Dataset {
    let mut conversion = Conversion::default();
    conversion.precision = Precision::F64;
    Dataset::open_with(&[format!("fixtures/{name}")], &conversion, &Resources::default()).unwrap()
}

/// Against CVXPY's optimum for the same problem under its built-in name.
#[track_caller]
fn certify(name: &str, flags: &str, problem: &Problem, settings: &Settings) -> Fit {
    let optima = std::fs::read_to_string("fixtures/optima.tsv").unwrap();
    let optimum: f64 = optima
        .lines()
        .find_map(|line| line.strip_prefix(&format!("{name}\t{flags}\t")))
        .unwrap()
        .parse()
        .unwrap();
    let fit = bmtrain::fit(&open(name), problem, settings).unwrap();
    let report = &fit.report;
    assert!(
        report.status == Status::Converged && report.dual <= Some(optimum * (1.0 + 1e-8)),
        "{flags}: {report:?}"
    );
    assert!((-1e-8..1.01e-3).contains(&(report.primal / optimum - 1.0)), "{flags}: {report:?}");
    fit
}

struct Hinge;

impl CustomLoss for Hinge {
    fn value(&self, target: f64, score: f64) -> f64 {
        (1.0 - target * score).max(0.0)
    }
    fn derivatives(&self, target: f64, score: f64) -> (f64, f64) {
        (if target * score < 1.0 { -target } else { 0.0 }, 0.0)
    }
    fn conjugate(&self, target: f64, slope: f64) -> f64 {
        target * slope
    }
    fn smoothness(&self) -> f64 {
        f64::INFINITY
    }
    fn slopes(&self, target: f64) -> (f64, f64) {
        ((-target).min(0.0), (-target).max(0.0))
    }
    fn classifies(&self) -> bool {
        true
    }
}

/// Right if all its factors are 1.
struct Squared([f64; 4]);

impl CustomLoss for Squared {
    fn value(&self, target: f64, score: f64) -> f64 {
        (score - target).powi(2) / 2.0
    }
    fn derivatives(&self, target: f64, score: f64) -> (f64, f64) {
        (self.0[0] * (score - target), self.0[1])
    }
    fn conjugate(&self, target: f64, slope: f64) -> f64 {
        slope * target + self.0[2] * slope * slope / 2.0
    }
    fn smoothness(&self) -> f64 {
        self.0[3]
    }
}

/// With this share of l1, and a factor on the conjugate.
struct ElasticNet(f64, f64);

impl CustomPenalty for ElasticNet {
    fn value(&self, weight: f64) -> f64 {
        self.0 * weight.abs() + (1.0 - self.0) * weight * weight / 2.0
    }
    fn prox(&self, input: f64, step: f64) -> f64 {
        (input.abs() - step * self.0).max(0.0).copysign(input) / (1.0 + step * (1.0 - self.0))
    }
    fn conjugate(&self, slope: f64) -> f64 {
        if slope.abs() <= self.0 {
            0.0
        } else {
            self.1 * (slope.abs() - self.0).powi(2) / (2.0 * (1.0 - self.0))
        }
    }
    fn slopes(&self) -> (f64, f64) {
        if self.0 == 1.0 { (-1.0, 1.0) } else { (f64::NEG_INFINITY, f64::INFINITY) }
    }
}

/// Steps each row's dual variable in turn, and then multiplies the change by its factor.
struct RowByRow(f64);

impl BlockSolver for RowByRow {
    fn solve(&self, block: &Block, duals: &mut [f64]) {
        let (mut inputs, steps) = (block.centres().to_vec(), block.steps());
        (0..block.rows())
            .for_each(|row| block.for_each_entry(row, |j, value| inputs[j] -= steps[j] * duals[row] * value));
        for (row, dual) in duals.iter_mut().enumerate() {
            let (mut score, mut stiffness) = (0.0, 0.0);
            block.for_each_entry(row, |j, value| {
                score += value * block.prox(j, inputs[j], steps[j]);
                stiffness += steps[j] * value * value;
            });
            let change = block.dual_step(row, *dual, score, stiffness) - *dual;
            block.for_each_entry(row, |j, value| inputs[j] -= steps[j] * change * value);
            *dual += self.0 * change;
        }
    }
    fn memory(&self, _: usize, variables: usize) -> usize {
        8 * variables
    }
}

#[test]
fn custom_losses_and_penalties_reach_the_recorded_optima() {
    for (name, ratio) in [("l1", 1.0), ("l2", 0.0), ("elastic-net", 0.5)] {
        let mut problem = Problem::new(Loss::Logistic, Penalty::L1);
        problem.set_penalty(ElasticNet(ratio, 1.0));
        certify(
            "breast-cancer.svm",
            &format!("--loss logistic --penalty {name}"),
            &problem,
            &Settings::default(),
        );
        problem.set_loss(Hinge);
        certify("digits-3-8.svm", &format!("--loss hinge --penalty {name}"), &problem, &Settings::default());
        problem.penalty = Penalty::ElasticNet(ratio);
        certify("digits-3-8.svm", &format!("--loss hinge --penalty {name}"), &problem, &Settings::default());
        problem.set_loss(Squared([1.0; 4]));
        certify(
            "wine-alcohol.svm",
            &format!("--loss squared --penalty {name}"),
            &problem,
            &Settings::default(),
        );
    }
}

#[test]
fn a_block_solver_reaches_them_even_if_it_overshoots_and_a_useless_one_proves_nothing() {
    let mut settings = Settings::default();
    settings.blocks = 3;
    for (factor, loss, flags) in [
        (1.0, Loss::Hinge, "--loss hinge --penalty l1"),
        (5.0, Loss::Logistic, "--loss logistic --penalty l1"),
    ] {
        settings.set_block_solver(RowByRow(factor));
        certify("digits-3-8.svm", flags, &Problem::new(loss, Penalty::L1), &settings);
    }
    settings.set_block_solver(RowByRow(f64::NAN));
    let report = bmtrain::fit(&open("digits-3-8.svm"), &Problem::default(), &settings).unwrap().report;
    assert!(report.status == Status::Stalled && report.dual == Some(0.0), "{report:?}");
    assert_eq!(
        bmtrain::fit(&open("iris.svm"), &Problem::default(), &settings).unwrap_err().kind(),
        ErrorKind::Usage
    );
}

#[test]
fn the_checks_pass_what_is_right_and_name_what_is_wrong() {
    let targets = [-2.0, 0.0, 1e4];
    check_loss(&Hinge, &[-1.0, 1.0])
        .and(check_loss(&Squared([1.0; 4]), &targets))
        .and(check_penalty(&ElasticNet(0.3, 1.0)))
        .unwrap();
    for (place, fault) in
        ["first derivative", "second derivative", "conjugate", "smoothness"].into_iter().enumerate()
    {
        let wrong = Squared(std::array::from_fn(|own| if own == place { 0.99 } else { 1.0 }));
        assert!(check_loss(&wrong, &targets).unwrap_err().to_string().contains(fault), "{fault}");
    }
    // Either of these would give a false bound, so a fit looks for itself.
    let [mut of_loss, mut of_penalty] = [Problem::default(), Problem::new(Loss::Squared, Penalty::L1)];
    of_loss.set_loss(Squared([1.0, 1.0, 0.99, 1.0]));
    of_penalty.set_penalty(ElasticNet(0.3, 0.99));
    for problem in [of_loss, of_penalty] {
        assert!(
            bmtrain::fit(&open("wine-alcohol.svm"), &problem, &Settings::default())
                .unwrap_err()
                .to_string()
                .contains("conjugate")
        );
    }
}

#[test]
fn the_model_is_an_ordinary_one_and_cross_validation_measures_its_loss() {
    let (mut problem, mut plan) = (Problem::default(), Plan::default());
    problem.set_loss(Hinge);
    problem.set_penalty(ElasticNet(0.0, 1.0));
    (plan.grid, plan.measure) = (Grid::Given(vec![1e4, 1.0]), Some(Measure::Loss));
    let (validation, fit) =
        bmtrain::cross_validate(&open("digits-3-8.svm"), &problem, &Settings::default(), &plan).unwrap();
    assert!(validation.lambda == 1.0 && validation.points[1].mean < 0.1, "{validation:?}");

    let loaded = Model::from_bytes(&fit.model.to_bytes().unwrap()).unwrap();
    let input = Input::files(&["fixtures/digits-3-8.svm"]);
    let metrics = bmtrain::evaluate(&loaded, &input, &ReadOptions::default(), &Resources::default()).unwrap();
    assert!(
        loaded == fit.model
            && metrics.get(Measure::Accuracy) > Some(0.99)
            && metrics.get(Measure::Loss).is_none()
    );
    let without_code = Problem::new(loaded.loss(), Penalty::L1);
    assert_eq!(
        bmtrain::fit(&open("digits-3-8.svm"), &without_code, &Settings::default()).unwrap_err().kind(),
        ErrorKind::Usage
    );
}
