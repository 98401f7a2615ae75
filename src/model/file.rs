//! The model file: a container whose two sections are the indices and the weights.

use std::io::Write;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::{About, Model};
use crate::error::{IoContext, Result};
use crate::memory::{Budget, Reservation};
use crate::runtime::{DiskFile, OutputFile};
use crate::store::{Container, ContainerWriter, FileKind, Section};

#[derive(Serialize, Deserialize)]
struct ModelHeader {
    about: About,
    indices: Section,
    weights: Section,
    schema: Option<Section>,
}

impl Model {
    /// Writes the model. The file appears whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let output = OutputFile::create(path.as_ref())?;
        self.write(output.file(), output.name())?;
        output.commit()
    }

    /// Reads a model that this or an earlier release wrote.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let name = path.as_ref().display().to_string();
        let file = std::fs::File::open(path).cannot("read", &name)?;
        Ok(Self::read(DiskFile::new(file, name), &Budget::new(usize::MAX, 0))?.0)
    }

    pub(crate) fn write(&self, out: impl Write + Send, name: &str) -> Result<()> {
        let mut container = ContainerWriter::new(FileKind::Model, out, name)?;
        let (indices, weights) = (container.section(&self.indices)?, container.section(&self.weights)?);
        let schema = container.schema(self.schema.as_deref())?;
        container.finish(&ModelHeader { about: self.about.clone(), indices, weights, schema }).map(drop)
    }

    /// The model, and the part of the budget that it takes.
    pub(crate) fn read(file: DiskFile, budget: &Budget) -> Result<(Self, Reservation)> {
        let (container, header) = Container::open::<ModelHeader>(file, FileKind::Model)?;
        let count = container.items::<u32>(header.indices)?;
        let classes = if header.about.loss.classifies() { 2 } else { 0 };
        if count != container.items::<f64>(header.weights)?
            || header.about.classes.len() != classes
            || header.about.fourier.is_some_and(|map| map.validate().is_err())
        {
            return Err(container.damaged("its header contradicts itself"));
        }
        let mut reservation = budget.reserve(Self::cost(count), "the model's weights")?;
        let schema = container.schema(header.schema, &mut reservation)?;
        let mut model =
            Self { schema, about: header.about, indices: vec![0; count], weights: vec![0.0; count] };
        container.read_into(header.indices, &mut model.indices)?;
        container.read_into(header.weights, &mut model.weights)?;
        if !model.indices.is_sorted_by(|before, after| before < after) {
            return Err(container.damaged("its features are out of order"));
        }
        Ok((model, reservation))
    }
}
