//! Reads a table on all threads. Only what a schema learns is done in turn, so the result is the same on any number of them.

use std::sync::{PoisonError, RwLock};

use super::columns::find_all;
use super::lane::{Findings, Lane};
use super::plan::Plan;
use super::table_column::Role;
use super::{Learnt, Schema, UnseenCounts};
use crate::error::{Error, Result};
use crate::matrix::vectorized;
use crate::runtime::{Workspace, relay, relay_then};
use crate::source::{Batch, Missing, ParsedRow, ReadOptions, RowRules, Table, warn_of_idle_flags};

/// What the columns of a table that is to be scored mean.
#[derive(Clone, Copy)]
pub(crate) enum Columns<'a> {
    /// As a model has them. New categories and columns score nothing.
    Known(&'a Schema),
    /// Numbers without a header, for a model of this many numbered features.
    Numbered(usize),
}

pub(crate) struct TableJob<'a> {
    pub table: &'a mut Table,
    pub options: &'a ReadOptions,
    pub rules: RowRules,
    pub workspace: &'a Workspace,
}

/// Encodes a batch. `with_schema` lends the schema for one column at a time, so that a writer never waits long.
fn encode(lane: &mut Lane, plan: &Plan, with_schema: impl Fn(&mut dyn FnMut(&Schema))) {
    with_schema(&mut |schema| {
        for number in 0..plan.labels.len() {
            let outcome = lane.encode_label(plan, schema, number);
            lane.note(outcome);
        }
        for step in [
            |lane: &mut Lane, plan: &Plan, _: &Schema| lane.encode_weight(plan),
            Lane::encode_offsets,
            Lane::encode_folds,
            Lane::encode_keys,
        ] {
            let outcome = step(lane, plan, schema);
            lane.note(outcome);
        }
    });
    for slot in 0..plan.slots.len() {
        with_schema(&mut |schema| {
            let outcome = lane.encode_feature(plan, schema, slot);
            lane.note(outcome);
        });
    }
    lane.is_encoded = true;
}

/// What has been found in a file so far.
pub(super) struct Report<'a> {
    findings: Findings,
    has_warned: bool,
    workspace: &'a Workspace,
}

impl<'a> TableJob<'a> {
    pub(super) fn in_file(&self, fault: String) -> Error {
        Error::input(format!("{}: {fault}", self.table.name))
    }

