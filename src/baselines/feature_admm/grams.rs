//! Solves a narrow block exactly, from the products of its columns, which are formed once and wait on disk.
//!
//! Coordinate descent leaves an error along correlated columns that the objective hardly feels, but the bound does.

use super::columns::{Entry, columns_of};
use crate::error::Result;
use crate::gram::{Factor, Gram};
use crate::memory::Reservation;
use crate::problem::Term;
use crate::run::Task;
use crate::solve::hessian::Quadratic;
use crate::store::Column;

const PURPOSE: &str = "the products of the columns";
/// With more, factoring a block costs more than many sweeps.
const MOST_COLUMNS: usize = 1000;
/// As a share of the diagonal, for collinear columns. It is a proximal term, so it changes no optimum.
const DAMPING: f64 = 1e-13;

pub(super) struct Grams<'a> {
    task: &'a Task<'a>,
    most_columns: usize,
    /// For each block, its products if it is narrow enough.
    saved: Vec<Option<u64>>,
    file: Option<Column>,
    products: Gram,
    factor: Factor,
    _vectors: Reservation,
}

impl<'a> Grams<'a> {
    /// Takes up to a quarter of the `spare` memory.
    pub fn new(task: &'a Task<'a>, spare: usize) -> Result<Self> {
        let most = if task.settings.sweeps.is_some() {
            0
        } else {
            task.cells().min(MOST_COLUMNS).min((spare / 80).isqrt())
        };
        let products = Gram::to_fill(most, task.budget())?;
        Ok(Self {
            task,
            most_columns: most,
            saved: Vec::new(),
            file: None,
            factor: Factor::new(&products.form, most, &task.store.workspace)?,
            products,
            _vectors: task.budget().reserve(200 * most, PURPOSE)?,
        })
    }

    /// For the next of so many `blocks`. `room` has a 0 for each row, and is left so.
    pub fn add_block(&mut self, entries: &[Entry], blocks: usize, room: &mut [f64]) -> Result<()> {
        let (size, start) =
            (columns_of(entries).count(), (self.saved.len() * self.most_columns.pow(2)) as u64);
        self.saved.push((1..=self.most_columns).contains(&size).then_some(start));
        if size == 0 || size > self.most_columns {
            return Ok(());
        }
        let columns: Vec<_> = columns_of(entries).map(|own| own.1).collect();
        for (place, column) in columns.iter().enumerate() {
            self.task.store.workspace.check_interrupt()?;
            column.iter().for_each(|entry| room[entry.row as usize] = entry.value);
            for (other, entries) in columns[..=place].iter().enumerate() {
                let product = entries.iter().map(|entry| entry.value * room[entry.row as usize]).sum();
                (self.products.cells[place * size + other], self.products.cells[other * size + place]) =
                    (product, product);
            }
            column.iter().for_each(|entry| room[entry.row as usize] = 0.0);
        }
        if self.file.is_none() {
            self.file = Some(Column::on_disk(
                (blocks * self.most_columns.pow(2)) as u64,
                1,
                &self.task.store.workspace,
            )?);
        }
        self.file.iter().try_for_each(|file| file.write(start, &self.products.cells[..size * size]))
    }

    /// Moves the block's weights to their minimum, given each row's slope. False if the block is too wide.
    pub fn solve(
        &mut self,
        block: usize,
        entries: &[Entry],
        slope_of: impl Fn(u32) -> f64,
        rho: f64,
        model: &mut [f64],
    ) -> Result<bool> {
        let Some((first, file)) = self.saved[block].zip(self.file.as_ref()) else { return Ok(false) };
        let (mut gradient, mut start, mut terms) = (Vec::new(), Vec::new(), Vec::new());
        for (feature, column) in columns_of(entries) {
            let term =
                if feature < self.task.features() { self.task.objective.term(feature) } else { Term::FREE };
            gradient.push(column.iter().map(|entry| entry.value * slope_of(entry.row)).sum::<f64>() / rho);
            start.push(model[feature]);
            terms.push(Term { l1: term.l1 / rho, l2: term.l2 / rho, ..term });
        }
        let (size, mut moves) = (start.len(), vec![0.0; start.len()]);
        self.products.reshape(size)?;
        file.read(first, &mut self.products.cells)?;
        let (hessian, workspace) = (&self.products, &self.task.store.workspace);
        let damping: Vec<f64> = (0..size).map(|own| (DAMPING * hessian.diagonal(own)).max(1e-200)).collect();
        Quadratic {
            hessian,
            gradient: &gradient,
            damping: &damping,
            start: &start,
            term: &|variable| terms[variable],
            workspace,
        }
        .minimise(&mut moves, Some(&mut self.factor))?;
        let is_finite = moves.iter().all(|step| step.is_finite());
        columns_of(entries)
            .zip(moves)
            .filter(|_| is_finite)
            .for_each(|((feature, _), step)| model[feature] += step);
        Ok(is_finite)
    }
}
