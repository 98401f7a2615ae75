//! Tests of a user's own loss or penalty against itself.

use super::{CustomLoss, CustomPenalty};
use crate::error::{Error, Result};
use crate::matrix::{dot, scramble};

/// The share of its terms by which an equation may be off.
const TOLERANCE: f64 = 1e-9;
/// The same for a difference quotient, over a step of that share too.
const ROUGH: f64 = 1e-4;

/// Points on both sides of `centre`, near and far, that are unlikely to be kinks.
fn around(centre: f64) -> impl Iterator<Item = f64> + Clone {
    (-12..=12).flat_map(move |power| [-1.0, 1.0].map(|side| centre + side * 1.037 * 2.1f64.powi(power)))
}

fn require(holds: bool, fault: impl FnOnce() -> String) -> Result<()> {
    if holds { Ok(()) } else { Err(Error::usage(fault())) }
}

/// The Fenchel-Young gap, which is never negative, as a share of its terms.
fn young_gap(value: f64, conjugate: f64, product: f64) -> f64 {
    (value + conjugate - product) / (value.abs() + conjugate.abs() + product.abs() + 1e-3)
}

/// Scores with their finite values and slopes.
fn samples(loss: &dyn CustomLoss, target: f64) -> Vec<(f64, f64, f64)> {
    let all = around(0.0)
        .chain(around(target))
        .map(|score| (score, loss.value(target, score), loss.derivatives(target, score).0));
    all.filter(|&(_, value, slope)| !(value.abs() > 1e100 || slope.abs() > 1e100)).collect()
}

/// What the bound rests on.
pub(crate) fn check_conjugate(loss: &dyn CustomLoss, target: f64) -> Result<()> {
    let (samples, (least, greatest)) = (samples(loss, target), loss.slopes(target));
    for &(score, value, slope) in &samples {
        let fault = |cause: String| {
            format!("the custom loss is wrong at the target {target} and the score {score}: {cause}")
        };
        require(value >= -TOLERANCE * (1.0 + target.abs()), || {
            fault(format!("its value is {value}, and none may be below 0"))
        })?;
        require((least..=greatest).contains(&slope), || {
            fault(format!("its slope {slope} is not within its slopes"))
        })?;
        let conjugate = loss.conjugate(target, slope);
        require(young_gap(value, conjugate, slope * score).abs() <= TOLERANCE, || {
            fault(format!(
                "the conjugate of its slope {slope} is {conjugate}, and should be {}",
                slope * score - value
            ))
        })?;
        // A loss with kinks has slopes that no score shows.
        for slope in [slope, slope / 2.0, slope / 7.0].map(|slope| slope.max(least).min(greatest)) {
            let conjugate = loss.conjugate(target, slope);
            let holds =
                samples.iter().all(|other| young_gap(other.1, conjugate, slope * other.0) >= -TOLERANCE);
            require(holds, || fault(format!("it is not convex, or its conjugate of {slope} is too low")))?;
        }
    }
    let ends =
        [least, greatest].into_iter().filter(|end| end.is_finite()).map(|end| loss.conjugate(target, end));
    let at_zero = if (least..=greatest).contains(&0.0) { loss.conjugate(target, 0.0) } else { f64::NAN };
    require(at_zero.abs() <= TOLERANCE * (1.0 + target.abs()) && !ends.clone().any(f64::is_nan), || {
        format!(
            "the custom loss is wrong at the target {target}: its conjugate must be 0 at 0, as its least value is, and a number at the ends of its slopes"
        )
    })
}

