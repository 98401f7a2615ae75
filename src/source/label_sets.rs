//! A row's set of labels as a few numbers: one bit for each class of the data, in their order.

use super::Class;
use super::label::WORD_BITS;

/// Finds the place of a label among the classes.
#[derive(Clone, Debug)]
pub(crate) struct ClassIndex(Vec<(u64, usize)>);

impl ClassIndex {
    pub fn new(classes: &[Class]) -> Self {
        let mut places: Vec<_> = classes.iter().map(|class| class.code).zip(0..).collect();
        places.sort_unstable();
        Self(places)
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub fn place(&self, code: f64) -> Option<usize> {
        self.0.binary_search_by_key(&code.to_bits(), |entry| entry.0).ok().map(|found| self.0[found].1)
    }
}

pub(crate) struct LabelSets(ClassIndex);

impl LabelSets {
    pub fn new(classes: &[Class]) -> Self {
        Self(ClassIndex::new(classes))
    }

    pub fn pack<'a>(&self, codes: &[f64], words: &'a mut Vec<f64>) -> &'a [f64] {
        words.clear();
        words.resize(self.0.len().div_ceil(WORD_BITS), 0.0);
        for class in codes.iter().filter_map(|&code| self.0.place(code)) {
            words[class / WORD_BITS] += (1u64 << (class % WORD_BITS)) as f64;
        }
        words
    }

    #[inline(always)]
    pub fn holds(words: &[f64], class: usize) -> bool {
        words[class / WORD_BITS] as u64 >> (class % WORD_BITS) & 1 == 1
    }

    pub fn unpack<'a>(classes: &[Class], words: &[f64], codes: &'a mut Vec<f64>) -> &'a [f64] {
        let held = classes.iter().enumerate().filter(|&(place, _)| Self::holds(words, place));
        codes.clear();
        codes.extend(held.map(|(_, class)| f64::from_bits(class.code)));
        codes
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sets_survive_packing_across_words() {
        let class = |label: i32| Class {
            code: f64::from(label).to_bits(),
            spelling: String::new(),
            rows: 1,
            first_line: 1,
        };
        let classes: Vec<_> = (-50..50).map(class).collect();
        for set in [vec![], vec![-50.0, -3.0, -2.0, 49.0], (-50..50).map(f64::from).collect()] {
            let words = LabelSets::new(&classes).pack(&set, &mut Vec::new()).to_vec();
            assert_eq!((words.len(), LabelSets::unpack(&classes, &words, &mut Vec::new())), (3, &set[..]));
        }
    }
}
