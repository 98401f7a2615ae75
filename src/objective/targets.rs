//! Decides from the labels what is being predicted, and turns labels into targets.

use super::Loss;
use crate::error::{Error, Result};
use crate::input::{Class, Labels, quoted};
use crate::store::Store;

/// Up to this many whole numbers are taken for classes when no loss is given.
const MOST_ASSUMED_CLASSES: usize = 20;

#[derive(Clone, Copy, Debug)]
pub(crate) enum Targets {
    /// The label is the target.
    Numbers,
    /// +1 for the label whose code has these bits, and -1 for the other.
    Binary { positive: u64 },
}

impl Targets {
    #[inline(always)]
    pub fn of(self, label: f64) -> f64 {
        match self {
            Self::Numbers => label,
            Self::Binary { positive } if label.to_bits() == positive => 1.0,
            Self::Binary { .. } => -1.0,
        }
    }

    /// Checks that the labels suit the loss.
    pub fn new(loss: Loss, store: &Store) -> Result<Self> {
        let (name, classes) = (store.name(), &store.header.labels.classes);
        let place = |class: &Class| store.header.origins.locate(class.first_line);
        let spelled = |class: &Class| quoted(class.spelling.as_bytes());
        if !loss.classifies() {
            let Some(text) =
                classes.iter().filter(|class| class.is_text()).min_by_key(|class| class.first_line)
            else {
                return Ok(Self::Numbers);
            };
            let cause =
                format!("the label {} is not a number, which the {} loss needs", spelled(text), loss.name());
            return Err(Error::input(format!("{}: {cause}", place(text))));
        }
        let needs = format!("the {} loss needs two distinct labels", loss.name());
        Err(Error::input(match &classes[..] {
            [_, positive] => return Ok(Self::Binary { positive: positive.code }),
            [] => format!(
                "{name} has thousands of distinct labels, and {needs}; for regression use --loss squared"
            ),
            [only] => format!("{name}: every row has the label {}, and {needs}", spelled(only)),
            [first, ..] => {
                let rarest = classes
                    .iter()
                    .fold(first, |rarest, class| if class.rows < rarest.rows { class } else { rarest });
                format!(
                    "{name} has {} distinct labels, and {needs}; the rarest is {} ({})",
                    classes.len(),
                    spelled(rarest),
                    place(rarest)
                )
            }
        }))
    }
}

/// The loss for a user who named none, and the reason.
pub(super) fn choose_loss(name: &str, labels: &Labels) -> Result<(Loss, &'static str)> {
    let count = labels.classes.len();
    if count == 2 || labels.classes.iter().any(Class::is_text) {
        Ok((Loss::SquaredHinge, "the labels are classes"))
    } else if labels.fractional {
        Ok((Loss::Squared, "the labels are numbers with fractions"))
    } else if (1..=MOST_ASSUMED_CLASSES).contains(&count) {
        Ok((Loss::SquaredHinge, "the labels are a few whole numbers"))
    } else {
        Err(Error::usage(format!(
            "the labels of {name} are more than {MOST_ASSUMED_CLASSES} whole numbers, which could be classes or \
             amounts; give --loss, such as --loss squared for regression"
        )))
    }
}
