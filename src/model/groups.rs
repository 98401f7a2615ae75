//! A model's absorbed effects and clusters.

use std::borrow::Cow;

use serde::{Deserialize, Serialize};

use super::Model;
use crate::error::Result;
use crate::store::Store;

/// The order of fields is the file format: see docs/formats.md.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Groups {
    /// For each absorbed term, its levels that were fitted.
    pub levels: Vec<u64>,
    /// The rows that were left out for either cause.
    pub singletons: u64,
    pub separated: u64,
    /// For each way to cluster.
    pub clusters: Vec<u64>,
    /// The share of what the effects leave of the labels' squares that the other terms explain.
    pub r2_within: Option<f64>,
}

impl Model {
    pub(crate) fn has_effects(&self) -> bool {
        self.schema.as_ref().is_some_and(|schema| !schema.absorbed().is_empty())
    }

    /// Makes the absorbed levels that were left out of a fit on `store` unseen ones.
    pub(crate) fn forget_levels(&mut self, store: &Store, is_left_out: impl Fn(usize) -> bool) -> Result<()> {
        if let Some(schema) = self.schema.as_mut().filter(|_| (0..store.features()).any(&is_left_out)) {
            let indices = store.feature_indices()?;
            *schema = schema
                .with_levels(|index| indices.binary_search(&index).is_ok_and(|feature| !is_left_out(feature)))
                .into();
        }
        Ok(())
    }

    /// The model as it is listed, which is without absorbed effects and the intercept that is their mean. It cannot score.
    pub(crate) fn without_effects(&self) -> Cow<'_, Self> {
        let Some(schema) = self.schema.as_ref().filter(|_| self.has_effects()) else {
            return Cow::Borrowed(self);
        };
        let absorbed = schema.absorbed_indices();
        let places = Vec::from_iter(
            (0..self.indices.len()).filter(|&place| absorbed.binary_search(&self.indices[place]).is_err()),
        );
        let errors = self.errors.as_ref().map(|(kind, errors)| {
            let degrees = errors.get(self.indices.len() + 1);
            (*kind, places.iter().map(|&place| &errors[place]).chain(degrees).copied().collect())
        });
        Cow::Owned(Self {
            about: super::About { intercepts: None, ..self.about.clone() },
            indices: places.iter().map(|&place| self.indices[place]).collect(),
            weights: places.iter().map(|&place| self.weights[place]).collect(),
            schema: Some(schema.without_effects().into()),
            errors,
            extent: self.extent,
            groups: self.groups.clone(),
        })
    }
}
