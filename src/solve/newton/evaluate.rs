//! Newton's pass over the data: the objective, its gradient, and what changed in its Hessian.

use super::smoothing::Smoothing;
use crate::error::Result;
use crate::matrix::{Row, vectorized, with_values};
use crate::memory::Buffer;
use crate::run::Task;
use crate::runtime::on_own_thread;
use crate::solve::cost::panels_are_faster;
use crate::solve::hessian::HessianSum;
use crate::store::{BlockStream, Column, Duals, Segment};

/// A row's share of the Hessian is redone only when its curvature has changed by this share.
/// So the squared loss builds one Hessian in all, and near the optimum any loss redoes few rows.
const CURVATURE_TOLERANCE: f64 = 0.15;

/// Sums over all rows.
#[derive(Clone, Copy, Default)]
pub(super) struct Totals {
    pub smoothed: f64,
    pub exact: f64,
    pub strain: f64,
}

pub(super) struct Evaluator<'a> {
    task: &'a Task<'a>,
    stream: BlockStream<'a>,
    /// Between passes the first holds the totals, and the second's Hessian is spare room.
    lanes: Vec<Lane>,
    /// The lanes that take part in a pass.
    width: usize,
    /// The curvature with which each row stands in the Hessian.
    curvatures: Column,
}

struct Lane {
    hessian: HessianSum,
    gradient: Buffer<f64>,
    totals: Totals,
    /// Anchors, curvatures and scores for one segment.
    per_row: [Buffer<f64>; 3],
}

/// The variables: the weights, and the intercept if there is one.
pub(super) fn size(task: &Task) -> usize {
    task.features() + usize::from(task.objective.intercept)
}

impl<'a> Evaluator<'a> {
    pub fn lane_cost(task: &Task) -> usize {
        let segment_rows = task.streams().largest_segment().0;
        HessianSum::cost(size(task))
            + Buffer::<f64>::cost(size(task) + 1)
            + 3 * Buffer::<f64>::cost(segment_rows)
    }

    pub fn new(task: &'a Task<'a>) -> Result<Self> {
        let (budget, workspace) = (task.budget(), &task.store.workspace);
        let curvatures = Column::zeroed(task.store.rows(), workspace)?;
        let (mut stream, width) = task.streams().for_scanning(Self::lane_cost(task), 2)?;
        let lane = |_| {
            let per_row = || Buffer::zeroed(budget, stream.largest_segment().0, "a block of rows");
            Ok(Lane {
                hessian: HessianSum::new(budget, task.features(), size(task), panels_are_faster(task.store))?,
                gradient: task.zero_model()?,
                totals: Totals::default(),
                per_row: [per_row()?, per_row()?, per_row()?],
            })
        };
        let lanes = (0..width.max(2)).map(lane).collect::<Result<_>>()?;
        stream.keep_resident()?;
        Ok(Self { task, stream, lanes, width, curvatures })
    }

    /// Reads the data once. Each row's slope becomes its dual variable, and its score goes to `scores`.
    pub fn evaluate(&mut self, model: &[f64], smoothing: &Smoothing, scores: &Column) -> Result<Totals> {
        let (task, curvatures, lanes) = (self.task, &self.curvatures, &mut self.lanes[..self.width]);
        for (place, lane) in lanes.iter_mut().enumerate() {
            lane.totals = Totals::default();
            lane.gradient.fill(0.0);
            // One lane of one rank carries the sum of the earlier passes; the others add only changes.
            if place > 0 || task.peers().rank() > 0 {
                lane.hessian.cells.fill(0.0);
            }
        }
        // The matrix product keeps its working memory for as long as its thread lives.
        on_own_thread(|| {
            self.stream.scan(lanes, Duals::Update(&task.columns.duals), |lane, segment| {
                let (start, len) = (segment.first_row, segment.rows.len());
                smoothing.read_anchors(start, &mut lane.per_row[0][..len])?;
                curvatures.read(start, &mut lane.per_row[1][..len])?;
                lane.add(task, model, smoothing, segment)?;
                curvatures.write(start, &lane.per_row[1][..len])?;
                scores.write(start, &lane.per_row[2][..len])
            })?;
            lanes.iter_mut().for_each(|lane| lane.hessian.flush());
            Ok(())
        })?;
        let (first, others) = lanes.split_at_mut(1);
        let first = &mut first[0];
        for other in others {
            first.hessian.absorb(&other.hessian);
            Row::Dense(&other.gradient[..]).add_to(1.0, &mut first.gradient);
            first.totals.add(other.totals);
        }
        let peers = task.peers();
        peers.sum(&mut first.hessian.cells);
        peers.sum(&mut first.gradient);
        first.hessian.mirror();
        let [smoothed, exact, strain] =
            peers.totals([first.totals.smoothed, first.totals.exact, first.totals.strain]);
        Ok(Totals { smoothed, exact, strain })
    }

    /// Of the losses alone, at the model last evaluated.
    pub fn gradient(&self) -> &[f64] {
        &self.lanes[0].gradient[..size(self.task)]
    }

    /// The gradient, the Hessian, and spare room of the Hessian's size.
    pub fn derivatives(&mut self) -> (&[f64], &[f64], &mut [f64]) {
        let (first, others) = self.lanes.split_at_mut(1);
        (&first[0].gradient[..size(self.task)], &first[0].hessian.cells, &mut others[0].hessian.cells)
    }
}

impl Totals {
    fn add(&mut self, other: Self) {
        self.smoothed += other.smoothed;
        self.exact += other.exact;
        self.strain += other.strain;
    }
}

impl Lane {
    fn add(&mut self, task: &Task, model: &[f64], smoothing: &Smoothing, segment: Segment) -> Result<()> {
        let (rows, features) = (segment.rows, task.features());
        let [anchors, curvatures, scores] = self.per_row.each_mut().map(|items| &mut items[..]);
        let (gradient, mut totals) = (&mut self.gradient[..], Totals::default());
        with_values!(&rows.values, |values| vectorized(
            #[inline(always)]
            || {
                for index in 0..rows.len() {
                    let row = rows.row(values, index);
                    scores[index] = row.dot(model) + model[features];
                    let loss =
                        smoothing.at(task.objective.loss_of_row(rows, index), anchors[index], scores[index]);
                    totals.add(Totals { smoothed: loss.value, exact: loss.exact, strain: loss.strain });
                    segment.duals[index] = loss.slope;
                    if loss.slope != 0.0 {
                        row.add_to(loss.slope, gradient);
                        gradient[features] += loss.slope;
                    }
                    let change = loss.curvature - curvatures[index];
                    if change.abs() > CURVATURE_TOLERANCE * loss.curvature {
                        self.hessian.add(row, change)?;
                        curvatures[index] = loss.curvature;
                    }
                }
                Ok(())
            }
        ))?;
        self.totals.add(totals);
        Ok(())
    }
}
