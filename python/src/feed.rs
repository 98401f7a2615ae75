//! Makes an input of the chunks that Python hands over.

use std::io::{self, Cursor, Read};
use std::sync::mpsc::{Receiver, Sender};

use bmtrain::{Input, RowBatch};
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedBytes;

use crate::job::Event;

/// The fields of `blockmin._rows.Rows`.
#[derive(FromPyObject)]
pub struct Rows {
    ends: PyBackedBytes,
    indices: Option<PyBackedBytes>,
    values: PyBackedBytes,
    labels: PyBackedBytes,
    spellings: Option<Vec<String>>,
    weights: PyBackedBytes,
    folds: PyBackedBytes,
    queries: PyBackedBytes,
    /// With these, the labels are events.
    times: PyBackedBytes,
}

#[derive(FromPyObject)]
#[allow(clippy::large_enum_variant, reason = "only one is held at a time")]
pub enum Chunk {
    Arrow(PyBackedBytes),
    Rows(Rows),
}

fn floats(bytes: &[u8]) -> impl Iterator<Item = f64> {
    bytes.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes))
}

fn counts(bytes: &[u8]) -> impl Iterator<Item = u32> {
    bytes.as_chunks().0.iter().map(|&bytes| u32::from_le_bytes(bytes))
}

impl Rows {
    fn into_batch(self) -> RowBatch {
        let (mut batch, mut start) = (RowBatch::default(), 0);
        let labels_a_row = self.labels.len() / (2 * self.ends.len()).max(1);
        let (mut labels, mut weights, mut folds) =
            (floats(&self.labels), floats(&self.weights), counts(&self.folds));
        let (mut queries, mut times) = (counts(&self.queries), floats(&self.times));
        for end in counts(&self.ends).map(|end| end as usize) {
            let values = floats(&self.values[8 * start..8 * end]);
            let mut row = match &self.indices {
                Some(indices) => batch.push(counts(&indices[4 * start..4 * end]).zip(values)),
                None => batch.push((0..).zip(values)),
            };
            for label in labels.by_ref().take(labels_a_row) {
                row = match (&self.spellings, times.next()) {
                    (_, Some(time)) => row.survival(time, label != 0.0, 0),
                    (Some(spellings), _) => row.text_label(&spellings[label as usize]),
                    _ => row.label(label),
                };
            }
            if let Some(query) = queries.next() {
                row = row.query(query);
            }
            if let Some(weight) = weights.next() {
                row = row.weight(weight);
            }
            if let Some(fold) = folds.next() {
                row.fold(fold);
            }
            start = end;
        }
        batch
    }
}

/// The job's end of the line. `None` marks the end of the data, so that a line that breaks is not taken for it.
pub struct Feed {
    pub chunks: Receiver<Option<Chunk>>,
    pub requests: Sender<Event>,
}

impl Iterator for Feed {
    type Item = io::Result<Chunk>;

    fn next(&mut self) -> Option<Self::Item> {
        let _ = self.requests.send(Event::Hungry);
        self.chunks.recv().map_err(|_| io::Error::other("the data stopped coming")).transpose()
    }
}

impl Feed {
    pub fn into_rows(self, name: &str) -> Input {
        Input::batches(
            name,
            self.map(|chunk| match chunk? {
                Chunk::Rows(rows) => Ok(rows.into_batch()),
                Chunk::Arrow(_) => Err(io::Error::other("expected rows, found bytes")),
            }),
        )
    }

    pub fn into_table(self, name: &str) -> Input {
        Input::reader(name, Joined { rest: self.fuse(), current: None })
    }
}

struct Joined {
    rest: std::iter::Fuse<Feed>,
    current: Option<Cursor<PyBackedBytes>>,
}

impl Read for Joined {
    fn read(&mut self, into: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.current.as_mut().map_or(Ok(0), |current| current.read(into))?;
            if count > 0 || into.is_empty() {
                return Ok(count);
            }
            self.current = None;
            match self.rest.next().transpose()? {
                Some(Chunk::Arrow(bytes)) => self.current = Some(Cursor::new(bytes)),
                Some(Chunk::Rows(_)) => return Err(io::Error::other("expected bytes, found rows")),
                None => return Ok(0),
            }
        }
    }
}
