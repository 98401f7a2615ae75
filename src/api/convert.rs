//! Writes a store for later fits.

use std::path::Path;

use crate::error::Result;
use crate::runtime::{OutputFile, Resources, Workspace};
use crate::store::{self, Conversion};
use crate::train::owned;

/// Writes the rows of `inputs` as a store at `output`, which [`Dataset::open`] then opens at once
/// under any memory limit. The file appears whole or not at all.
pub fn convert(
    inputs: &[impl AsRef<Path>],
    output: impl AsRef<Path>,
    conversion: &Conversion,
    resources: &Resources,
) -> Result<()> {
    let inputs = owned(inputs);
    crate::runtime::refuse_overlap(&inputs, &[output.as_ref()])?;
    let output = OutputFile::create(output.as_ref())?;
    store::convert(&inputs, conversion, output.file(), output.name(), &Workspace::new(resources)?)?;
    output.commit()
}
