//! Without a penalty, an optimum may be one of many, or there may be none.
//!
//! A row has a *tail* if its loss falls for ever as its score runs off one way. There is no optimum if some
//! direction of the weights moves rows only along their tails.

use super::design::{Design, DesignRow};
use super::samples::{Information, warn_of_running_off};
use crate::error::{Error, Result};
use crate::gram::{Factor, Gram};
use crate::matrix::Precision;
use crate::memory::Buffer;
use crate::problem::{Link, Objective, Term, Terms};
use crate::store::Store;

/// A row is far out on its tail where its loss is below this.
const FAR_OUT: f64 = 1e-8;
/// A feature helps to span another if it gives this share of its square.
const TAKES_PART: f64 = 1e-10;
const CURES: &str = "give the weights a penalty (--lambda above 0) or bounds";

/// Of a value that was stored as f32, a little more than the square of the most that it can be off.
fn squared_rounding(value: f64) -> f64 {
    let stored = value as f32;
    // A whole number below 2^24 is exact, and so, most likely, is a number whose last eight bits are zeros.
    let is_exact =
        (stored.fract() == 0.0 && stored.abs() < 16_777_216.0) || stored.to_bits().trailing_zeros() >= 8;
    if is_exact { 0.0 } else { f64::from(stored.abs().next_up() - stored.abs()).powi(2) / 3.0 }
}

/// One pass, if any feature is free. Refuses those that alone leave no optimum, and holds at 0 each that earlier
/// ones span. Returns whether it read the data.
pub(in crate::train) fn settle(
    store: &Store,
    objective: &Objective,
    terms: &mut Terms,
    may_warn: bool,
) -> Result<bool> {
    let (term, outputs) =
        (|feature: usize| terms.get(feature, objective.regularizer.strength), objective.outputs);
    if !(0..store.features()).any(|feature| term(feature).is_free()) {
        return Ok(false);
    }
    let design =
        Design::new(store, objective, (0..store.features()).filter(|&feature| term(feature).is_free()))?;
    if design.size() == 0 && !design.effects.is_some_and(|effects| effects.keeps_gram) {
        return Ok(false);
    }
    let (count, is_rounded) = (design.features.len(), store.header.shape.precision == Precision::F32);
    let zeros = |len| Buffer::<f64>::zeroed(&store.workspace.budget, len, "the free weights");
    // For each weight, the rows that stand in its way down, and up; and for each feature, the noise in its square.
    let start = || Ok((zeros(2 * count * outputs)?, zeros(count)?));
    let (within, (obstacles, noise), whole) = if let Some(samples) = &objective.samples {
        (Information::new(&design, samples, None)?.1, start()?, None)
    } else {
        design.gram_of_spans(None, start, |(obstacles, noise), DesignRow { loss, values, .. }| {
            let weight = loss.of_output(0).weight;
            values.for_each(|place, seen| {
                let (factor, centre) = store.lens.units_of(design.features[place]);
                if is_rounded {
                    noise[place] += weight * factor * factor * squared_rounding(seen / factor + centre);
                }
                let value = seen + centre * factor;
                for output in (0..outputs).filter(|_| value != 0.0 && objective.named_loss.has_tails()) {
                    let (tail, cell) = (objective.tail(loss.targets()[output]), place * outputs + output);
                    obstacles[2 * cell] += f64::from(tail * value >= 0.0);
                    obstacles[2 * cell + 1] += f64::from(tail * value <= 0.0);
                }
            });
            weight
        })?
    };
    let runs_off = |&place: &usize| {
        let (Term { lower, upper, .. }, own) =
            (term(design.features[place]), &obstacles[2 * place * outputs..][..2 * outputs]);
        let mut ways = own.as_chunks().0.iter().filter(|&&ways| ways != [0.0; 2]);
        ways.any(|&[down, up]| (down == 0.0 && lower.is_infinite()) || (up == 0.0 && upper.is_infinite()))
    };
    refuse_separating(&design, &Vec::from_iter((0..count).filter(runs_off)))?;

    let ((order, is_reference), gram) = (order_of(&design)?, &within.gram);
    let is_open = |&place: &usize| place < count && term(design.features[place]).open_side() != 0.0;
    let (one_sided, unbounded): (Vec<_>, Vec<_>) = order.into_iter().partition(is_open);
    let order = design.after_intercept(unbounded.into_iter().chain(one_sided));
    let factor = design.factor(&within, &order, |place| !is_open(&place) && !is_reference[place], &noise)?;
    let (idle, mut spanned): (Vec<_>, Vec<_>) =
        factor.spanned.iter().filter(|&&place| place < count).partition(|place| is_open(place));
    idle.iter().for_each(|&place| settle_bounded(&design, gram, &factor, place, terms));
    spanned.iter().for_each(|&place| terms.hold_at(design.features[place], 0.0));
    spanned.retain(|&place| !is_reference[place]);
    if may_warn && !spanned.is_empty() {
        let is_noisy = noise.iter().any(|&noise| noise > 0.0);
        let doubt = if is_noisy {
            "; that is to the seven digits that are stored, and --precision f64 keeps more"
        } else {
            ""
        };
        let names = design.names(&spanned)?;
        let others = if objective.effects.is_some() {
            "the absorbed effects and other features"
        } else if objective.samples.is_some() {
            "other features, or a constant in each query or stratum,"
        } else {
            "other features"
        };
        store.workspace.warn_once(&format!("{others} span these, which get the weight 0: {names}{doubt}"));
    }
    if let Some((effects, whole)) = design.effects.zip(whole) {
        effects.kept.get_or_init(|| (whole, within));
    }
    Ok(true)
}