/// Tests a loss at each of `targets`: its derivatives by finite differences, and its conjugate by the Fenchel-Young
/// inequality, at scores near and far. The error says what is wrong, and where.
pub fn check_loss(loss: &impl CustomLoss, targets: &[f64]) -> Result<()> {
    require(!targets.is_empty(), || "a loss is checked at some targets, and none was given".into())?;
    for &target in targets {
        for (score, value, slope) in samples(loss, target) {
            let (step, curvature) =
                (ROUGH * score.abs().min((score - target).abs()).min(1.0), loss.derivatives(target, score).1);
            // A derivative lies between the quotients on its two sides, or nearly so.
            let is_derivative = |found: f64, here: f64, of: &dyn Fn(f64) -> f64| {
                let [before, after] =
                    [score - step, score + step].map(|other| (of(other) - here) / (other - score));
                let slack = ROUGH * found.abs()
                    + 64.0 * f64::EPSILON * (here.abs() + found.abs() * target.abs() + 1.0) / step;
                step == 0.0 || (before.min(after) - slack..=before.max(after) + slack).contains(&found)
            };
            let fault = |what: &str, found: f64| {
                format!(
                    "the custom loss is wrong at the target {target} and the score {score}: its {what} is not {found}"
                )
            };
            require(is_derivative(slope, value, &|score| loss.value(target, score)), || {
                fault("first derivative", slope)
            })?;
            require(is_derivative(curvature, slope, &|score| loss.derivatives(target, score).0), || {
                fault("second derivative", curvature)
            })?;
            require(curvature <= loss.smoothness() * (1.0 + TOLERANCE), || {
                fault("smoothness", loss.smoothness())
            })?;
        }
        check_conjugate(loss, target)?;
    }
    Ok(())
}

/// Tests a penalty's proximal map and its conjugate against its value, by the Fenchel-Young inequality.
pub fn check_penalty(penalty: &(impl CustomPenalty + ?Sized)) -> Result<()> {
    let (least, greatest) = penalty.slopes();
    let is_anchored = penalty.value(0.0) == 0.0 && around(0.0).all(|weight| penalty.value(weight) >= 0.0);
    require(is_anchored && least <= 0.0 && greatest >= 0.0, || {
        "the custom penalty must be 0 at 0, and never below 0".into()
    })?;
    for (input, step) in around(0.0).flat_map(|input| [0.03, 1.0, 40.0].map(|step| (input, step))) {
        let weight = penalty.prox(input, step);
        let slope = ((input - weight) / step).max(least).min(greatest);
        let conjugate = penalty.conjugate(slope);
        let is_tight =
            young_gap(penalty.value(weight), conjugate, (input - weight) / step * weight).abs() <= TOLERANCE;
        let is_above = around(0.0).all(|other| {
            penalty.value(other).is_infinite()
                || young_gap(penalty.value(other), conjugate, slope * other) >= -TOLERANCE
        });
        require(is_tight && is_above, || {
            format!(
                "the custom penalty is wrong: its prox of {input} with the step {step} is {weight}, and its conjugate of {slope} is {conjugate}, which its values belie"
            )
        })?;
    }
    Ok(())
}

/// Tests a loss on one query with these `labels`: that it is not negative, that its slopes are its derivatives, that
/// its tangents lie below it, and that it is as smooth as it says. Training does so on the first query.
pub fn check_sample_loss(loss: &dyn super::SampleLoss, labels: &[f64]) -> Result<()> {
    let at = |scores: &[f64]| {
        let mut slopes = vec![0.0; labels.len()];
        (loss.value_and_slopes(labels, scores, &mut slopes), slopes)
    };
    let draw = |turn: u64| {
        Vec::from_iter(
            (0..labels.len() as u64)
                .map(|row| 4.0 * (scramble(row << 8 | turn) as f64 / u64::MAX as f64 - 0.5)),
        )
    };
    for turn in 1..=8 {
        let (scores, way) = (draw(turn), draw(turn + 8));
        let along =
            |step: f64| at(&Vec::from_iter(scores.iter().zip(&way).map(|(score, own)| score + step * own)));
        let ((value, slopes), (far, far_slopes)) = (at(&scores), along(1.0));
        let (slope, slack) = (dot(&slopes, &way), 1e-4 * (1.0 + value.abs() + far.abs()));
        let turning: Vec<f64> = slopes.iter().zip(far_slopes).map(|(near, far)| far - near).collect();
        let tests = [
            (value >= 0.0, "is negative, or no number"),
            (
                ((along(1e-6).0 - along(-1e-6).0) / 2e-6 - slope).abs() <= slack,
                "has slopes that are not its derivatives",
            ),
            (far >= value + slope - slack, "is not convex"),
            (
                dot(&turning, &turning).sqrt() <= loss.smoothness(labels) * dot(&way, &way).sqrt() + slack,
                "curves more than its smoothness allows",
            ),
        ];
        if let Some((_, fault)) = tests.iter().find(|test| !test.0) {
            return Err(Error::usage(format!("the custom loss {fault}")));
        }
    }
    Ok(())
}
