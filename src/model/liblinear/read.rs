//! Reads a model that `liblinear-train` wrote. Its labels keep their order, so ties fall as they do there.

use super::SOLVER_TYPES;
use crate::error::Result;
use crate::matrix::is_used;
use crate::memory::{Budget, Buffer, Reservation};
use crate::model::{About, Model, ModelSize};
use crate::problem::{Loss, OutputKind};
use crate::source::{Class, ClassIndex, Lines, label_code, quoted, words};

const PURPOSE: &str = "the model's weights";

#[derive(Default)]
struct Header {
    loss: Option<Loss>,
    classes: Option<usize>,
    labels: Vec<Class>,
    features: Option<u32>,
    bias: Option<f64>,
}

fn number<T: std::str::FromStr>(word: &[u8]) -> Result<T, String> {
    str::from_utf8(word)
        .ok()
        .and_then(|word| word.parse().ok())
        .ok_or_else(|| format!("expected a number, found {}", quoted(word)))
}

fn finite(word: &[u8]) -> Result<f64, String> {
    Some(number::<f64>(word)?)
        .filter(|number| number.is_finite())
        .ok_or_else(|| format!("{} is not a finite number", quoted(word)))
}

impl Header {
    /// Returns true at the line that ends the header.
    fn read_line(&mut self, line: &[u8]) -> Result<bool, String> {
        let mut words = words(line);
        let (key, value) = (words.next().unwrap_or_default(), words.next().unwrap_or_default());
        match key {
            b"solver_type" => {
                let known = SOLVER_TYPES.iter().find(|known| known.0.as_bytes() == value);
                self.loss = Some(
                    known
                        .ok_or_else(|| format!("bmtrain does not read the solver type {}", quoted(value)))?
                        .1,
                );
            }
            b"nr_class" => self.classes = Some(number(value)?),
            b"nr_feature" => self.features = Some(number(value)?),
            b"bias" => self.bias = Some(finite(value)?),
            b"label" => {
                for label in [value].into_iter().chain(words).take(1 << 16) {
                    let spelling = number::<i32>(label)?.to_string();
                    self.labels.push(Class {
                        code: label_code(label)?.to_bits(),
                        spelling,
                        rows: 0,
                        first_line: 0,
                    });
                }
            }
            b"w" => return Ok(true),
            _ => return Err(format!("{} is no part of a LIBLINEAR model's header", quoted(key))),
        }
        Ok(false)
    }

    /// The model without its weights, the numbers on each line of them, the features and the bias.
    fn finish(self) -> Result<(About, usize, u32, f64), String> {
        let Self {
            loss: Some(mut loss),
            classes: Some(count),
            labels: mut classes,
            features: Some(features),
            bias: Some(bias),
        } = self
        else {
            return Err("the header lacks solver_type, nr_class, nr_feature or bias".into());
        };
        let index = ClassIndex::new(&classes);
        let distinct = classes
            .iter()
            .enumerate()
            .all(|(place, class)| index.place(f64::from_bits(class.code)) == Some(place));
        if count < 2 || !distinct || classes.len() != if loss.classifies() { count } else { 0 } {
            return Err(format!(
                "expected two or more classes, and a distinct label for each; nr_class is {count}"
            ));
        }
        let width = if loss.classifies() && (count > 2 || loss == Loss::CrammerSinger) { count } else { 1 };
        let (kind, outputs) = match classes.len() {
            0 => (OutputKind::Amounts, 1),
            2 => {
                classes.reverse();
                loss = if loss == Loss::CrammerSinger { Loss::Hinge } else { loss };
                (OutputKind::Binary, 1)
            }
            _ => (OutputKind::Classes, count as u32),
        };
        Ok((
            About {
                loss,
                kind,
                outputs,
                classes,
                intercepts: None,
                fourier: None,
                training: None,
                code: Default::default(),
                sample_code: Default::default(),
            },
            width,
            features,
            bias,
        ))
    }
}

fn read_header(lines: &mut Lines) -> Result<(About, usize, u32, f64)> {
    let mut header = Header::default();
    while !lines
        .parse_next(|line| header.read_line(line))?
        .ok_or_else(|| lines.fault("the model ends in its header"))?
    {}
    header.finish().map_err(|cause| lines.fault(cause))
}

pub(in crate::model) fn read_size(mut lines: Lines) -> Result<ModelSize> {
    let (about, _, features, _) = read_header(&mut lines)?;
    // The weights are held twice while they are read.
    Ok(ModelSize::new(&about, 2 * features as usize, 0))
}

pub(in crate::model) fn read(mut lines: Lines, budget: &Budget) -> Result<(Model, Reservation)> {
    let (mut about, width, features, bias) = read_header(&mut lines)?;
    let (mut indices, mut weights) =
        (Buffer::with_capacity(budget, 0, PURPOSE)?, Buffer::with_capacity(budget, 0, PURPOSE)?);
    for index in 1..=u64::from(features) + u64::from(bias >= 0.0) {
        let row = lines
            .parse_next(|line| words(line).take(width + 1).map(finite).collect::<Result<Vec<_>, _>>())?;
        let row =
            row.ok_or_else(|| lines.fault(format!("the model is cut short: nr_feature is {features}")))?;
        if row.len() != width {
            return Err(lines.fault(format!("expected {width} weight(s) on the line")));
        }
        let row = &row[..about.outputs as usize];
        if index > u64::from(features) {
            about.intercepts = Some(row.iter().map(|weight| weight * bias).collect());
        } else if is_used(row) {
            indices.push(index as u32)?;
            weights.extend_from_slice(row)?;
        }
    }
    if lines.next()?.is_some() {
        return Err(
            lines.fault(format!("there are more lines of weights than nr_feature, {features}, calls for"))
        );
    }
    let held = budget.reserve(Model::bytes_for(indices.len(), about.outputs as usize), PURPOSE)?;
    Ok((
        Model {
            about,
            indices: indices.to_vec(),
            weights: weights.to_vec(),
            schema: None,
            errors: None,
            groups: Default::default(),
            extent: Some((1, features)),
        },
        held,
    ))
}