/// For the features at these places, each of which alone leaves no optimum.
fn refuse_separating(design: &Design, places: &[usize]) -> Result<()> {
    let (cause, whose, which) = match (places.len(), design.objective.named_loss.link() != Link::Log) {
        (0, _) => return Ok(()),
        (1, true) => ("separates a class from the others", "its weight runs", "it"),
        (1, false) => ("occurs only with labels of zero", "its weight runs", "it"),
        (_, true) => ("each separate a class from the others", "their weights run", "them"),
        (_, false) => ("each occur only with labels of zero", "their weights run", "them"),
    };
    let (data, names) = (design.store.name(), design.names(places)?);
    Err(Error::input(format!(
        "{data}: {names} {cause}, so {whose} off and there is no optimum; {CURES}, or merge or drop {which}"
    )))
}

/// For a feature with one bound that others span. Its `mu` is a sum of theirs, which a certificate cannot steer apart.
fn settle_bounded(design: &Design, gram: &Gram, factor: &Factor, place: usize, terms: &mut Terms) {
    let (penalty, feature, mut row) =
        (design.objective.regularizer.strength, design.features[place], vec![0.0; design.size()]);
    gram.for_each_in_row(place, |other, entry| row[other] = entry);
    let (own, shares) = (terms.get(feature, penalty), factor.solve(gram, &row));
    let takes_part =
        |&other: &usize| shares[other].powi(2) * gram.diagonal(other) > TAKES_PART * gram.diagonal(place);
    let others: Vec<_> = (0..design.features.len()).filter(takes_part).collect();
    // Whether each of the others would go its open way, or toward its bound, to stand in for this one.
    let ways = others.iter().map(|&other| {
        own.open_side() * shares[other] * terms.for_bound(design.features[other], penalty).open_side()
    });
    let (can_stand_in, can_cancel) = (ways.clone().all(|way| way >= 0.0), ways.clone().all(|way| way <= 0.0));
    if can_cancel {
        // All can move away from their bounds with no change of any score, so those bounds cost nothing.
        others.iter().for_each(|&other| terms.set_for_bound(design.features[other], Term::FREE));
        terms.set_for_bound(feature, Term { lower: 0.0, upper: 0.0, ..Term::FREE });
    } else if can_stand_in {
        terms.hold_at(feature, if own.lower.is_finite() { own.lower } else { own.upper });
    }
}

