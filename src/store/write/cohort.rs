//! The labels and the covariates of the people in genotypes.

use std::sync::{Arc, Mutex};

use super::Conversion;
use super::terms::{Visit, learn_terms, need_survey};
use crate::encode::{Learnt, TableJob};
use crate::error::{Error, Result};
use crate::memory::Buffer;
use crate::runtime::{Unobserved, Workspace, lock};
use crate::source::{
    Expected, Fileset, LabelTally, Missing, ParsedRow, Phenotypes, ReadOptions, RowRules, warn_of_idle_flags,
};

const PURPOSE: &str = "the covariates";

pub(super) struct Cohort {
    /// For each person: where their numbers and their entries start, and how many of each. All 0 without a label.
    places: Buffer<[usize; 4]>,
    /// Labels, extras and a weight.
    numbers: Buffer<f64>,
    pub indices: Buffer<u32>,
    values: Buffer<f64>,
    pub labels: LabelTally,
    pub is_weighted: bool,
}

/// One person's.
pub(super) struct Covariates<'a> {
    /// With any extras.
    pub labels: &'a [f64],
    pub weight: f64,
    pub indices: &'a [u32],
    pub values: &'a [f64],
}

/// Where the people's rows come from.
struct Reading<'a> {
    fileset: &'a Fileset,
    /// Without one, from the `.fam`.
    table: Option<&'a Phenotypes>,
    rules: RowRules,
}

impl Reading<'_> {
    fn read(&self, options: &ReadOptions, workspace: &Workspace) -> Result<(Cohort, Learnt)> {
        let (budget, people, mut learnt) = (&workspace.budget, &self.fileset.people, None);
        let cohort = Mutex::new(Cohort {
            places: Buffer::zeroed(budget, people.len(), PURPOSE)?,
            numbers: Buffer::with_capacity(budget, 0, PURPOSE)?,
            indices: Buffer::with_capacity(budget, 0, PURPOSE)?,
            values: Buffer::with_capacity(budget, 0, PURPOSE)?,
            labels: LabelTally::default(),
            is_weighted: false,
        });
        let add = |person: usize, row: ParsedRow| {
            lock(&cohort).add(person, ParsedRow { line: people.lines[person], ..row })
        };
        if let Some(phenotypes) = self.table {
            let open = || phenotypes.open(self.fileset, options, &Expected::default(), workspace);
            if need_survey(options) {
                let read = |_, visit: Visit| {
                    let (mut table, _, options) = open()?;
                    visit(TableJob { table: &mut table, options: &options, rules: self.rules, workspace })
                        .map(drop)
                };
                learnt = learn_terms(self.fileset.name(), read, false, workspace)?;
            }
            if options.missing == Some(Missing::Mean) {
                let (mut table, _, options) = open()?;
                TableJob { table: &mut table, options: &options, rules: self.rules, workspace }
                    .survey(&mut learnt)?;
            }
            let (mut table, join, options) = open()?;
            let job = TableJob { table: &mut table, options: &options, rules: self.rules, workspace };
            job.learn(&mut learnt, &mut [()], |(), row| add(join.person_on(row.line), row))?;
        } else {
            for person in 0..people.len() {
                let labels = &[if options.unlabelled { 0.0 } else { people.label(person, options) }];
                let row = ParsedRow {
                    line: 0,
                    labels,
                    spelling: b"",
                    keys: &[],
                    extras: &[],
                    weight: None,
                    indices: &[],
                    values: &[],
                };
                if !labels[0].is_nan() {
                    add(person, row)?;
                }
            }
        }
        let cohort = cohort.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
        Ok((cohort, learnt.map_or_else(|| Learnt::of_phenotype(budget), Ok)?))
    }

    /// Whether some labels are PLINK's 0 for neither control (1) nor case (2). Among 1s alone, 0 is the other class.
    fn has_unknown_status(&self, options: &ReadOptions, workspace: &Workspace) -> Result<bool> {
        let mut quiet = workspace.clone();
        quiet.observer = Arc::new(Unobserved);
        // People who are then left out need no covariates.
        let (cohort, learnt) =
            self.read(&ReadOptions { missing: Some(Missing::Zero), ..options.clone() }, &quiet)?;
        let width = learnt.schema.label_names().len();
        let mut labels = cohort.rows().flat_map(|row| &row.labels[..width]);
        let [zeros, ones, twos] = [0.0, 1.0, 2.0].map(|code| labels.clone().any(|&label| label == code));
        Ok(zeros && (twos || !ones) && labels.all(|label| [0.0, 1.0, 2.0].contains(label)))
    }
}

