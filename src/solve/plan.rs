//! Picks the method for the next turn. It is a pure function of counted work, so a run can be repeated exactly, and
//! all ranks decide alike.
//!
//! DA-BCD begins, unless an exact method needs no start or has one. It hands over when an exact method fits the
//! budget and is likely to cost less. A method that stops paying hands back, and waits longer for its next turn.

use super::work::Work;
use super::working_set;
use crate::run::Stage;

/// With so many rows, and so many for each feature, a pass of DA-BCD gives Newton's method no better start than it has.
const MANY_ROWS: f64 = 2e4;
const TALL: f64 = 100.0;
/// Newton's method is quick if all of it costs at most so many passes of DA-BCD.
const QUICK: f64 = 40.0;
/// Under a loss with a kink, a working set pays only while an exact method can take it. DA-BCD on a larger one does
/// without its mean bound, and the l1 hinge on words then takes several times as long.
const MOST_KINKED_SET: usize = 2500;

/// What the data and the budget allow. It holds for a whole run.
#[derive(Clone, Copy)]
pub(super) struct Prospects {
    pub rows: f64,
    pub features: usize,
    pub work: Work,
    pub newton_fits: bool,
    pub interior_point_fits: bool,
    /// Whether the penalty sets weights to zero, and the problem is not itself a part of one.
    pub may_have_working_set: bool,
    pub has_kink: bool,
    /// Whether a sample of the rows would give Newton's method its start.
    pub can_sample: bool,
    /// Whether the loss has straight pieces, where Newton's method from zero has nothing to go by.
    pub needs_start: bool,
    /// Whoever asks for blocks wants them stepped.
    pub wants_blocks: bool,
    /// Whether absorbed effects are to be taken out, which only Newton's method does.
    pub has_effects: bool,
    /// Whether the loss is Cox's, on which DA-BCD takes several times its usual passes.
    pub has_risk_sets: bool,
}

/// Where the run stands.
#[derive(Clone, Copy)]
pub(super) struct Position {
    pub moment: Moment,
    pub passes: u64,
    pub passes_left: u64,
    /// No exact method has a turn before this pass.
    pub earliest: u64,
    /// Whether the loss, at the best model, has too little curvature for Newton's method.
    pub is_kinked: bool,
    /// Whether the run is to go on until its predictions settle, which takes a method of second order.
    pub is_refining: bool,
}

#[derive(Clone, Copy)]
pub(super) enum Moment {
    /// Nothing has been solved yet.
    Cold,
    /// There is a model to start from. `earlier` ended a problem much like this one.
    Warm { earlier: Stage, used_features: Option<usize> },
    /// DA-BCD has made a pass. At its present rate it needs so many more.
    Descending { passes_to_go: f64, used_features: usize, share_in_use: f64 },
    /// A turn has ended, by an audit or because it gained no more.
    Ended { stage: Stage, is_exhausted: bool },
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Choice {
    Run(Stage),
    /// Newton's method, from a fit to a sample.
    Sample,
}

impl Prospects {
    pub fn is_newton_quick(&self) -> bool {
        self.has_effects
            || (self.newton_fits && self.work.effort(Stage::Newton, self.features + 1).in_passes <= QUICK)
    }

    pub fn suits_working_set(&self, used_features: usize) -> bool {
        self.may_have_working_set
            && (!self.has_kink || used_features <= MOST_KINKED_SET)
            && working_set::is_small(self.features, used_features)
    }

    fn second_order(&self, position: Position) -> Option<Stage> {
        if self.interior_point_fits && position.is_kinked {
            return Some(Stage::InteriorPoint);
        }
        self.newton_fits.then_some(Stage::Newton)
    }

