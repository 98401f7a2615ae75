//! Data that is ready to train on.

use std::fmt;
use std::path::Path;
use std::time::Duration;

use sprs::{CsMatViewI, SpIndex};

use crate::error::{Error, Result};
use crate::runtime::{Resources, Workspace};
use crate::solve::FEATURE_BYTES;
use crate::source::Input;
use crate::store::{self, Conversion, Store};

/// Shuffled rows in a store on disk, with the resources that work on them may use.
pub struct Dataset {
    pub(crate) store: Store,
    pub(crate) converting: Duration,
}

impl Dataset {
    /// Opens a store, or converts LIBSVM text or CSV, compressed or not, to a temporary one.
    pub fn open(path: impl AsRef<Path>, resources: &Resources) -> Result<Self> {
        Self::open_with(&[path], &Conversion::default(), resources)
    }

    /// Like [`open`](Self::open), for the rows of several files. The path `-` is standard input.
    pub fn open_with(
        paths: &[impl AsRef<Path>],
        conversion: &Conversion,
        resources: &Resources,
    ) -> Result<Self> {
        Self::read(&Input::files(paths), conversion, resources)
    }

    /// Like [`open`](Self::open), for any [`Input`].
    pub fn read(input: &Input, conversion: &Conversion, resources: &Resources) -> Result<Self> {
        let (workspace, feature_bytes) =
            (Workspace::new(resources)?, conversion.feature_bytes.unwrap_or([FEATURE_BYTES, 0]));
        let store = store::open_or_convert(input, conversion, feature_bytes, &workspace);
        Ok(Self::ready(
            store.map_err(|error| super::sizing::with_full_advice(error, input, conversion, &workspace))?,
        ))
    }

    /// Copies a matrix, stored by rows, to a temporary store. Column `j` becomes the feature with index `j`.
    pub fn from_matrix<N, I, P>(
        matrix: CsMatViewI<N, I, P>,
        labels: &[f64],
        conversion: &Conversion,
        resources: &Resources,
    ) -> Result<Self>
    where
        N: Copy + Into<f64>,
        I: SpIndex,
        P: SpIndex,
    {
        if !matrix.is_csr() {
            return Err(Error::usage("the matrix is stored by columns; convert it with to_csr"));
        } else if matrix.rows() != labels.len() {
            return Err(Error::usage(format!(
                "the matrix has {} rows, and there are {} labels",
                matrix.rows(),
                labels.len()
            )));
        } else if matrix.cols() as u64 > 1 << 32 {
            return Err(Error::usage("the matrix has more than 2^32 columns"));
        }
        let (columns, values) = (matrix.indices(), matrix.data());
        let spans = matrix.indptr();
        let rows = labels.iter().zip(spans.iter_outer_sz()).map(|(&label, span)| {
            (label, span.map(|entry| (columns[entry].index() as u32, values[entry].into())))
        });
        Ok(Self::ready(store::convert_matrix(rows, conversion, &Workspace::new(resources)?)?))
    }

    fn ready(store: Store) -> Self {
        Self { converting: store.workspace.started.elapsed(), store }
    }

    /// The number of rows.
    pub fn rows(&self) -> u64 {
        self.store.rows()
    }

    /// The number of distinct features that have a non-zero value.
    pub fn features(&self) -> usize {
        self.store.features()
    }

    /// The indices that `name` stands for: a column, `column=category`, or where features are numbered, an index or a
    /// range such as `4-9`.
    pub fn find_features(&self, name: &str) -> Result<Vec<u32>> {
        self.store.feature_names(&self.store.feature_indices()?)?.0.find(name).map_err(Error::usage)
    }

    /// The index that the data gives each feature, ascending.
    pub fn feature_indices(&self) -> Result<Vec<u32>> {
        Ok(self.store.feature_indices()?.to_vec())
    }
}

impl fmt::Debug for Dataset {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "Dataset({}, {} rows, {} features)", self.store.name(), self.rows(), self.features())
    }
}
