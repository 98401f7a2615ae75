//! A Cholesky factor that gains and loses one variable at a time, each in quadratic time.

use crate::matrix::Row;

/// The upper triangle `R` of `R' R`, by rows, in the top left corner of a square.
pub(crate) struct Cholesky<'a> {
    cells: &'a mut [f64],
    stride: usize,
    len: usize,
}

impl<'a> Cholesky<'a> {
    /// An empty factor in `cells`, which has room for `stride` variables.
    pub fn new(cells: &'a mut [f64], stride: usize) -> Self {
        Self { cells, stride, len: 0 }
    }

    /// Row `index`, from the diagonal on.
    #[inline(always)]
    fn row(&self, index: usize) -> &[f64] {
        &self.cells[index * self.stride..][index..self.len]
    }

    /// Adds a variable, given its entries against the others, which are overwritten, and its own.
    /// Where rounding would take the squared pivot below `floor`, that is used instead.
    #[inline(always)]
    pub fn append(&mut self, others: &mut [f64], own: f64, floor: f64) {
        self.solve_transposed(others);
        for (index, &entry) in others.iter().enumerate() {
            self.cells[index * self.stride + self.len] = entry;
        }
        self.cells[self.len * self.stride + self.len] =
            (own - Row::Dense(&*others).dot(others)).max(floor).sqrt();
        self.len += 1;
    }

    /// Drops a variable's column, and rotates the rows below it back to a triangle.
    #[inline(always)]
    pub fn remove(&mut self, variable: usize) {
        for (index, row) in self.cells.chunks_mut(self.stride).take(self.len).enumerate() {
            let from = index.max(variable + 1);
            row.copy_within(from..self.len, from - 1);
        }
        self.len -= 1;
        for index in variable..self.len {
            let (upper, lower) = self.cells[index * self.stride..].split_at_mut(self.stride);
            let (upper, lower) = (&mut upper[index..self.len], &mut lower[index..self.len]);
            let length = upper[0].hypot(lower[0]);
            let (cosine, sine) = (upper[0] / length, lower[0] / length);
            for (upper, lower) in upper.iter_mut().zip(lower) {
                (*upper, *lower) = (cosine * *upper + sine * *lower, cosine * *lower - sine * *upper);
            }
        }
    }

    /// Replaces `vector` by the solution of `R' R x = vector`.
    #[inline(always)]
    pub fn solve(&self, vector: &mut [f64]) {
        self.solve_transposed(vector);
        for index in (0..self.len).rev() {
            let row = self.row(index);
            vector[index] = (vector[index] - Row::Dense(&row[1..]).dot(&vector[index + 1..])) / row[0];
        }
    }

    #[inline(always)]
    fn solve_transposed(&self, vector: &mut [f64]) {
        for index in 0..self.len {
            let row = self.row(index);
            vector[index] /= row[0];
            Row::Dense(&row[1..]).add_to(-vector[index], &mut vector[index + 1..]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn solves_the_system_of_whichever_variables_are_left() {
        let entry = |a: usize, b: usize| 1.0 / (1 + a + b) as f64 + f64::from(a == b);
        let (mut cells, mut variables) = (vec![f64::NAN; 30 * 30], Vec::new());
        let mut factor = Cholesky::new(&mut cells, 30);
        for variable in 0..40 {
            let mut others: Vec<f64> = variables.iter().map(|&other| entry(other, variable)).collect();
            factor.append(&mut others, entry(variable, variable), 0.0);
            variables.push(variable);
            if variable % 3 == 2 {
                let place = variable * 7 % variables.len();
                factor.remove(place);
                variables.remove(place);
            }
            let mut vector: Vec<f64> =
                variables.iter().map(|&a| variables.iter().map(|&b| entry(a, b) * b as f64).sum()).collect();
            factor.solve(&mut vector);
            assert!(
                vector
                    .iter()
                    .zip(&variables)
                    .all(|(found, &expected)| (found - expected as f64).abs() < 1e-10)
            );
        }
    }
}
