//! Genotypes at two bits a call, lowest bits first, in PLINK's codes: two copies of the first allele, missing, one, none.

use super::Value;

/// Calls in a word.
pub(crate) const WORD_CALLS: usize = 16;
pub(crate) const MISSING_CALL: u32 = 1;
/// The lower bit of every call.
const LOW: u32 = 0x5555_5555;

/// By their code; 0 for a missing call.
pub(crate) const ALLELE_COUNTS: [f64; 4] = [2.0, 0.0, 1.0, 0.0];

/// `words` is sixteen rows of equal length. Afterwards, word `w` of row `k` holds call `16 w + k` of each of them.
#[inline(always)]
pub(crate) fn transpose_calls(words: &mut [u32]) {
    let len = words.len() / WORD_CALLS;
    for (rows, mask) in [(8, 0x0000_ffff), (4, 0x00ff_00ff), (2, 0x0f0f_0f0f), (1, 0x3333_3333)] {
        for both in words.chunks_exact_mut(2 * rows * len) {
            let (upper, lower) = both.split_at_mut(rows * len);
            for (upper, lower) in upper.iter_mut().zip(lower) {
                let swapped = (*upper >> (2 * rows) ^ *lower) & mask;
                (*upper, *lower) = (*upper ^ swapped << (2 * rows), *lower ^ swapped);
            }
        }
    }
}

/// How many calls have each code, among those whose lower bit is set in `wanted`.
#[inline(always)]
pub(crate) fn count_calls(words: &[u32], wanted: &[u32]) -> [u32; 4] {
    let mut counts = [0; 4];
    for (&word, &wanted) in words.iter().zip(wanted) {
        let (low, high) = (word & LOW, word >> 1 & LOW);
        for (count, has_code) in counts.iter_mut().zip([!low & !high, low & !high, !low & high, low & high]) {
            *count += (has_code & wanted).count_ones();
        }
    }
    counts
}

/// Fills `values` from the calls in `bytes`. A missing one is its variant's mean.
#[inline(always)]
pub(crate) fn expand_calls<V: Value>(bytes: &[u8], means: &[V], values: &mut [V]) {
    let value = |word: u32, place: usize, mean: V| {
        let code = word >> (2 * place) & 3;
        if code == MISSING_CALL { mean } else { V::from_count(2 - (code as i32 + 1) / 2) }
    };
    let (groups, rest) = values.as_chunks_mut::<WORD_CALLS>();
    let mut words = bytes.as_chunks::<4>().0.iter().map(|&word| u32::from_le_bytes(word));
    for ((values, means), word) in groups.iter_mut().zip(means.as_chunks::<WORD_CALLS>().0).zip(&mut words) {
        *values = std::array::from_fn(|place| value(word, place, means[place]));
    }
    let (last, means) = (words.next().unwrap_or(0), &means[means.len() - rest.len()..]);
    rest.iter_mut().enumerate().for_each(|(place, own)| *own = value(last, place, means[place]));
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::matrix::scramble;

    #[test]
    fn transposing_counting_and_expanding_agree_with_single_calls() {
        let call =
            |words: &[u32], row: usize, place: usize| words[3 * row + place / 16] >> (2 * (place % 16)) & 3;
        let words: Vec<u32> = (1..=48).map(|seed| scramble(seed) as u32).collect();
        let (mut turned, mut values) = (words.clone(), [0.0f32; 41]);
        transpose_calls(&mut turned);
        for (row, place) in (0..16).flat_map(|row| (0..48).map(move |place| (row, place))) {
            assert_eq!(call(&words, row, place), call(&turned, place % 16, place / 16 * 16 + row));
        }
        expand_calls(bytemuck::cast_slice(&words[..3]), &[0.5; 41], &mut values);
        assert!((0..41).all(|place| values[place] == [2.0, 0.5, 1.0, 0.0][call(&words, 0, place) as usize]));
        let counts =
            [0, 1, 2, 3].map(|code| (0..17).filter(|&place| call(&words, 0, place) == code).count() as u32);
        assert_eq!(count_calls(&words[..3], &[LOW, 1, 0]), counts);
    }
}
