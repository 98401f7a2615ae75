//! Gives tables that were read apart, as stores or by other ranks, one numbering of their features.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::input::{Input, joined_name, open_first};
use super::ranks::value_of;
use crate::error::{Error, Result};
use crate::input::{Columns, RowRules, Schema, read_table, total_size};
use crate::memory::Reservation;
use crate::runtime::{Peers, Unwatched, Workspace};
use crate::store::{Conversion, Store, encode};

const NAMES: &str = "the names of the features";

/// Makes a store's columns part of those that are `known`. Returns its features' new indices, if they change.
pub(super) fn take_columns(
    known: &mut Option<(Schema, Reservation)>,
    store: &Store,
) -> Result<Option<HashMap<u32, u32>>> {
    let Some(own) = store.schema.as_deref() else { return Ok(None) };
    let Some((schema, held)) = known else {
        *known = Some((own.clone(), store.workspace.budget.reserve(own.cost(), NAMES)?));
        return Ok(None);
    };
    let renumbered = match () {
        () if own == schema => return Ok(None),
        () if store.header.fourier.is_some() => Err("its random features come from other columns".into()),
        () if own.label_names() != schema.label_names() => Err("their label columns differ".into()),
        () => schema.absorb(own, held),
    };
    let fault = |why: String| format!("{} cannot be joined to the other input: {why}", store.name());
    renumbered.map(Some).map_err(|why| Error::input(fault(why)))
}

/// Shards of tables are read once for their categories, so that all ranks can number them alike.
pub(super) fn agree_on_columns(
    first: Input,
    paths: &[PathBuf],
    conversion: &Conversion,
    workspace: &Workspace,
) -> Result<(Input, Option<(Schema, Reservation)>)> {
    let has_columns = match &first {
        Input::Libsvm(_) => false,
        Input::Table(_) => true,
        Input::Store(store) => store.schema.is_some(),
    };
    let peers = &workspace.peers;
    if !conversion.is_shard || peers.ranks() == 1 || !peers.all(has_columns && total_size(paths)?.is_some()) {
        return Ok((first, None));
    }
    drop(first);
    // What there is to say about the text is said when it is read again.
    let (mut quiet, mut own) = (workspace.clone(), None::<(Schema, Reservation)>);
    quiet.monitor = Arc::new(Unwatched);
    let rules = RowRules { precision: conversion.precision, labels_required: true };
    for path in paths {
        match Input::open(path, &conversion.text, &quiet)? {
            Input::Libsvm(_) => {}
            Input::Table(mut reader) => {
                let columns = Columns::Learn(&mut own);
                read_table(&mut reader, columns, &conversion.text, rules, &quiet, |_| {
                    workspace.check_interrupt()
                })?
            }
            Input::Store(store) => _ = take_columns(&mut own, &store)?,
        }
    }
    let (own, _held) = own.ok_or_else(|| Error::input(format!("{} has no rows", joined_name(paths))))?;
    let all = unite_columns(workspace, &own)?;
    workspace.monitor.note(&format!("in all shards, {}", all.0.describe_labels()));
    Ok((open_first(paths, conversion, workspace)?, Some(all)))
}

/// The columns and categories of all ranks, numbered alike on each.
fn unite_columns(workspace: &Workspace, own: &Schema) -> Result<(Schema, Reservation)> {
    let (peers, budget) = (&workspace.peers, &workspace.budget);
    let _in_transit = budget.reserve(2 * peers.largest(own.cost() as f64) as usize, NAMES)?;
    let mut all = value_of(peers, 0, own)?;
    let mut held = budget.reserve(all.cost(), NAMES)?;
    for from in 1..peers.ranks() {
        all.absorb(&value_of(peers, from, own)?, &mut held).map_err(|why| {
            Error::input(format!("shard {from} cannot be joined to those before it: {why}"))
        })?;
    }
    Ok((all, held))
}

pub(super) fn require_same_columns(peers: &Peers, schema: Option<&Schema>) -> Result<()> {
    if peers.ranks() == 1 || peers.agree_on(crc32fast::hash(&encode(&schema)?)) {
        return Ok(());
    }
    Err(Error::input(
        "the shards must be all tables or none, and tables from pipes must list the same categories in the same order",
    ))
}
