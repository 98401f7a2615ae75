//! The objective of a model, by code that shares nothing with bmtrain. Scores and residuals are exact.

use bmtrain::{Loss, Model, Penalty, Problem};
use num_bigint::BigInt;
use num_traits::{Float, ToPrimitive};

use crate::awkward::Row;

/// An integer times a power of two.
#[derive(Clone)]
struct Dyadic(BigInt, i64);

impl Dyadic {
    fn of(number: f64) -> Self {
        assert!(number.is_finite());
        let (mantissa, exponent, sign) = number.integer_decode();
        Self(BigInt::from(mantissa) * sign, if mantissa == 0 { 0 } else { exponent.into() })
    }

    fn times(&self, factor: f64) -> Self {
        let factor = Self::of(factor);
        Self(&self.0 * factor.0, self.1 + factor.1)
    }

    fn plus(&self, other: &Self) -> Self {
        let least = self.1.min(other.1);
        Self((&self.0 << (self.1 - least)) + (&other.0 << (other.1 - least)), least)
    }

    /// With `added`, and then rounded.
    fn rounded(&self, added: f64) -> f64 {
        let sum = self.plus(&Self::of(added));
        let dropped = sum.0.bits().saturating_sub(100) as i64;
        let half = ((sum.1 + dropped) / 2) as i32;
        (sum.0 >> dropped).to_f64().unwrap() * 2f64.powi(half) * 2f64.powi((sum.1 + dropped) as i32 - half)
    }
}

fn softplus(number: f64) -> f64 {
    number.max(0.0) + (-number.abs()).exp().ln_1p()
}

fn of_one_score(loss: Loss, target: f64, score: &Dyadic) -> f64 {
    let (residual, margin) = (score.times(-1.0).plus(&Dyadic::of(target)), score.times(target));
    let (signed, shortfall) = (residual.rounded(0.0), (-margin.rounded(-1.0)).max(0.0));
    let beyond = |epsilon: f64| residual.times(signed.signum()).rounded(-epsilon).max(0.0);
    let huber =
        |size: f64, delta: f64| if size <= delta { size * size / 2.0 } else { delta * (size - delta / 2.0) };
    match loss {
        Loss::Squared => signed * signed / 2.0,
        Loss::Huber(delta) => huber(signed.abs(), delta),
        Loss::Quantile(level) => (level * signed).max((level - 1.0) * signed),
        Loss::EpsilonInsensitive(epsilon) => beyond(epsilon),
        Loss::SquaredEpsilonInsensitive(epsilon) => beyond(epsilon).powi(2),
        Loss::Logistic => softplus(-margin.rounded(0.0)),
        Loss::Hinge => shortfall,
        Loss::SquaredHinge => shortfall * shortfall,
        Loss::SmoothedHinge => huber(shortfall, 1.0),
        _ => unreachable!(),
    }
}

fn of_row(model: &Model, row: &Row, classifies: bool) -> f64 {
    let score = |output: usize| {
        let intercept = Dyadic::of(model.intercepts().map_or(0.0, |intercepts| intercepts[output]));
        let terms = model
            .weights()
            .map(|(index, weights)| Dyadic::of(row.values[index as usize - 1]).times(weights[output]));
        terms.fold(intercept, |sum, term| sum.plus(&term))
    };
    let scores: Vec<_> = (0..model.outputs()).map(score).collect();
    let names = if model.outputs() > 1 {
        model.output_names()
    } else {
        model.labels(&[1.0]).map(Into::into).collect()
    };
    let own = names.iter().position(|name| name.parse() == Ok(row.label));
    let leads = |margin: f64| {
        let (own, others) =
            (scores[own.unwrap()].times(-1.0), (0..scores.len()).filter(|&other| Some(other) != own));
        others.map(|other| scores[other].plus(&own).rounded(margin)).collect::<Vec<_>>()
    };
    match model.loss() {
        Loss::CrammerSinger => leads(1.0).into_iter().fold(0.0, f64::max),
        Loss::Multinomial => {
            softplus(leads(0.0).into_iter().reduce(|a, b| a.max(b) + softplus(-(a - b).abs())).unwrap())
        }
        loss => {
            let target = |output| {
                if !classifies {
                    row.label
                } else if own == Some(output) {
                    1.0
                } else {
                    -1.0
                }
            };
            scores.iter().enumerate().map(|(output, score)| of_one_score(loss, target(output), score)).sum()
        }
    }
}

pub fn objective(model: &Model, problem: &Problem, rows: &[Row], classifies: bool) -> f64 {
    let penalty = |weights: &[f64]| {
        let (l1, squares): (f64, f64) =
            weights.iter().fold((0.0, 0.0), |sums, w| (sums.0 + w.abs(), sums.1 + w * w));
        match problem.penalty {
            Penalty::L1 => l1,
            Penalty::L2 => squares / 2.0,
            Penalty::ElasticNet(ratio) => ratio * l1 + (1.0 - ratio) * squares / 2.0,
            Penalty::GroupLasso => squares.sqrt(),
            _ => unreachable!(),
        }
    };
    let losses =
        rows.iter().filter(|row| row.weight > 0.0).map(|row| row.weight * of_row(model, row, classifies));
    losses.sum::<f64>() + problem.lambda * model.weights().map(|(_, weights)| penalty(weights)).sum::<f64>()
}
