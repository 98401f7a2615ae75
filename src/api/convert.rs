//! Writes a store for later fits.

use std::io::Write;
use std::path::Path;

use crate::error::Result;
use crate::runtime::{OutputFile, Resources, Workspace, refuse_overlap};
use crate::source::Input;
use crate::store::{self, Conversion, Written};

/// Writes the rows of `inputs` as a store at `output`, which [`Dataset::open`](crate::Dataset::open) then opens at
/// once under any memory limit. The file appears whole or not at all.
///
/// ```
/// use bmtrain::{Conversion, Dataset, Resources};
///
/// let (folder, resources) = (tempfile::tempdir().unwrap(), Resources::default());
/// let store = folder.path().join("data.bm");
/// bmtrain::convert(&["fixtures/breast-cancer.svm"], &store, &Conversion::default(), &resources)?;
/// assert_eq!(Dataset::open(&store, &resources)?.rows(), 569);
/// # Ok::<(), bmtrain::Error>(())
/// ```
pub fn convert(
    inputs: &[impl AsRef<Path>],
    output: impl AsRef<Path>,
    conversion: &Conversion,
    resources: &Resources,
) -> Result<()> {
    convert_input(&Input::files(inputs), output, conversion, resources)
}

/// Like [`convert`], for any [`Input`].
///
/// ```
/// use bmtrain::{Conversion, Dataset, Input, Resources};
///
/// let (folder, resources) = (tempfile::tempdir().unwrap(), Resources::default());
/// let (text, store) = (Input::reader("the text", &b"1 3:0.5\n-1 4:2\n"[..]), folder.path().join("data.bm"));
/// bmtrain::convert_input(&text, &store, &Conversion::default(), &resources)?;
/// assert_eq!(Dataset::open(&store, &resources)?.feature_indices()?, [3, 4]);
/// # Ok::<(), bmtrain::Error>(())
/// ```
pub fn convert_input(
    input: &Input,
    output: impl AsRef<Path>,
    conversion: &Conversion,
    resources: &Resources,
) -> Result<()> {
    refuse_overlap(&crate::source::files_of(input.paths())?, &[output.as_ref()])?;
    let output = OutputFile::create(output.as_ref())?;
    convert_to(input, (output.file(), output.name()), conversion, resources)?;
    output.commit()
}

/// The same to any writer, which has this name.
pub(crate) fn convert_to(
    input: &Input,
    (out, name): (impl Write + Send, &str),
    conversion: &Conversion,
    resources: &Resources,
) -> Result<Written> {
    // The loss is not known yet.
    let mut conversion = conversion.clone();
    conversion.reading.keeps_qid = true;
    store::convert(input, &conversion, out, name, &Workspace::new(resources)?)
}
