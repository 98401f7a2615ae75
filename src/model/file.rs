//! The model file: a container whose two sections are the indices and the weights.

use std::io::Write;
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::scoring::NAME_GROWTH;
use super::{About, Groups, Model, ModelSize, liblinear};
use crate::error::Result;
use crate::memory::{Budget, Reservation};
use crate::problem::StandardErrors;
use crate::runtime::{DiskFile, OutputFile, Resources, Workspace};
use crate::source::{Input, Lines, Source};
use crate::store::{Container, ContainerWriter, FileKind, Section};

#[derive(Serialize, Deserialize)]
struct ModelHeader {
    about: About,
    indices: Section,
    weights: Section,
    schema: Option<Section>,
}

/// With the standard errors, the range of the indices and the groups. Since version 4 the errors are the last section.
type WholeHeader =
    (ModelHeader, Option<(StandardErrors, Vec<f64>)>, Option<(u32, u32)>, Groups, Option<Section>);

fn read_header(container: &Container) -> Result<WholeHeader> {
    match container.version {
        1 => Ok((container.header()?, None, None, Groups::default(), None)),
        2 | 3 => container
            .header()
            .map(|(header, errors, extent)| (header, errors, extent, Groups::default(), None)),
        _ => container.header(),
    }
}

/// For a model that the caller will hold.
fn unlimited() -> Result<Workspace> {
    let work_dir = Some(std::env::temp_dir()).filter(|folder| tempfile::tempfile_in(folder).is_ok());
    Workspace::new(&Resources { mem_limit: Some(usize::MAX / 4), work_dir, ..Resources::default() })
}

impl Model {
    /// Writes the model. The file appears whole or not at all.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<()> {
        let output = OutputFile::create(path.as_ref())?;
        self.write(output.file(), output.name())?;
        output.commit()
    }

    /// Reads a model that this or an earlier release wrote, or that LIBLINEAR did.
    pub fn load(path: impl AsRef<Path>) -> Result<Self> {
        let workspace = unlimited()?;
        Ok(Self::open(Source::open(path.as_ref(), &workspace)?, &workspace)?.0)
    }

    /// The bytes of its file.
    pub fn to_bytes(&self) -> Result<Vec<u8>> {
        let mut bytes = Vec::new();
        self.write(&mut bytes, "the model")?;
        Ok(bytes)
    }

    /// Like [`load`](Self::load), from the bytes of a file.
    pub fn from_bytes(bytes: &[u8]) -> Result<Self> {
        let workspace = unlimited()?;
        let parts = Input::reader("the model", std::io::Cursor::new(bytes.to_vec())).parts()?;
        Ok(Self::open(parts[0].open(&workspace)?, &workspace)?.0)
    }

    /// The model, and the part of the budget that it takes.
    pub(crate) fn open(source: Source, workspace: &Workspace) -> Result<(Self, Reservation)> {
        if Self::is_from_liblinear(&source) {
            liblinear::read(Lines::new(source, workspace)?, &workspace.budget)
        } else {
            Self::read(source.into_file(workspace)?, &workspace.budget)
        }
    }

    pub(crate) fn is_from_liblinear(source: &Source) -> bool {
        source.head() == b"solver_t"
    }

    pub(crate) fn write(&self, out: impl Write + Send, name: &str) -> Result<()> {
        let mut container = ContainerWriter::new(FileKind::Model, out, name)?;
        let (indices, weights) = (container.section(&self.indices)?, container.section(&self.weights)?);
        let schema = container.schema(self.schema.as_deref())?;
        let errors = self.errors.as_ref().map(|(_, errors)| container.section(errors)).transpose()?;
        let kind = self.errors.as_ref().map(|&(kind, _)| (kind, Vec::<f64>::new()));
        let header = ModelHeader { about: self.about.clone(), indices, weights, schema };
        container.finish(&(header, kind, self.extent, &self.groups, errors)).map(drop)
    }

    pub(super) fn read_size(file: DiskFile) -> Result<ModelSize> {
        let container = Container::open_envelope(file, FileKind::Model)?;
        let (header, .., errors) = read_header(&container)?;
        let errors = errors.map_or(Ok(0), |section| container.items::<u8>(section))?;
        let names = header.schema.map_or(Ok(0), |section| container.items::<u8>(section))?;
        Ok(ModelSize::new(
            &header.about,
            container.items::<u32>(header.indices)?,
            NAME_GROWTH * names + errors,
        ))
    }

    pub(crate) fn read(file: DiskFile, budget: &Budget) -> Result<(Self, Reservation)> {
        let container = Container::open_envelope(file, FileKind::Model)?;
        let (header, mut errors, extent, groups, of_errors) = read_header(&container)?;
        let mut reservation = budget.reserve(0, "the model's weights")?;
        if let Some(((_, errors), section)) = errors.as_mut().zip(of_errors) {
            reservation = budget.reserve(8 * container.items::<f64>(section)?, "the model's weights")?;
            errors.resize(reservation.bytes() / 8, 0.0);
            container.read_into(section, errors)?;
        }
        let count = container.items::<u32>(header.indices)?;
        let (cells, outputs) = (container.items::<f64>(header.weights)?, header.about.outputs as usize);
        let estimates = cells + usize::from(header.about.intercepts.is_some());
        let has_stray_errors = errors
            .as_ref()
            .is_some_and(|(_, errors)| outputs > 1 || !(estimates..=estimates + 1).contains(&errors.len()));
        if !header.about.is_consistent() || count * outputs != cells || has_stray_errors {
            return Err(container.damaged("its header contradicts itself"));
        }
        budget.require(Self::bytes_for(count, outputs), "the model's weights")?;
        reservation.grow(Self::bytes_for(count, outputs))?;
        let schema = container.schema(header.schema, &mut reservation)?;
        let mut model = Self {
            schema,
            errors,
            extent,
            groups,
            about: header.about,
            indices: vec![0; count],
            weights: vec![0.0; cells],
        };
        container.read_into(header.indices, &mut model.indices)?;
        container.read_into(header.weights, &mut model.weights)?;
        if !model.indices.is_sorted_by(|before, after| before < after) {
            return Err(container.damaged("its features are out of order"));
        }
        Ok((model, reservation))
    }
}
