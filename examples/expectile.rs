//! Expectile regression as a loss of your own.
//!
//!     cargo run --release --example expectile [DATA [MEGABYTES]]

use bmtrain::custom::{CustomLoss, check_loss};
use bmtrain::{Dataset, Problem, Resources, Settings, Status};

/// From CVXPY: see fixtures/constrained.tsv.
const OPTIMUM_ON_WINE: f64 = 9.6242482;

/// Half the square of the residual, times this level where the score is too low, and one minus it elsewhere.
struct Expectile(f64);

impl Expectile {
    /// A slope has the sign of the score's excess.
    fn curvature(&self, excess: f64) -> f64 {
        if excess < 0.0 { self.0 } else { 1.0 - self.0 }
    }
}

impl CustomLoss for Expectile {
    fn value(&self, target: f64, score: f64) -> f64 {
        self.curvature(score - target) * (score - target).powi(2) / 2.0
    }

    fn derivatives(&self, target: f64, score: f64) -> (f64, f64) {
        let curvature = self.curvature(score - target);
        (curvature * (score - target), curvature)
    }

    fn conjugate(&self, target: f64, slope: f64) -> f64 {
        slope * target + slope * slope / (2.0 * self.curvature(slope))
    }

    fn smoothness(&self) -> f64 {
        self.0.max(1.0 - self.0)
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let (path, megabytes) = (std::env::args().nth(1), std::env::args().nth(2));
    check_loss(&Expectile(0.8), &[-3.0, 0.0, 250.0])?;

    let (mut resources, mut problem, mut settings) =
        (Resources::default(), Problem::default(), Settings::default());
    resources.mem_limit = Some(megabytes.map_or(Ok(64), |given| given.parse::<usize>())? << 20);
    problem.set_loss(Expectile(0.8));
    settings.tol = 1e-4;
    let data = Dataset::open(path.as_deref().unwrap_or("fixtures/wine-alcohol.svm"), &resources)?;
    let report = bmtrain::fit(&data, &problem, &settings)?.report;

    println!("objective {} and gap {:?} after {} passes", report.primal, report.gap, report.passes);
    assert_eq!(report.status, Status::Converged);
    assert!(path.is_some() || (report.primal / OPTIMUM_ON_WINE - 1.0).abs() <= settings.tol);
    Ok(())
}
