//! A model, as Python holds it.

use std::path::PathBuf;

use pyo3::prelude::*;

use crate::job::exception;

#[pyclass(frozen, module = "_blockmin.native")]
pub struct Model(pub bmtrain::Model);

#[pymethods]
impl Model {
    #[new]
    fn from_bytes(bytes: &[u8]) -> PyResult<Self> {
        bmtrain::Model::from_bytes(bytes).map(Self).map_err(exception)
    }

    /// So a pickle holds the model's file, which every later release reads.
    fn __getnewargs__(&self) -> PyResult<(Vec<u8>,)> {
        Ok((self.0.to_bytes().map_err(exception)?,))
    }

    #[staticmethod]
    fn load(py: Python, path: PathBuf) -> PyResult<Self> {
        py.detach(|| bmtrain::Model::load(path)).map(Self).map_err(exception)
    }

    fn save(&self, py: Python, path: PathBuf) -> PyResult<()> {
        py.detach(|| self.0.save(path)).map_err(exception)
    }

    fn describe(&self) -> String {
        serde_json::json!(self.0.describe()).to_string()
    }

    /// The bytes of the indices, and of their weights.
    fn weights(&self) -> (Vec<u8>, Vec<u8>) {
        let indices = self.0.weights().flat_map(|(index, _)| index.to_le_bytes());
        let weights =
            self.0.weights().flat_map(|(_, weights)| weights).flat_map(|weight| weight.to_le_bytes());
        (indices.collect(), weights.collect())
    }

    /// Unlike a description, it counts the mean of any absorbed effects.
    fn intercepts(&self) -> Option<Vec<f64>> {
        self.0.intercepts().map(<[f64]>::to_vec)
    }

    /// Each feature's index, column and category.
    fn feature_names(&self) -> Vec<(u32, &str, Option<&str>)> {
        self.0.feature_names().collect()
    }
}