    fn opening(&self) -> Choice {
        let is_tall =
            self.rows >= MANY_ROWS.max(TALL * (self.features + 1) as f64) && self.work.is_hessian_cheap();
        let is_table = self.work.is_sparse && self.is_newton_quick();
        if self.wants_blocks || !self.newton_fits || !(is_tall || is_table) {
            Choice::Run(Stage::Main)
        } else if self.can_sample && !self.work.is_quadratic {
            Choice::Sample
        } else {
            Choice::Run(if self.needs_start { Stage::Main } else { Stage::Newton })
        }
    }
}

pub(super) fn choose(prospects: &Prospects, position: Position) -> Choice {
    let passes = position.passes;
    let wants_newton = position.is_refining || (prospects.has_risk_sets && prospects.is_newton_quick());
    let second_order = prospects.second_order(position);
    let prefers_working_set = |used| {
        prospects.suits_working_set(used)
            && !wants_newton
            && !(prospects.work.is_sparse && prospects.is_newton_quick())
    };
    Choice::Run(match position.moment {
        _ if prospects.has_effects => Stage::Newton,
        Moment::Ended { stage: Stage::Newton, is_exhausted: false } => Stage::Newton,
        Moment::Ended { stage: Stage::Newton, .. } if prospects.interior_point_fits => Stage::InteriorPoint,
        Moment::Ended { .. } => Stage::Main,
        // An exact method needs two passes to show anything.
        _ if passes < position.earliest || position.passes_left < 2 => Stage::Main,
        Moment::Cold => return prospects.opening(),
        Moment::Warm { used_features: Some(used), .. } if prefers_working_set(used) => Stage::WorkingSet,
        Moment::Warm { earlier, .. } => {
            let is_due = |&stage: &Stage| stage == earlier || (stage == Stage::Newton && wants_newton);
            second_order.filter(is_due).unwrap_or(Stage::Main)
        }
        Moment::Descending { passes_to_go, used_features, share_in_use } => {
            let is_far = passes >= 2 && passes_to_go > working_set::ROUND_PASSES;
            if is_far && prefers_working_set(used_features) && share_in_use <= working_set::LARGEST_SHARE {
                return Choice::Run(Stage::WorkingSet);
            }
            let pays = |&stage: &Stage| {
                let effort = prospects.work.effort(stage, used_features);
                (wants_newton || passes_to_go > effort.in_passes) && passes as f64 >= effort.wait
            };
            second_order.filter(pays).unwrap_or(Stage::Main)
        }
    })
}

#[cfg(test)]
mod tests {
    use Choice::{Run, Sample};
    use Stage::{InteriorPoint, Main, Newton, WorkingSet};

    use super::*;

    /// A smooth loss under l1, with all the memory that it could want.
    fn data(rows: f64, features: usize, hessian_in_passes: f64) -> Prospects {
        let work = Work::for_tests(hessian_in_passes);
        let (newton_fits, may_have_working_set) = (true, true);
        let [interior_point_fits, can_sample, needs_start, wants_blocks, has_effects] = [false; 5];
        Prospects {
            rows,
            features,
            work,
            newton_fits,
            interior_point_fits,
            may_have_working_set,
            has_kink: false,
            can_sample,
            needs_start,
            wants_blocks,
            has_effects,
            has_risk_sets: false,
        }
    }

    fn at(moment: Moment, passes: u64) -> Position {
        Position { moment, passes, passes_left: 100, earliest: 0, is_kinked: false, is_refining: false }
    }

    fn descending(passes: u64, passes_to_go: f64, used_features: usize) -> Position {
        at(Moment::Descending { passes_to_go, used_features, share_in_use: 0.3 }, passes)
    }

