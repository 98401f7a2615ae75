//! Losses that take all of a row's scores together, one for each class.
//!
//! Their dual variables are `q - e`, where `q` is a distribution over the classes and `e` marks the
//! true one, so each row's sum to zero.

use twofloat::TwoFloat;

use crate::matrix::ln;

/// Newton's method on the logarithms of `q` ends with a step this short.
const SOLVED: f64 = 1e-7;

#[derive(Clone, Copy, Debug)]
pub(crate) enum JointLoss {
    /// `ln sum exp(z_k) - z_y`, with the conjugate `sum q ln q`.
    Multinomial,
    /// `max_k (z_k + [k != y]) - z_y`, with the conjugate `q_y - 1`.
    CrammerSinger,
}

fn largest(numbers: &[f64]) -> f64 {
    numbers.iter().copied().fold(f64::NEG_INFINITY, f64::max)
}

/// `ln sum exp(score)`
pub(crate) fn log_sum_exp(scores: &[f64]) -> f64 {
    let top = largest(scores);
    top + scores.iter().map(|score| (score - top).exp()).sum::<f64>().ln()
}

impl JointLoss {
    pub fn value(self, class: usize, scores: &[f64]) -> f64 {
        let leads =
            scores.iter().enumerate().filter(|other| other.0 != class).map(|other| other.1 - scores[class]);
        let top = leads.clone().fold(f64::NEG_INFINITY, f64::max);
        match self {
            Self::Multinomial if top > 0.0 => log_sum_exp(scores) - scores[class],
            Self::Multinomial => leads.map(f64::exp).sum::<f64>().ln_1p(),
            Self::CrammerSinger => (top + 1.0).max(0.0),
        }
    }

    /// The same for scores in twice the precision.
    pub fn precise_value(self, class: usize, scores: &[TwoFloat]) -> f64 {
        let leads = scores.iter().map(|&score| score - scores[class]);
        match self {
            Self::Multinomial => self.value(class, &leads.map(|lead| lead.hi()).collect::<Vec<_>>()),
            Self::CrammerSinger => {
                let others = leads.enumerate().filter(|other| other.0 != class);
                others.fold(0.0, |top, (_, lead)| (lead + 1.0).hi().max(top))
            }
        }
    }

    /// One class's term of the conjugate.
    #[inline(always)]
    pub fn conjugate(self, is_own: bool, dual: f64) -> f64 {
        match self {
            Self::Multinomial => {
                let chance = if is_own { 1.0 + dual } else { dual };
                // For the row's own class, the second term puts back what that sum rounded off.
                let lost = if is_own { dual - (chance - 1.0) } else { 0.0 };
                if chance > 0.0 { chance * ln(chance) + lost } else { 0.0 }
            }
            Self::CrammerSinger if is_own => dual,
            Self::CrammerSinger => 0.0,
        }
    }

    /// Moves `duals` to a point nearby at which the conjugate is finite.
    #[inline(always)]
    pub fn make_feasible(class: usize, duals: &mut [f64]) {
        duals[class] = 0.0;
        duals.iter_mut().for_each(|chance| *chance = chance.max(0.0));
        // The margin keeps the exact sum, and not only the rounded one, within 1.
        let total = duals.iter().sum::<f64>() * (1.0 + duals.len() as f64 * f64::EPSILON);
        if total > 1.0 {
            duals.iter_mut().for_each(|chance| *chance /= total);
        }
        duals[class] = -duals.iter().sum::<f64>();
    }

    /// Replaces `duals` by the `a` that maximises `a . scores - conjugate(a) - sum row curvature / 2 (a - duals)^2`.
    /// `row_curvature` and `room` are overwritten.
    pub fn dual_step(
        self,
        class: usize,
        duals: &mut [f64],
        scores: &[f64],
        row_curvature: &mut [f64],
        room: &mut [Vec<f64>; 2],
    ) {
        duals[class] += 1.0;
        match self {
            Self::Multinomial => step_with_entropy(duals, scores, row_curvature, room),
            Self::CrammerSinger => step_with_margins(class, duals, scores, row_curvature, &mut room[0]),
        }
        let total: f64 = duals.iter().sum();
        duals[class] = 0.0;
        duals.iter_mut().for_each(|chance| *chance /= total);
        duals[class] = -duals.iter().sum::<f64>();
    }
}