    /// One for as many of `states` as there is memory for.
    pub(super) fn lanes<'s, S>(&self, states: &'s mut [S]) -> Result<(Vec<(Lane, &'s mut S)>, Report<'a>)> {
        let (workspace, budget) = (self.workspace, &self.workspace.budget);
        let lanes = states.iter_mut().take(workspace.lanes(budget.available() / 2, Batch::COST));
        let findings =
            Findings { has_legacy_text: self.table.header.has_legacy_names, ..Findings::default() };
        Ok((
            lanes.map(|state| Ok((Lane::new(budget)?, state))).collect::<Result<_>>()?,
            Report { findings, has_warned: false, workspace },
        ))
    }

    /// Hands every row to `take`, on any thread and in any order, and adds what is new to `learnt`.
    pub fn learn<S: Send>(
        self,
        learnt: &mut Option<Learnt>,
        states: &mut [S],
        take: impl Fn(&mut S, ParsedRow) -> Result<()> + Sync,
    ) -> Result<()> {
        self.read_for_training(learnt, states, Some(take))
    }

    /// Only adds what is new to `learnt`, and under `--missing mean` the rows' numbers to its means.
    pub fn survey(self, learnt: &mut Option<Learnt>) -> Result<()> {
        let mut states = vec![(); self.workspace.threads];
        self.read_for_training(learnt, &mut states, None::<fn(&mut (), ParsedRow) -> Result<()>>)
    }

    /// Makes the schema if this is the first table, and plans to read all that has a use, or what is `wanted`.
    pub(super) fn begin<'l>(
        &mut self,
        learnt: &'l mut Option<Learnt>,
        wanted: Option<&[usize]>,
    ) -> Result<(&'l mut Learnt, Plan)> {
        let learnt = self.schema_for(learnt)?;
        let sources =
            learnt.schema.match_for_training(&self.table.header).map_err(|fault| self.in_file(fault))?;
        let plan = Plan::new(self.table, &learnt.schema, sources, wanted, self.options, self.rules)?;
        if std::mem::take(&mut learnt.is_new) {
            learnt.schema.reading.decimal = self.table.header.decimal;
            self.announce(&learnt.schema);
        }
        Ok((learnt, plan))
    }

    pub(super) fn schema_for<'l>(&self, learnt: &'l mut Option<Learnt>) -> Result<&'l mut Learnt> {
        if let Some(learnt) = learnt {
            return Ok(learnt);
        }
        let schema = Schema::new(&self.table.header, self.options).map_err(|fault| self.in_file(fault))?;
        Ok(learnt.insert(Learnt { is_new: true, ..Learnt::new(schema, &self.workspace.budget)? }))
    }

    fn read_for_training<S: Send>(
        mut self,
        learnt: &mut Option<Learnt>,
        states: &mut [S],
        take: Option<impl Fn(&mut S, ParsedRow) -> Result<()> + Sync>,
    ) -> Result<()> {
        let measures_means = take.is_none() && self.options.missing == Some(Missing::Mean);
        let (learnt, plan) = self.begin(learnt, None)?;
        let plan = &plan;
        let ((mut lanes, mut report), shared) = (self.lanes(states)?, RwLock::new(learnt));
        let read = || shared.read().unwrap_or_else(PoisonError::into_inner);
        relay_then(
            &mut lanes,
            |(lane, _)| take_batch(self.table, lane),
            |(lane, _)| {
                lane.begin(plan)?;
                if !lane.decides_a_column(plan, &read().schema) {
                    encode(lane, plan, |visit| visit(&read().schema));
                }
                Ok(())
            },
            |(lane, _)| {
                if !lane.is_encoded || !lane.new.is_empty() || measures_means {
                    let mut learnt = shared.write().unwrap_or_else(PoisonError::into_inner);
                    if !lane.is_encoded {
                        lane.note(learnt.decide_columns(lane, plan));
                        encode(lane, plan, |visit| visit(&learnt.schema));
                    }
                    let outcome = learnt.number_categories(lane, plan);
                    lane.note(outcome);
                    if measures_means {
                        learnt.met_blank_column |= learnt
                            .schema
                            .columns
                            .iter()
                            .any(|column| matches!(column.role, Role::Undecided(_)));
                        learnt.add_to_means(lane, plan);
                    }
                }
                report.add(lane, plan)
            },
            |(lane, state)| {
                take.as_ref().map_or(Ok(()), |take| {
                    vectorized!(|| {
                        lane.for_each_row(
                            plan,
                            #[inline(always)]
                            |row| take(state, row),
                        )
                    },)
                })
            },
        )?;
        let learnt = shared.into_inner().unwrap_or_else(PoisonError::into_inner);
        if take.is_some() {
            learnt.rows += report.findings.rows;
            learnt.note_likely_codes(&report.findings, plan);
            report.tell(plan, &learnt.schema);
        }
        Ok(())
    }

    /// Hands every row to `take` on any thread, and then the state to `in_order`, in the order of the batches.
    /// Returns what the schema lacks, for one warning about all of an input's files.
    pub fn apply<S: Send>(
        self,
        columns: Columns,
        states: &mut [S],
        take: impl Fn(&mut S, ParsedRow) -> Result<()> + Sync,
        mut in_order: impl FnMut(&mut S) -> Result<()> + Send,
    ) -> Result<UnseenCounts> {
        let (header, numbered) = (&self.table.header, std::cell::OnceCell::new());
        let (schema, sources) = match columns {
            Columns::Known(schema) => (schema, schema.match_for_scoring(header, self.options)),
            Columns::Numbered(features) => {
                let schema =
                    Schema::numbered(header, self.options, features).map_err(|fault| self.in_file(fault))?;
                (numbered.get_or_init(|| schema), Ok((0..header.names.len()).map(Some).collect()))
            }
        };
        let sources = sources.map_err(|fault| self.in_file(fault))?;
        let declared =
            find_all(&header.names, &self.options.categorical).map_err(|fault| self.in_file(fault))?;
        let mut places = (0..sources.len()).filter(|&place| {
            schema.columns[place].role != Role::Input
                && sources[place].is_some_and(|column| declared.contains(&column))
        });
        if let Some(place) = places.find(|&place| schema.columns[place].role.vocabulary().is_none()) {
            self.workspace.observer.warning(&format!(
                "--categorical has no effect on {}, as the model says what it holds",
                schema.describe(place)
            ));
        }
        if self.options.missing == Some(Missing::Mean) && schema.missing() != Missing::Mean {
            return Err(Error::usage(
                "--missing mean takes the training rows' means, and the model was not trained with it",
            ));
        }
        schema.require_known_categories(self.options.unseen)?;
        let _tables = self.workspace.budget.reserve(schema.lookup_bytes(), "the names of the features")?;
        let plan = &Plan::new(self.table, schema, sources, None, self.options, self.rules)?;
        let (mut lanes, mut report) = self.lanes(states)?;
        relay(
            &mut lanes,
            |(lane, _)| take_batch(self.table, lane),
            |(lane, state)| {
                lane.begin(plan)?;
                encode(lane, plan, |visit| visit(schema));
                lane.for_each_row(plan, |row| take(state, row))
            },
            |(lane, state)| in_order(state).and_then(|()| report.add(lane, plan)),
        )?;
        report.tell(plan, schema);
        Ok(report.findings.unseen)
    }

    fn announce(&self, schema: &Schema) {
        let (Table { name, header, .. }, observer) = (&*self.table, &self.workspace.observer);
        observer.note(&format!("{name}: {}; {}", header.description, schema.describe_labels()));
        let is_index = |&&place: &&usize| {
            schema.columns[place].role == Role::Ignored && (place == 0 || !header.names[place].is_empty())
        };
        for place in header.idle.iter().filter(is_index) {
            observer.note(&format!(
                "{name}: column {} is an index or the rows' names, and is left out",
                place + 1
            ));
        }
        let declared = find_all(&header.names, &self.options.categorical).unwrap_or_default();
        if let Some(&place) = declared.iter().find(|&&place| !schema.columns[place].role.is_feature()) {
            warn_of_idle_flags(
                ["--categorical"].into_iter(),
                &schema.describe(place),
                "no feature",
                self.workspace,
            );
        }
    }
}

