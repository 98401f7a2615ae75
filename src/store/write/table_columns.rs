//! What must be known of tables before their rows are written: their means, and one numbering of the
//! features of those that are read apart, as stores or by other ranks.

use std::sync::Arc;

use super::opened::Opened;
use super::ranks::value_of;
use crate::encode::{Learnt, Renumbering, Schema, TableJob};
use crate::error::{Error, Result};
use crate::runtime::{Observer, Peers, Workspace};
use crate::source::{Division, Expected, Missing, Part, RowRules, Turns};
use crate::store::{Conversion, Store, encode};

pub(super) fn expected_of(learnt: &Option<Learnt>) -> Expected {
    learnt.as_ref().map(|learnt| learnt.schema.expected()).unwrap_or_default()
}

/// Makes a store's columns part of those that are `known`, if they are not `agreed` on already.
/// Returns its features' new indices, if they change.
pub(super) fn take_columns(
    known: &mut Option<Learnt>,
    store: &Store,
    agreed: bool,
) -> Result<Option<Renumbering>> {
    let Some(own) = store.schema.as_deref() else { return Ok(None) };
    let Some(learnt) = known else {
        *known = Some(Learnt::new(own.clone(), &store.workspace.budget)?);
        return Ok(None);
    };
    store
        .workspace
        .budget
        .require(Renumbering::cost(own) + own.lookup_cost(), "the names of the features")?;
    let joined = match () {
        () if *own == learnt.schema => return Ok(None),
        () if store.header.fourier.is_some() => Err("its random features come from other columns".into()),
        () if own.label_names() != learnt.schema.label_names() => Err("their label columns differ".into()),
        () if agreed => Ok(()),
        () => learnt.absorb(own),
    };
    let fault =
        |why: String| Error::input(format!("{} cannot be joined to the other input: {why}", store.name()));
    joined.map(|()| Some(own.renumbering_to(&learnt.schema))).map_err(fault)
}

/// Passes on all but the warnings, which are given when the text is read again.
struct FirstReading(Arc<dyn Observer>);

impl Observer for FirstReading {
    fn advance(&self, work: u64) {
        self.0.advance(work);
    }

    fn note(&self, message: &str) {
        self.0.note(message);
    }

    fn interrupted(&self) -> bool {
        self.0.interrupted()
    }
}

/// Reads tables a first time, where the means or other ranks call for that.
pub(super) fn survey(
    division: &mut Division,
    conversion: &Conversion,
    workspace: &Workspace,
) -> Result<Option<Learnt>> {
    let (options, peers) = (&conversion.reading, &workspace.peers);
    let (measures_means, has_shards) = (options.missing == Some(Missing::Mean), peers.ranks() > 1);
    let (turns, Division { parts, first, .. }) = (division.turns(peers), division);
    if parts.iter().any(Part::has_batches) {
        return Ok(None);
    } else if measures_means {
        parts.iter_mut().try_for_each(|part| part.keep(workspace))?;
    } else if !has_shards || !peers.all(parts.iter().all(Part::is_file)) {
        return Ok(None);
    }
    let (mut quiet, mut own, mut has_common_store) = (workspace.clone(), None, false);
    quiet.observer = Arc::new(FirstReading(workspace.observer.clone()));
    let rules = RowRules { precision: conversion.precision, labels_required: true };
    // The first rows say what each column holds, so all ranks begin with those.
    if let Some(first) = first
        && let Opened::Table(mut table) =
            Opened::open(first, options, &Expected::default(), &quiet)?.in_turns(Turns::FIRST_ONLY)
    {
        TableJob { table: &mut table, options, rules, workspace: &quiet }.survey(&mut own)?;
        own.iter_mut().for_each(Learnt::forget_means);
    }
    for part in parts {
        match Opened::open(part, options, &expected_of(&own), &quiet)?.in_turns(turns) {
            Opened::Libsvm(_) | Opened::Batches(_) => {}
            Opened::Table(mut table) => {
                let job = TableJob { table: &mut table, options, rules, workspace: &quiet };
                job.survey(&mut own)?;
            }
            Opened::Store(store) => {
                take_columns(&mut own, &store, false)?;
                // A store that all ranks see counts once.
                has_common_store |= turns.ranks() > 1;
            }
        }
    }
    own.iter_mut().filter(|_| has_common_store && peers.rank() > 0).for_each(Learnt::forget_means);
    match (has_shards && peers.all(own.is_some()), own) {
        (true, Some(own)) => unite_columns(workspace, &own.schema).map(Some),
        (_, own) => Ok(own),
    }
}

/// The columns and categories of all ranks, numbered alike on each.
fn unite_columns(workspace: &Workspace, own: &Schema) -> Result<Learnt> {
    let (peers, budget) = (&workspace.peers, &workspace.budget);
    let _in_transit =
        budget.reserve(3 * peers.largest(own.cost() as f64) as usize, "the names of the features")?;
    let mut all = Learnt::new(value_of(peers, 0, own)?, budget)?;
    for from in 1..peers.ranks() {
        let joined = all.absorb(&value_of(peers, from, own)?);
        joined.map_err(|why| {
            Error::input(format!("shard {from} cannot be joined to those before it: {why}"))
        })?;
    }
    Ok(all)
}

pub(super) fn require_same_columns(peers: &Peers, schema: Option<&Schema>) -> Result<()> {
    if peers.ranks() == 1 || peers.agree_on(crc32fast::hash(&encode(&schema)?)) {
        return Ok(());
    }
    Err(Error::input(
        "the shards must be all tables or none, and tables from pipes must list the same categories in the same order",
    ))
}