/// Solves `ln q_k + stiffness_k (q_k - old_k) = score_k - shift` and `sum q = 1` by Newton's method,
/// whose matrix is a diagonal with a border.
fn step_with_entropy(
    chances: &mut [f64],
    scores: &[f64],
    row_curvature: &[f64],
    [logs, pulls]: &mut [Vec<f64>; 2],
) {
    let classes = chances.len();
    let (logs, pulls, row_curvature) =
        (&mut logs[..classes], &mut pulls[..classes], &row_curvature[..classes]);
    let centre = log_sum_exp(scores);
    for class in 0..classes {
        logs[class] = scores[class] - centre;
        pulls[class] = logs[class] + row_curvature[class] * chances[class];
    }
    for _ in 0..200 {
        let (mut excess, mut rate) = (-1.0, 0.0);
        for class in 0..classes {
            chances[class] = logs[class].exp();
            let share = chances[class] / (1.0 + row_curvature[class] * chances[class]);
            excess +=
                chances[class] + share * (pulls[class] - logs[class] - row_curvature[class] * chances[class]);
            rate += share;
        }
        let (shift, mut longest) = (excess / rate, 0.0f64);
        for class in 0..classes {
            let load = row_curvature[class] * chances[class];
            let step = (pulls[class] - shift - logs[class] - load) / (1.0 + load);
            logs[class] = (logs[class] + step).min(0.0);
            chances[class] *= 1.0 + step;
            longest = longest.max(step.abs());
        }
        if longest < SOLVED {
            return;
        }
    }
    chances.iter_mut().zip(logs).for_each(|(chance, log)| *chance = log.exp());
}

/// A projection on the simplex: classes that would turn negative drop out until none does.
fn step_with_margins(
    own: usize,
    chances: &mut [f64],
    scores: &[f64],
    row_curvature: &mut [f64],
    pulls: &mut [f64],
) {
    // A stiffer step is always safe, and this one keeps the divisions accurate.
    let (floor, top) = (1e-8 * (1.0 + largest(row_curvature)), largest(scores));
    for (class, row_curvature) in row_curvature.iter_mut().enumerate() {
        *row_curvature = row_curvature.max(floor);
        pulls[class] = scores[class] - top - f64::from(class == own) + *row_curvature * chances[class];
    }
    let mut shift = f64::NEG_INFINITY;
    loop {
        let kept = pulls.iter().zip(&*row_curvature).filter(|&(&pull, _)| pull > shift);
        let (excess, rate) = kept.fold((-1.0, 0.0), |(excess, rate), (pull, row_curvature)| {
            (excess + pull / row_curvature, rate + 1.0 / row_curvature)
        });
        if rate > 0.0 && excess / rate > shift {
            shift = excess / rate;
        } else {
            break;
        }
    }
    if pulls.iter().take(chances.len()).any(|&pull| pull > shift) {
        for (class, chance) in chances.iter_mut().enumerate() {
            *chance = ((pulls[class] - shift) / row_curvature[class]).max(0.0);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::testing::seeded;

    fn textbook(loss: JointLoss, class: usize, scores: &[f64]) -> f64 {
        let others = scores.iter().enumerate();
        -scores[class]
            + match loss {
                JointLoss::Multinomial => scores.iter().map(|score| score.exp()).sum::<f64>().ln(),
                JointLoss::CrammerSinger => {
                    others.map(|(other, score)| score + f64::from(other != class)).fold(f64::MIN, f64::max)
                }
            }
    }

    proptest! {
        #![proptest_config(seeded(5000))]
        /// The step is optimal exactly when Fenchel-Young is an equality at the scores it leads to.
        #[test]
        fn the_dual_step_closes_fenchel_young(
            loss in prop::sample::select(vec![JointLoss::Multinomial, JointLoss::CrammerSinger]),
            classes in prop::collection::vec((-9.0..9.0f64, -9.0..9.0f64, -1.0..1.0f64), 2..8),
            power in -4.0..5.0f64,
            size in 0.1..5.0f64,
        ) {
            let (earlier, scores): (Vec<f64>, Vec<f64>) = classes.iter().map(|class| (size * class.0, size * class.1)).unzip();
            let row_curvature: Vec<f64> = classes.iter().map(|class| 10f64.powf(power + class.2)).collect();
            let (mut old, mut room) = (vec![0.0; classes.len()], [vec![0.0; 8], vec![0.0; 8]]);
            loss.dual_step(1, &mut old, &earlier, &mut vec![1.0; classes.len()], &mut room);
            let mut new = old.clone();
            loss.dual_step(1, &mut new, &scores, &mut row_curvature.clone(), &mut room);

            let reached: Vec<f64> = (0..new.len()).map(|k| scores[k] - row_curvature[k] * (new[k] - old[k])).collect();
            let excess = |scores: &[f64]| {
                textbook(loss, 1, scores) + new.iter().enumerate().map(|(k, &a)| loss.conjugate(k == 1, a)).sum::<f64>() - new.iter().zip(scores).map(|(a, z)| a * z).sum::<f64>()
            };
            prop_assert!(excess(&reached).abs() < 1e-7, "{}", excess(&reached));
            prop_assert!(excess(&earlier) > -1e-12 && new.iter().sum::<f64>().abs() < 1e-15);
            prop_assert!((loss.value(1, &scores) - textbook(loss, 1, &scores)).abs() < 1e-12);
        }
    }
}