/// The places of the design's features as a table has them; and for each place, whether it is a reference category.
fn order_of(design: &Design) -> Result<(Vec<usize>, Vec<bool>)> {
    let (store, indices) = (design.store, design.store.feature_indices()?);
    let has_levels = design
        .objective
        .effects
        .as_ref()
        .is_some_and(|effects| design.features.iter().any(|&own| effects.is_level(own)));
    let own: Vec<u32> = design.features.iter().map(|&feature| indices[feature]).collect();
    let is_wanted = |index: u32| has_levels && own.binary_search(&index).is_ok();
    let named = store
        .schema
        .iter()
        .filter(|_| store.header.fourier.is_none())
        .flat_map(|schema| schema.order_for_spans(is_wanted));
    let place_of = |index: u32| own.binary_search(&index).ok();
    let (mut order, mut is_reference) = (Vec::new(), vec![false; design.size()]);
    let mut is_listed = vec![false; design.features.len()];
    for (place, own) in named.filter_map(|(index, is_reference)| Some((place_of(index)?, is_reference))) {
        order.push(place);
        (is_listed[place], is_reference[place]) = (true, own);
    }
    order.extend((0..is_listed.len()).filter(|&place| !is_listed[place]));
    Ok((order, is_reference))
}

/// Two passes for each output, after a fit that proves no optimum. Refuses a `model` with a direction that only rows
/// far out on their tails have any say in.
pub(in crate::train) fn rule_out_separation(
    store: &Store,
    objective: &Objective,
    model: &[f64],
) -> Result<()> {
    let is_loose = |&feature: &usize| {
        objective.term(feature).lower < model[feature * objective.outputs]
            && model[feature * objective.outputs] < objective.term(feature).upper
    };
    let design = Design::new(
        store,
        objective,
        objective.regularizer.free_features(store.features()).filter(is_loose),
    )?;
    if let Some(samples) = &objective.samples {
        return warn_of_running_off(&design, samples, model);
    }
    for output in 0..objective.outputs {
        let order = design.after_intercept(0..design.features.len());
        let spanned = |counts_far_out: bool| {
            let weigh = |[far_out]: &mut [f64; 1], DesignRow { loss, scores, .. }: DesignRow| {
                let own = loss.of_output(output);
                let lead = if objective.is_joint() {
                    scores[output] - best_rival(scores, output)
                } else {
                    scores[output]
                };
                let is_far_out = objective.tail(own.target) != 0.0 && own.value(lead) < FAR_OUT * own.weight;
                *far_out += f64::from(is_far_out);
                f64::from(counts_far_out || !is_far_out)
            };
            let (within, [far_out], _) = design.gram_of_spans(Some(model), || Ok([0.0]), weigh)?;
            design.factor(&within, &order, |_| true, &[]).map(|factor| (factor.spanned, far_out))
        };
        let ((all, far_out), (mut near, _)) = (spanned(true)?, spanned(false)?);
        if near.len() > all.len() {
            near.retain(|place| !all.contains(place));
            let among = Some(design.names(&near)?)
                .filter(|names| !names.is_empty())
                .map(|names| format!(", among them {names},"));
            let what = if objective.named_loss.link() == Link::Log { "labels of zero" } else { "a class" };
            return Err(Error::input(format!(
                "{}: features without a penalty{} separate {what} from the other rows, so their weights run off and there is no optimum; {CURES}",
                store.name(),
                among.unwrap_or_default()
            )));
        } else if far_out > 0.0 && design.effects.is_some() {
            store.workspace.warn_once(&format!(
                "{}: {far_out} row(s) are fitted all but perfectly, so several absorbed levels together seem to separate them; the other weights still hold, but those effects run off, and predictions that use them are not to be trusted",
                store.name()
            ));
        }
    }
    Ok(())
}

fn best_rival(scores: &[f64], own: usize) -> f64 {
    scores
        .iter()
        .enumerate()
        .filter(|other| other.0 != own)
        .fold(f64::NEG_INFINITY, |best, other| best.max(*other.1))
}