pub(super) fn take_batch(table: &mut Table, lane: &mut Lane) -> Result<bool> {
    lane.fill = table.next(&mut lane.batch)?;
    Ok(lane.fill.is_some())
}

impl Report<'_> {
    /// Returns the batch's fault.
    fn add(&mut self, lane: &mut Lane, plan: &Plan) -> Result<()> {
        if let Some(warning) = lane.batch.warning.as_ref().filter(|_| !self.has_warned) {
            self.workspace.observer.warning(warning);
            self.has_warned = true;
        }
        self.findings.add(&lane.findings);
        lane.verdict(plan)
    }

    fn tell(&self, plan: &Plan, schema: &Schema) {
        let (findings, observer, file) = (&self.findings, &self.workspace.observer, &plan.file);
        if findings.skipped > 0 {
            observer.note(&format!("{file}: rows skipped for a missing cell: {}", findings.skipped));
        }
        if let Some(column) = findings.rounded.map(|place| schema.describe(place)) {
            observer.warning(&format!(
                "{file}: f32 rounds the large numbers in {column}; subtract an offset, or use --precision f64"
            ));
        }
        if findings.has_legacy_text {
            observer.warning(&format!(
                "{file} is not UTF-8, and was read as Windows-1252; give --encoding if it is not that"
            ));
        }
        if findings.without_offset > 0 && plan.learns {
            observer.warning(&format!(
                "{file}: {} row(s) of weight 0 have no valid offset or exposure, so a store of them is scored without one",
                findings.without_offset
            ));
        }
    }
}
