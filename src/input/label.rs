//! Labels. A row carries one `f64`: the number itself, or for text a NaN that holds a hash of it.
//! So threads need no shared dictionary, and any two files give a label the same code.

use serde::{Deserialize, Serialize};

use super::quoted;

/// The most distinct labels that are listed. More numbers are fine for regression; more texts are refused.
pub(crate) const MAX_CLASSES: usize = 2000;
const MAX_LABEL_BYTES: usize = 200;

const QUIET_NAN: u64 = 0x7ff8 << 48;

/// The code of a row that has no label.
pub(crate) const MISSING_LABEL: f64 = f64::from_bits(QUIET_NAN);

/// The code of a label as it is spelled, or what is wrong with it.
#[inline]
pub(crate) fn label_code(spelling: &[u8]) -> Result<f64, String> {
    if spelling.len() > MAX_LABEL_BYTES {
        return Err(format!("the label {} is longer than {MAX_LABEL_BYTES} bytes", quoted(spelling)));
    }
    match fast_float2::parse::<f64, _>(spelling) {
        // Adding zero makes -0 and 0 one label.
        Ok(number) if number.abs() <= super::row::LARGEST_F64 => Ok(number + 0.0),
        Ok(number) if number.is_finite() => {
            Err(format!("the label {} is too large to square", quoted(spelling)))
        }
        Ok(_) => Err(format!("the label {} is not a finite number", quoted(spelling))),
        Err(_) if str::from_utf8(spelling).is_ok_and(|text| !text.contains(char::is_control)) => {
            let fnv = |hash: u64, &byte: &u8| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3);
            let hash = spelling.iter().fold(0xcbf2_9ce4_8422_2325, fnv);
            Ok(f64::from_bits(QUIET_NAN | 1 << 50 | (hash ^ hash >> 50) & ((1 << 50) - 1)))
        }
        Err(_) => {
            Err(format!("the label {} is neither a number nor UTF-8 text; see --encoding", quoted(spelling)))
        }
    }
}

/// One distinct label.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Class {
    /// The bits of its code.
    pub code: u64,
    /// As first spelled in the data.
    pub spelling: String,
    pub rows: u64,
    /// The line that it first stands on, counting through all the input files.
    pub first_line: u64,
}

impl Class {
    pub fn is_text(&self) -> bool {
        f64::from_bits(self.code).is_nan()
    }
}

/// What the labels of a data set are like.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Labels {
    /// In numeric order if all are numbers, else in text order. Empty beyond [`MAX_CLASSES`].
    pub classes: Vec<Class>,
    /// Whether some number has a fraction.
    pub fractional: bool,
}

/// Collects [`Labels`]. Tallies of different rows can be merged in any order.
#[derive(Debug, Default)]
pub(crate) struct LabelTally {
    /// Sorted by code. Once `overflowed`, only the first text is kept, for the error.
    classes: Vec<Class>,
    overflowed: bool,
    fractional: bool,
    collision: Option<(String, String)>,
}

impl LabelTally {
    /// An upper bound on a tally's memory.
    pub const COST: usize = MAX_CLASSES * (size_of::<Class>() + MAX_LABEL_BYTES);

    /// Counts `rows` rows with one label, of which the first is on `line`.
    #[inline]
    pub fn add(&mut self, code: f64, spelling: &[u8], rows: u64, line: u64) {
        self.fractional |= code.fract().abs() > 0.0;
        if self.overflowed && !(code.is_nan() && self.classes.is_empty()) {
            return;
        }
        let spelled = || String::from_utf8_lossy(spelling).into_owned();
        match self.classes.binary_search_by_key(&code.to_bits(), |class| class.code) {
            Ok(place) => {
                let class = &mut self.classes[place];
                class.rows += rows;
                if code.is_nan() && class.spelling.as_bytes() != spelling {
                    self.collision = Some((class.spelling.clone(), spelled()));
                } else if line < class.first_line {
                    (class.first_line, class.spelling) = (line, spelled());
                }
            }
            Err(place) => {
                self.classes.insert(
                    place,
                    Class { code: code.to_bits(), spelling: spelled(), rows, first_line: line },
                );
                if self.classes.len() > MAX_CLASSES {
                    self.overflow();
                }
            }
        }
    }

    fn overflow(&mut self) {
        self.overflowed = true;
        let texts = self.classes.drain(..).filter(Class::is_text);
        self.classes = texts.min_by_key(|class| class.first_line).into_iter().collect();
    }

    /// Adds the labels of other rows, whose lines come after `lines_before`.
    pub fn add_labels(&mut self, labels: &Labels, lines_before: u64) {
        for class in &labels.classes {
            self.add(
                f64::from_bits(class.code),
                class.spelling.as_bytes(),
                class.rows,
                lines_before + class.first_line,
            );
        }
        self.fractional |= labels.fractional;
        if labels.classes.is_empty() {
            self.overflow();
        }
    }

    pub fn merge(&mut self, other: Self) {
        self.collision = self.collision.take().or(other.collision);
        if other.overflowed || !other.classes.is_empty() {
            self.add_labels(&Labels { classes: other.classes, fractional: other.fractional }, 0);
        }
        if other.overflowed {
            self.overflow();
        }
    }

    /// Why these labels cannot be used, and the line that shows it. More rows cannot mend that.
    pub fn fault(&self) -> Option<(u64, String)> {
        if let Some((one, other)) = &self.collision {
            let line =
                self.classes.iter().find(|class| class.spelling == *one).map_or(1, |class| class.first_line);
            return Some((line, format!("the labels '{one}' and '{other}' have the same hash; rename one")));
        }
        let text = self.classes.first().filter(|_| self.overflowed)?;
        let cause = format!(
            "the label {} is not a number, and there are more than {MAX_CLASSES} distinct labels, too many for classes",
            quoted(text.spelling.as_bytes())
        );
        Some((text.first_line, cause))
    }

    pub fn finish(mut self) -> Labels {
        if self.classes.iter().any(Class::is_text) {
            self.classes.sort_by(|a, b| a.spelling.cmp(&b.spelling));
        } else {
            self.classes.sort_by(|a, b| f64::from_bits(a.code).total_cmp(&f64::from_bits(b.code)));
        }
        Labels { classes: self.classes, fractional: self.fractional }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tally(spellings: &[String]) -> LabelTally {
        let mut halves = [LabelTally::default(), LabelTally::default()];
        for (line, spelling) in spellings.iter().enumerate() {
            halves[line % 2].add(
                label_code(spelling.as_bytes()).unwrap(),
                spelling.as_bytes(),
                1,
                line as u64 + 1,
            );
        }
        let [first, mut second] = halves;
        second.merge(first);
        second
    }

    fn order(text: &str) -> Vec<String> {
        let spellings: Vec<String> = text.split(' ').map(Into::into).collect();
        tally(&spellings).finish().classes.into_iter().map(|class| class.spelling).collect()
    }

    #[test]
    fn numbers_sort_by_value_and_keep_their_first_spelling() {
        assert_eq!(order("+1 1.0 10 -0 0 9"), ["-0", "+1", "9", "10"]);
        assert_eq!(order("spam 10 9 ham"), ["10", "9", "ham", "spam"]);
    }

    #[test]
    fn many_labels_are_fine_only_if_all_are_numbers() {
        let mut spellings: Vec<String> = (0..3 * MAX_CLASSES).map(|label| label.to_string()).collect();
        assert_eq!(tally(&spellings).fault(), None);
        assert_eq!(tally(&spellings).finish(), Labels::default());
        spellings[5000] = "oops".into();
        assert_eq!(tally(&spellings).fault().unwrap().0, 5001);
    }
}
