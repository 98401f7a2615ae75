//! The labels and the covariates of the people in genotypes.

use std::sync::Mutex;

use super::Conversion;
use crate::encode::{Learnt, TableJob};
use crate::error::{Error, Result};
use crate::memory::Buffer;
use crate::runtime::{Workspace, lock};
use crate::source::{
    Expected, Fileset, LabelTally, Missing, ParsedRow, RowRules, list_parts, open_phenotypes,
    warn_of_idle_flags,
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

impl Cohort {
    pub fn read(fileset: &Fileset, conversion: &Conversion, workspace: &Workspace) -> Result<(Self, Learnt)> {
        let (budget, options, people) = (&workspace.budget, &conversion.reading, &fileset.people);
        let cohort = Mutex::new(Self {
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
        let mut learnt = None;
        if let Some(path) = &options.phenotypes {
            let (mut parts, rules) = (
                list_parts(std::slice::from_ref(path))?,
                RowRules { precision: conversion.precision, labels_required: true },
            );
            for is_survey in
                [true, false].into_iter().skip(usize::from(options.missing != Some(Missing::Mean)))
            {
                parts.iter_mut().filter(|_| is_survey).try_for_each(|part| part.keep(workspace))?;
                let [part] = &parts[..] else { return Err(Error::usage("--phenotypes takes one file")) };
                let (mut table, join, options) =
                    open_phenotypes(part, fileset, options, &Expected::default(), workspace)?;
                let job = TableJob { table: &mut table, options: &options, rules, workspace };
                if is_survey {
                    job.survey(&mut learnt)
                } else {
                    job.learn(&mut learnt, &mut [()], |(), row| add(join.person_on(row.line), row))
                }?;
            }
        } else if options.names_columns() {
            return Err(Error::usage(format!(
                "{} has no columns to name; give a table of them with --phenotypes",
                fileset.name()
            )));
        } else {
            warn_of_idle_flags(options.flags_for_tables(), fileset.name(), "genotypes", workspace);
            for (person, &label) in
                people.phenotypes.iter().enumerate().filter(|own| !own.1.is_nan() || options.unlabelled)
            {
                let labels = &[if options.unlabelled { 0.0 } else { label }];
                add(
                    person,
                    ParsedRow {
                        line: 0,
                        labels,
                        spelling: b"",
                        extras: &[],
                        weight: None,
                        indices: &[],
                        values: &[],
                    },
                )?;
            }
        }
        let cohort = cohort.into_inner().unwrap_or_else(std::sync::PoisonError::into_inner);
        cohort.tell(fileset, workspace)?;
        Ok((cohort, learnt.map_or_else(|| Learnt::of_phenotype(budget), Ok)?))
    }

    fn add(&mut self, person: usize, row: ParsedRow) -> Result<()> {
        self.places[person] = [
            self.numbers.len(),
            row.labels.len() + row.extras.len() + 1,
            self.indices.len(),
            row.indices.len(),
        ];
        self.is_weighted |= row.weight.is_some();
        self.labels.add_row(&row);
        [row.labels, row.extras, &[row.weight.unwrap_or(1.0)]]
            .into_iter()
            .try_for_each(|part| self.numbers.extend_from_slice(part))?;
        self.indices.extend_from_slice(row.indices).and_then(|()| self.values.extend_from_slice(row.values))
    }

    fn tell(&self, fileset: &Fileset, workspace: &Workspace) -> Result<()> {
        let (people, rows) =
            (&fileset.people, || (0..self.places.len()).filter_map(|person| self.get(person)));
        match people.len() - rows().count() {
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
        if rows().any(|row| row.labels[0] == -9.0 || row.values.contains(&-9.0)) {
            workspace.observer.warning(
                "--phenotypes has the number -9; if that stands for a missing cell, give --na-values NA,-9",
            );
        }
        Ok(())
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
