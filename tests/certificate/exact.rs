//! The objective of a model, by code that shares nothing with bmtrain. Scores and residuals are exact.

use bmtrain::{Loss, Model, Penalty, PerFeature};
use num_bigint::BigInt;
use num_traits::{Float, ToPrimitive};

use crate::awkward::{Case, Row};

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

/// To 200 bits, by the series of `2 atanh((x - 1) / (x + 1))` in integers.
fn logarithm(number: f64) -> Dyadic {
    const BITS: i64 = 256;
    let of_ratio = |above: BigInt, below: BigInt| {
        let ratio: BigInt = ((&above - &below) << BITS) / (above + below);
        let powers =
            std::iter::successors(Some(ratio.clone()), |power| Some((power * &ratio * &ratio) >> (2 * BITS)));
        2 * powers.zip((1..160).step_by(2)).map(|(power, odd)| power / odd).sum::<BigInt>()
    };
    let Dyadic(mantissa, exponent) = Dyadic::of(number);
    Dyadic(of_ratio(mantissa, BigInt::from(1) << 52) + of_ratio(2.into(), 1.into()) * (exponent + 52), -BITS)
}

/// Half the Tweedie deviance, as a series in `z - ln y` where its closed form would cancel.
fn half_deviance(power: f64, label: f64, score: &Dyadic) -> f64 {
    if label == 0.0 {
        return ((2.0 - power) * score.rounded(0.0)).exp() / (2.0 - power);
    }
    let distance = score.plus(&logarithm(label).times(-1.0)).rounded(0.0);
    let excess = |rate: f64| match rate * distance {
        _ if rate == 0.0 => 0.0,
        x if x.abs() > 0.5 => (x.exp_m1() - x) / rate.abs(),
        x => {
            (2..25)
                .scan(x, |term, k| {
                    *term *= x / f64::from(k);
                    Some(*term)
                })
                .sum::<f64>()
                / rate.abs()
        }
    };
    label.powf(2.0 - power) * (excess(2.0 - power) + excess(1.0 - power))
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
        Loss::Poisson => half_deviance(1.0, target, score),
        Loss::Gamma => half_deviance(2.0, target, score),
        Loss::Tweedie(power) => half_deviance(power, target, score),
        _ => unreachable!(),
    }
}

fn of_row(model: &Model, row: &Row, classifies: bool, factor: Option<&Vec<Vec<f64>>>) -> f64 {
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
    if let Some(factor) = factor {
        let product = |part: &Vec<f64>| {
            let terms = model
                .weights()
                .map(|(index, weights)| Dyadic::of(part[index as usize - 1]).times(weights[0]));
            terms.fold(Dyadic::of(0.0), |sum, term| sum.plus(&term)).rounded(0.0)
        };
        let spread = factor.iter().map(product).fold(0.0, f64::hypot);
        return scores[0]
            .times(if own == Some(0) { -1.0 } else { 1.0 })
            .plus(&Dyadic::of(spread))
            .rounded(1.0)
            .max(0.0);
    }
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

pub fn objective(model: &Model, Case { problem, rows, classifies, noise }: &Case) -> f64 {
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
    let losses = rows
        .iter()
        .enumerate()
        .filter(|own| own.1.weight > 0.0)
        .map(|(place, row)| row.weight * of_row(model, row, *classifies, noise.get(place)));
    let of_feature = |index: u32| {
        let given = |part: &PerFeature, default: f64| {
            part.named.iter().find(|own| own.0 == index.to_string()).map_or(default, |own| own.1)
        };
        let weights = model.weights().find(|own| own.0 == index).map_or(&[0.0][..], |own| own.1);
        let bounds = given(&problem.lower, f64::NEG_INFINITY)..=given(&problem.upper, f64::INFINITY);
        let is_in_the_data = rows.iter().any(|row| row.values[index as usize - 1] != 0.0);
        assert!(
            !is_in_the_data || weights.iter().all(|weight| bounds.contains(weight)),
            "{weights:?} is not within {bounds:?}"
        );
        given(&problem.penalty_factors, 1.0) * penalty(weights)
    };
    losses.sum::<f64>() + problem.lambda * (1..=rows[0].values.len() as u32).map(of_feature).sum::<f64>()
}