    #[test]
    fn each_case_gets_its_method() {
        let (tall, narrow) = (data(1e6, 199, 1.0), data(5e3, 199, 1.0));
        let wide = Prospects { newton_fits: false, ..data(1e5, 1_000_000, 1e6) };
        let table = Prospects { work: narrow.work.with_pattern(), ..data(5e4, 20_000, 1.0) };
        let kinked = Prospects { newton_fits: false, interior_point_fits: true, ..narrow };
        let (cold, ended) =
            (at(Moment::Cold, 0), |stage, is_exhausted| at(Moment::Ended { stage, is_exhausted }, 9));
        let warm = |earlier, used_features| at(Moment::Warm { earlier, used_features }, 0);
        let crowded = at(Moment::Descending { passes_to_go: 50.0, used_features: 900, share_in_use: 0.8 }, 3);
        let cases = [
            ("tall", tall, cold, Run(Newton)),
            ("just tall", data(2e4, 199, 1.0), cold, Run(Newton)),
            ("too few rows for each feature", data(2e4, 200, 1.0), cold, Run(Main)),
            ("too few rows", data(19_999.0, 9, 1.0), cold, Run(Main)),
            ("a dear Hessian", data(1e6, 199, 9.0), cold, Run(Main)),
            ("a sample", Prospects { can_sample: true, ..tall }, cold, Sample),
            ("no start", Prospects { needs_start: true, ..tall }, cold, Run(Main)),
            ("blocks", Prospects { wants_blocks: true, ..tall }, cold, Run(Main)),
            (
                "absorbed effects",
                Prospects { has_effects: true, wants_blocks: true, ..narrow },
                cold,
                Run(Newton),
            ),
            (
                "Cox",
                Prospects { has_risk_sets: true, ..data(1e6, 999, 9.0) },
                warm(Main, Some(9)),
                Run(Newton),
            ),
            ("wide Cox", Prospects { has_risk_sets: true, ..wide }, warm(Main, Some(9)), Run(WorkingSet)),
            ("no memory", Prospects { newton_fits: false, ..tall }, cold, Run(Main)),
            ("no polish", tall, Position { earliest: u64::MAX, ..cold }, Run(Main)),
            ("one pass", tall, Position { passes_left: 1, ..cold }, Run(Main)),
            ("a large category", table, cold, Run(Newton)),
            ("a large category, going slowly", table, descending(5, 50.0, 900), Run(Newton)),
            ("nearly done", narrow, descending(5, 3.0, 150), Run(Main)),
            (
                "nearly done, but refining",
                narrow,
                Position { is_refining: true, ..descending(5, 3.0, 150) },
                Run(Newton),
            ),
            ("far from done", narrow, descending(5, 50.0, 150), Run(Newton)),
            ("too early to tell", narrow, descending(1, 50.0, 150), Run(Main)),
            (
                "a kink",
                kinked,
                Position { is_kinked: true, ..descending(20, 500.0, 150) },
                Run(InteriorPoint),
            ),
            ("few weights", wide, descending(3, 50.0, 900), Run(WorkingSet)),
            ("few weights, nearly done", wide, descending(3, 6.0, 900), Run(Main)),
            ("many weights", wide, descending(3, 50.0, 300_000), Run(Main)),
            (
                "a kink and few weights",
                Prospects { has_kink: true, ..wide },
                descending(3, 50.0, 2500),
                Run(WorkingSet),
            ),
            (
                "a kink and more weights",
                Prospects { has_kink: true, ..wide },
                descending(3, 50.0, 2501),
                Run(Main),
            ),
            ("few weights with most of the entries", wide, crowded, Run(Main)),
            ("the next lambda, wide", wide, warm(Main, Some(900)), Run(WorkingSet)),
            ("the next lambda, after Newton", narrow, warm(Newton, Some(150)), Run(Newton)),
            ("the next lambda, after DA-BCD", narrow, warm(Main, None), Run(Main)),
            ("after an audit", narrow, ended(Newton, false), Run(Newton)),
            ("Newton is spent", narrow, ended(Newton, true), Run(Main)),
            (
                "Newton is spent on a kink",
                Prospects { newton_fits: true, ..kinked },
                ended(Newton, true),
                Run(InteriorPoint),
            ),
            ("a working set is spent", wide, ended(WorkingSet, true), Run(Main)),
        ];
        for (name, prospects, position, expected) in cases {
            assert_eq!(choose(&prospects, position), expected, "{name}");
        }
    }
}
