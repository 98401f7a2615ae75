//! Seeded data of any size and shape.

use std::io::{BufWriter, Write};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

#[derive(Clone, Copy)]
pub struct Synthetic {
    pub rows: usize,
    pub features: u32,
    pub entries: u32,
    /// Feature `j` gets the index `j * stride`.
    pub stride: u32,
    /// Each of the two labels is split into this many.
    pub kinds: usize,
}

impl Synthetic {
    pub fn new(rows: usize, features: u32, entries: u32) -> Self {
        Self { rows, features, entries, stride: 1, kinds: 1 }
    }

    /// One entry from each of `entries` equal ranges of features, the first of a range far more
    /// often than the rest. All the rows of one label come first, as in a sorted file.
    pub fn write(self, out: impl Write) -> std::io::Result<()> {
        let (mut out, mut random) = (BufWriter::with_capacity(1 << 16, out), Pcg64Mcg::seed_from_u64(7));
        let width = self.features / self.entries;
        for row in 0..self.rows {
            let positive = row < self.rows / 2;
            write!(out, "{}{}", if positive { '+' } else { '-' }, 1 + row % self.kinds)?;
            for range in 0..self.entries {
                let place = if random.random_bool(0.2) { 0 } else { random.random_range(0..width) };
                let lean = if place == 0 && range < 8 && positive == (range % 2 == 0) { 300_000 } else { 0 };
                write!(
                    out,
                    " {}:0.{}",
                    (range * width + place) * self.stride,
                    random.random_range(100_000..700_000) + lean
                )?;
            }
            out.write_all(b"\n")?;
        }
        out.flush()
    }

    pub fn text(self) -> String {
        let mut bytes = Vec::new();
        self.write(&mut bytes).unwrap();
        String::from_utf8(bytes).unwrap()
    }
}
