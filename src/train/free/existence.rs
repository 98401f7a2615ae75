//! Without a penalty, an optimum may be one of many, or there may be none.
//!
//! A row has a *tail* if its loss falls for ever as its score runs off one way. There is no optimum if some
//! direction of the weights moves rows only along their tails.

use super::design::{Design, DesignRow};
use super::factor::Factor;
use crate::error::{Error, Result};
use crate::problem::{Objective, Term, Terms, VectorLoss};
use crate::store::Store;

/// A row is far out on its tail where its loss is below this.
const FAR_OUT: f64 = 1e-8;
/// A feature helps to span another if it gives this share of its square.
const TAKES_PART: f64 = 1e-10;
/// Of the features that a warning lists.
const MOST_NAMED: usize = 5;
const CURES: &str = "give the weights a penalty (--lambda above 0) or bounds";

/// The way that a row's tail goes for one output, or 0.
fn tail(objective: &Objective, row: &VectorLoss, output: usize) -> f64 {
    match (objective.named_loss.classifies(), row.targets()[output]) {
        _ if !objective.named_loss.has_tails() => 0.0,
        (true, sign) => sign,
        (false, label) => -f64::from(label == 0.0),
    }
}

/// One pass, if any feature is free. Refuses one that alone leaves no optimum, and holds at 0 each that earlier
/// ones span. Returns whether it read the data.
pub(in crate::train) fn settle(
    store: &Store,
    objective: &Objective,
    terms: &mut Terms,
    may_warn: bool,
) -> Result<bool> {
    let (term, outputs) = (|feature: usize| terms.get(feature, objective.penalty), objective.outputs);
    let design =
        Design::new(store, objective, (0..store.features()).filter(|&feature| term(feature).is_free()))?;
    if design.features.is_empty() {
        return Ok(false);
    }
    let scaling = store.lens.scaling.as_ref();
    let zero_of =
        |&feature: &usize| scaling.map_or(0.0, |scaling| -scaling.centre(feature) * scaling.factor(feature));
    // For each weight, the rows that stand in its way down, and up.
    let (zeros, mut obstacles) = (
        Vec::from_iter(design.features.iter().map(zero_of)),
        vec![[0.0; 2]; design.features.len() * outputs],
    );
    let grams = design.grams(None, |DesignRow { loss, values, .. }| {
        for output in (0..outputs).filter(|_| objective.named_loss.has_tails()) {
            let tail = tail(objective, loss, output);
            values.for_each(|place, value| {
                let ([down, up], value) = (&mut obstacles[place * outputs + output], value - zeros[place]);
                *down += f64::from(value != 0.0 && tail * value >= 0.0);
                *up += f64::from(value != 0.0 && tail * value <= 0.0);
            });
        }
        [loss.of_output(0).weight]
    })?;
    store.workspace.peers.sum(obstacles.as_flattened_mut());
    for (cell, &[down, up]) in obstacles.iter().enumerate().filter(|own| *own.1 != [0.0; 2]) {
        let feature = design.features[cell / outputs];
        if (down == 0.0 && term(feature).lower.is_infinite())
            || (up == 0.0 && term(feature).upper.is_infinite())
        {
            let cause = if objective.named_loss.classifies() {
                "separates a class from the others"
            } else {
                "occurs only with labels of zero"
            };
            let (data, name) = (store.name(), store.name_of_feature(feature)?);
            return Err(Error::input(format!(
                "{data}: {name} {cause}, so its weight runs off and there is no optimum; {CURES}, or merge or drop it"
            )));
        }
    }
    let (order, gram) = (order_of(&design)?, &grams[0]);
    let is_open = |&place: &usize| term(design.features[place]).open_side() != 0.0;
    let (one_sided, unbounded): (Vec<_>, Vec<_>) = order.iter().map(|own| own.0).partition(is_open);
    let factor = design.factor(gram, unbounded.iter().chain(&one_sided).copied())?;
    let (idle, spanned): (Vec<_>, Vec<_>) = factor.spanned.iter().copied().partition(is_open);
    idle.iter().for_each(|&place| settle_bounded(&design, gram, &factor, place, terms));
    spanned.iter().for_each(|&place| terms.hold_at(design.features[place], 0.0));
    let unexpected: Vec<_> = spanned.into_iter().filter(|&place| !order.contains(&(place, true))).collect();
    if may_warn && !unexpected.is_empty() && store.workspace.peers.rank() == 0 {
        let names =
            unexpected.iter().take(MOST_NAMED).map(|&place| store.name_of_feature(design.features[place]));
        let more = if unexpected.len() > MOST_NAMED {
            format!(" and {} more", unexpected.len() - MOST_NAMED)
        } else {
            String::new()
        };
        let names = names.collect::<Result<Vec<_>>>()?.join(", ");
        store
            .workspace
            .observer
            .warning(&format!("earlier features span these, which get the weight 0: {names}{more}"));
    }
    Ok(true)
}