impl Cohort {
    pub fn read(fileset: &Fileset, conversion: &Conversion, workspace: &Workspace) -> Result<(Self, Learnt)> {
        let mut options = conversion.reading.clone();
        let table = options
            .phenotypes
            .as_deref()
            .map(|path| Phenotypes::find(path, &options, workspace))
            .transpose()?;
        if table.is_none() && options.names_columns() {
            return Err(Error::usage(format!(
                "{} has no columns to name; give a table of them with --phenotypes",
                fileset.name()
            )));
        } else if options.query.is_some() {
            return Err(Error::usage(
                "genotypes take no --query; for matched sets, give Surv(time, event) ~ . + strata(set)",
            ));
        } else if table.is_none() {
            warn_of_idle_flags(options.flags_for_tables(), fileset.name(), "genotypes", workspace);
        }
        let rules = RowRules { precision: conversion.precision, labels_required: true };
        let reading = Reading { fileset, table: table.as_ref(), rules };
        options.read_labels_as_plink(false);
        let is_survival = options.formula.as_deref().is_some_and(crate::formula::is_survival);
        let may_be_status =
            !options.labels_are_amounts && !is_survival && options.exposure.is_none() && !options.unlabelled;
        if may_be_status && reading.has_unknown_status(&options, workspace)? {
            options.read_labels_as_plink(true);
            workspace.warn_once(
                "the label 0 is missing among 1s and 2s, as PLINK has it; to a fit with a loss for amounts it is a value",
            );
        }
        let (cohort, learnt) = reading.read(&options, workspace)?;
        cohort.tell(fileset, workspace)?;
        Ok((cohort, learnt))
    }

    fn add(&mut self, person: usize, row: ParsedRow) -> Result<()> {
        self.places[person] = [
            self.numbers.len(),
            row.labels.len() + row.keys.len() + row.extras.len() + 1,
            self.indices.len(),
            row.indices.len(),
        ];
        self.is_weighted |= row.weight.is_some();
        self.labels.add_row(&row);
        [row.labels, row.keys, row.extras, &[row.weight.unwrap_or(1.0)]]
            .into_iter()
            .try_for_each(|part| self.numbers.extend_from_slice(part))?;
        self.indices.extend_from_slice(row.indices)?;
        self.values.extend_from_slice(row.values)
    }

    fn tell(&self, fileset: &Fileset, workspace: &Workspace) -> Result<()> {
        let people = &fileset.people;
        match people.len() - self.rows().count() {
            0 => {}
            all if all == people.len() => {
                return Err(Error::input(format!(
                    "no person of {} has a label; --phenotypes gives them from a table with the same FID and IID",
                    people.name
                )));
            }
            count => workspace
                .observer
                .note(&format!("{}: people left out for want of a label: {count}", people.name)),
        }
        if self.rows().any(|row| row.values.contains(&-9.0)) {
            workspace.observer.warning(
                "a covariate in --phenotypes has the number -9; if that stands for a missing cell, give --na-values NA,-9",
            );
        }
        Ok(())
    }

    fn rows(&self) -> impl Iterator<Item = Covariates<'_>> + Clone {
        (0..self.places.len()).filter_map(|person| self.get(person))
    }

    pub fn get(&self, person: usize) -> Option<Covariates<'_>> {
        let [start, len, first, count] = self.places[person];
        let (&weight, labels) = self.numbers[start..][..len].split_last()?;
        Some(Covariates {
            labels,
            weight,
            indices: &self.indices[first..][..count],
            values: &self.values[first..][..count],
        })
    }
}
