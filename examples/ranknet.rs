//! RankNet's logistic loss on pairs, as a loss of your own on the rows of a query.
//!
//!     cargo run --release --example ranknet [DATA]

use bmtrain::custom::SampleLoss;
use bmtrain::{Conversion, Dataset, Problem, Resources, Settings, Status};

/// From CVXPY: see fixtures/samples.json.
const OPTIMUM_ON_SEARCHES: f64 = 260.292_883;

/// The sum of `ln(1 + exp(worse - better))` over the pairs of rows whose labels differ.
struct RankNet;

impl SampleLoss for RankNet {
    fn value_and_slopes(&self, labels: &[f64], scores: &[f64], slopes: &mut [f64]) -> f64 {
        let mut value = 0.0;
        slopes.fill(0.0);
        for better in 0..labels.len() {
            for worse in (0..labels.len()).filter(|&other| labels[other] < labels[better]) {
                let deficit = scores[worse] - scores[better];
                let chance = 1.0 / (1.0 + (-deficit).exp());
                value += deficit.max(0.0) + (-deficit.abs()).exp().ln_1p();
                slopes[better] -= chance;
                slopes[worse] += chance;
            }
        }
        value
    }

    fn smoothness(&self, labels: &[f64]) -> f64 {
        labels.len() as f64 / 4.0
    }
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let path = std::env::args().nth(1);
    let (mut conversion, mut problem, mut settings) =
        (Conversion::default(), Problem::default(), Settings::default());
    conversion.reading.keeps_qid = true;
    problem.set_sample_loss(RankNet);
    settings.tol = 1e-6;
    let data = Dataset::open_with(
        &[path.as_deref().unwrap_or("fixtures/searches.svm")],
        &conversion,
        &Resources::default(),
    )?;
    let report = bmtrain::fit(&data, &problem, &settings)?.report;

    println!("objective {} and gap {:?} after {} passes", report.primal, report.gap, report.passes);
    assert_eq!(report.status, Status::Converged);
    assert!(path.is_some() || (report.primal / OPTIMUM_ON_SEARCHES - 1.0).abs() <= settings.tol);
    Ok(())
}