/// For a feature with one bound that others span. Its `mu` is a sum of theirs, which a certificate cannot steer apart.
fn settle_bounded(design: &Design, gram: &[f64], factor: &Factor, place: usize, terms: &mut Terms) {
    let (size, penalty, feature) = (design.size(), design.objective.penalty, design.features[place]);
    let (own, shares) = (terms.get(feature, penalty), factor.solve(&gram[place * size..][..size]));
    let takes_part = |&other: &usize| {
        shares[other].powi(2) * gram[other * (size + 1)] > TAKES_PART * gram[place * (size + 1)]
    };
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

/// The places of the design's features as a table has them, each with whether it is a reference category.
fn order_of(design: &Design) -> Result<Vec<(usize, bool)>> {
    let (store, indices) = (design.store, design.store.feature_indices()?);
    let named = store
        .schema
        .iter()
        .filter(|_| store.header.fourier.is_none())
        .flat_map(|schema| schema.order_for_spans());
    let place_of = |index: u32| design.features.binary_search(&indices.binary_search(&index).ok()?).ok();
    let mut order: Vec<_> =
        named.filter_map(|(index, is_reference)| Some((place_of(index)?, is_reference))).collect();
    let mut is_listed = vec![false; design.features.len()];
    order.iter().for_each(|own| is_listed[own.0] = true);
    order.extend((0..is_listed.len()).filter(|&place| !is_listed[place]).map(|place| (place, false)));
    Ok(order)
}

/// One pass for each output, after a fit that proves no optimum. Refuses a `model` with a direction that only rows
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
    let design = Design::new(store, objective, objective.free_features(store.features()).filter(is_loose))?;
    for output in 0..objective.outputs {
        let grams = design.grams(Some(model), |DesignRow { loss, scores, .. }| {
            let own = loss.of_output(output);
            let lead = if objective.is_joint() {
                scores[output] - best_rival(scores, output)
            } else {
                scores[output]
            };
            let is_far_out = tail(objective, loss, output) != 0.0 && own.value(lead) < FAR_OUT * own.weight;
            [1.0, f64::from(!is_far_out)]
        })?;
        let [all, near] = [0, 1]
            .map(|which| design.factor(&grams[which], 0..design.features.len()).map(|factor| factor.spanned));
        let (all, near) = (all?, near?);
        if near.len() > all.len() {
            let place = near
                .iter()
                .rev()
                .find(|place| !all.contains(place))
                .and_then(|&place| design.features.get(place));
            let among = place
                .map(|&feature| store.name_of_feature(feature))
                .transpose()?
                .map(|name| format!(", among them {name},"));
            let what = if objective.named_loss.classifies() { "a class" } else { "labels of zero" };
            return Err(Error::input(format!(
                "{}: features without a penalty{} separate {what} from the other rows, so their weights run off and there is no optimum; {CURES}",
                store.name(),
                among.unwrap_or_default()
            )));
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
