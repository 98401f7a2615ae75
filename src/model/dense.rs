//! Between a model and the form that solvers use: weights for every feature of one store.

use std::sync::Arc;

use super::{About, Model};
use crate::encode::{Renumbering, Schema};
use crate::error::{Error, Result};
use crate::matrix::is_used;
use crate::memory::Buffer;
use crate::problem::{Loss, OutputKind, StandardErrors};
use crate::store::{Column, Store};

/// A schema whose features go by name.
fn named(schema: &Option<Arc<Schema>>) -> Option<&Arc<Schema>> {
    schema.as_ref().filter(|schema| !schema.is_numbered())
}

impl Model {
    /// The solver has given its memory back by now, and it took more for each feature than this does.
    pub(crate) fn from_column(store: &Store, mut about: About, dense: &Column) -> Result<Self> {
        let (all_indices, mut count) = (store.feature_indices()?, 0);
        dense.for_each_entry(|_, weights| count += usize::from(is_used(weights)))?;
        let (mut indices, mut weights) =
            (Vec::with_capacity(count), Vec::with_capacity(count * dense.width()));
        dense.for_each_entry(|id, own| match all_indices.get(id) {
            None => about.intercepts.iter_mut().for_each(|intercepts| intercepts.copy_from_slice(own)),
            Some(&index) if is_used(own) => {
                indices.push(index);
                // Adding zero turns -0 into 0.
                weights.extend(own.iter().map(|weight| weight + 0.0));
            }
            Some(_) => {}
        })?;
        Ok(Self {
            about,
            indices,
            weights,
            schema: store.schema.clone(),
            errors: None,
            groups: Default::default(),
            extent: all_indices.first().copied().zip(all_indices.last().copied()),
        })
    }

    /// From a number for each of the store's features, and then the intercept's and the degrees of freedom.
    pub(crate) fn take_errors(&mut self, kind: StandardErrors, store: &Store, dense: &Column) -> Result<()> {
        let (all_indices, mut errors) = (store.feature_indices()?, Vec::new());
        dense.for_each_entry(|id, own| {
            let is_kept = match all_indices.get(id) {
                Some(&index) => self.weights_of(index).is_some(),
                None => id > all_indices.len() || self.intercepts().is_some(),
            };
            errors.extend(is_kept.then_some(own[0]));
        })?;
        self.errors = Some((kind, errors));
        Ok(())
    }

    /// One that has only the labels and the columns.
    pub(crate) fn without_weights(store: &Store, about: About) -> Self {
        Self {
            about,
            indices: Vec::new(),
            weights: Vec::new(),
            schema: store.schema.clone(),
            errors: None,
            groups: Default::default(),
            extent: None,
        }
    }

    /// A point among the rows of `store`, as a model so that its coordinates have their names.
    pub(crate) fn of_point(store: &Store, point: &Column) -> Result<Self> {
        let (loss, kind, fourier) = (Loss::Squared, OutputKind::Amounts, store.header.fourier);
        Self::from_column(
            store,
            About {
                loss,
                kind,
                outputs: 1,
                classes: Vec::new(),
                intercepts: None,
                fourier,
                training: None,
                code: Default::default(),
                sample_code: Default::default(),
            },
            point,
        )
    }

    /// The weights for each of a store's features, and then the intercepts. Tables converted apart
    /// number their categories differently, so those are matched by name.
    pub(super) fn dense_for(&self, store: &Store) -> Result<Buffer<f64>> {
        let (budget, indices, outputs) = (&store.workspace.budget, store.feature_indices()?, self.outputs());
        let mut dense = Buffer::zeroed(budget, (store.features() + 1) * outputs, "the weights")?;
        let mut set = |index: u32, weights: &[f64]| {
            indices
                .binary_search(&index)
                .into_iter()
                .for_each(|id| dense[id * outputs..][..outputs].copy_from_slice(weights))
        };
        match named(&store.schema).zip(self.schema.as_ref()).filter(|_| store.header.fourier.is_none()) {
            Some((held, own)) if !Arc::ptr_eq(held, own) => {
                let _tables = budget.reserve(
                    Renumbering::bytes_needed(held) + held.lookup_bytes() + own.lookup_bytes(),
                    "the names of the features",
                )?;
                let renumbering = held.renumbering_to(own);
                for &index in indices.iter() {
                    renumbering
                        .get(index)
                        .and_then(|own| self.weights_of(own))
                        .into_iter()
                        .for_each(|weights| set(index, weights));
                }
            }
            _ => self.weights().for_each(|(index, weights)| set(index, weights)),
        }
        self.intercepts()
            .into_iter()
            .for_each(|intercepts| dense[store.features() * outputs..].copy_from_slice(intercepts));
        Ok(dense)
    }

    /// The same, to start a fit on `store` from.
    pub(crate) fn on_features_of(&self, store: &Store) -> Result<Column> {
        if self.about.fourier != store.header.fourier {
            return Err(Error::input(format!(
                "the model to start from and {} differ in their random Fourier features",
                store.name()
            )));
        }
        self.check_columns(store)?;
        let column = Column::wide(store.features() as u64 + 1, self.outputs(), &store.workspace)?;
        column.write(0, &self.dense_for(store)?)?;
        Ok(column)
    }

    pub(super) fn require_numbered(&self, name: &str) -> Result<()> {
        let fault = || {
            Error::input(format!(
                "{name} has numbered features, and the model was trained on the columns of a table"
            ))
        };
        named(&self.schema).map_or(Ok(()), |_| Err(fault()))
    }

    pub(super) fn check_columns(&self, store: &Store) -> Result<()> {
        let Some(held) = named(&store.schema) else { return self.require_numbered(store.name()) };
        // Random Fourier features depend on the indices, so then the names are not enough.
        let suits = |own: &Arc<Schema>| {
            let same_labels = own.label_names() == held.label_names()
                || own.label_names().len() + held.label_names().len() == 2;
            same_labels && if self.about.fourier.is_some() { own == held } else { own.is_covered_by(held) }
        };
        if let Some(own) = self.schema.as_ref().filter(|own| suits(own)) {
            if own.has_other_means_than(held) {
                let cause =
                    "any missing cells hold the means of its own rows, not those of the training rows";
                store.workspace.observer.warning(&format!("{}: {cause}", store.name()));
            }
            return Ok(());
        }
        Err(Error::input(format!(
            "the columns of {} are not those that the model was trained on, or its label columns are in another order",
            store.name()
        )))
    }
}
