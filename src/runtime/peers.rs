//! The processes that share one job. Solvers sum over them without knowing whether there are any others.
//!
//! Every rank must make the same calls in the same order, and all get the same answers.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use super::Clock;

/// The most in one message, which bounds the network's own buffers.
const MESSAGE_BYTES: usize = 1 << 18;

/// What carries numbers between ranks. A failure ends the whole job, so nothing returns one.
pub(crate) trait Network: Send + Sync {
    fn rank(&self) -> usize;

    fn ranks(&self) -> usize;

    /// Replaces each number by its sum over the ranks, which is the same on all of them to the last bit.
    fn sum(&self, numbers: &mut [f64]);

    /// Replaces `bytes` by those of the rank `from`.
    fn broadcast(&self, from: usize, bytes: &mut [u8]);

    /// Sends `bytes` to one rank, and replaces them by as many that another sends.
    fn swap(&self, bytes: &mut [u8], to: usize, from: usize);
    /// Fills `all` with each rank's `own` in turn.
    fn gather(&self, own: &[f64], all: &mut [f64]);
}

/// By default, this process alone.
#[derive(Clone, Default)]
pub(crate) struct Peers {
    network: Option<Arc<dyn Network>>,
    pub traffic: Arc<Traffic>,
}

#[derive(Default)]
pub(crate) struct Traffic {
    /// Waiting for slower ranks included.
    pub time: Clock,
    bytes: AtomicU64,
}

impl Traffic {
    /// What this rank has put into exchanges.
    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }
}

impl Peers {
    #[cfg(feature = "mpi")]
    pub(super) fn over(network: impl Network + 'static) -> Self {
        Self { network: Some(Arc::new(network)), traffic: Arc::default() }
    }

    /// Whether a network's library is in this process, even if there are no other ranks.
    pub fn has_network(&self) -> bool {
        self.network.is_some()
    }

    pub fn rank(&self) -> usize {
        self.network.as_ref().map_or(0, |network| network.rank())
    }

    pub fn ranks(&self) -> usize {
        self.network.as_ref().map_or(1, |network| network.ranks())
    }

    fn exchange<T>(&self, items: &mut [T], exchange: impl Fn(&dyn Network, &mut [T])) {
        if let Some(network) = self.network.as_deref().filter(|network| network.ranks() > 1) {
            self.traffic.bytes.fetch_add(size_of_val(items) as u64, Relaxed);
            self.traffic.time.time(|| {
                items
                    .chunks_mut(MESSAGE_BYTES / size_of::<T>())
                    .for_each(|message| exchange(network, message))
            });
        }
    }

    pub fn sum(&self, numbers: &mut [f64]) {
        self.exchange(numbers, |network, message| network.sum(message));
    }

    /// The same for numbers that may be mostly zeros. If it is less, only the others are sent, with their places.
    pub fn sum_changes(&self, numbers: &mut [f64]) {
        let Some(network) = self.network.as_deref() else { return };
        let most = self.largest(numbers.iter().filter(|&&number| number != 0.0).count() as f64) as usize;
        // A sum sends and receives each number twice, and a list has two numbers for each that it holds.
        if most * self.ranks() >= numbers.len() {
            return self.sum(numbers);
        } else if most == 0 {
            return;
        }
        let changes = numbers.iter_mut().enumerate().filter(|own| *own.1 != 0.0);
        let mut own: Vec<f64> =
            changes.flat_map(|(place, number)| [place as f64, std::mem::take(number)]).collect();
        let mut all = vec![0.0; 2 * most * self.ranks()];
        own.resize(2 * most, 0.0);
        self.traffic.bytes.fetch_add(size_of_val(&own[..]) as u64, Relaxed);
        self.traffic.time.time(|| network.gather(&own, &mut all));
        all.as_chunks().0.iter().for_each(|&[place, number]| numbers[place as usize] += number);
    }

    pub fn totals<const N: usize>(&self, mut numbers: [f64; N]) -> [f64; N] {
        self.sum(&mut numbers);
        numbers
    }

    pub fn total(&self, number: f64) -> f64 {
        self.totals([number])[0]
    }

    pub fn any(&self, holds: bool) -> bool {
        self.total(holds.into()) > 0.0
    }

    pub fn all(&self, holds: bool) -> bool {
        !self.any(!holds)
    }

    /// Each rank's number.
    pub fn each(&self, number: f64) -> Vec<f64> {
        let mut numbers = vec![0.0; self.ranks()];
        numbers[self.rank()] = number;
        self.sum(&mut numbers);
        numbers
    }

    pub fn largest(&self, number: f64) -> f64 {
        self.each(number).into_iter().fold(number, f64::max)
    }

    pub fn least(&self, number: f64) -> f64 {
        -self.largest(-number)
    }

    /// The sum over the ranks before this one.
    pub fn total_before(&self, number: f64) -> f64 {
        self.each(number)[..self.rank()].iter().sum()
    }

    /// The number that the rank `from` gives.
    pub fn take_from(&self, from: usize, number: f64) -> f64 {
        self.total(if from == self.rank() { number } else { 0.0 })
    }

    /// Whether all ranks give the same checksum.
    pub fn agree_on(&self, checksum: u32) -> bool {
        self.each(checksum.into()).iter().all(|&other| other == f64::from(checksum))
    }

    /// Returns once every rank has called it.
    pub fn wait(&self) {
        self.total(0.0);
    }

    pub fn broadcast(&self, from: usize, bytes: &mut [u8]) {
        self.exchange(bytes, |network, message| network.broadcast(from, message));
    }

    /// Replaces each item by those of all ranks, joined in their order. They start from all zeros.
    pub fn fold<T: bytemuck::Pod>(&self, items: &mut [T], join: impl Fn(&mut T, &T)) {
        for items in items.chunks_mut(4096).filter(|_| self.ranks() > 1) {
            let own = items.to_vec();
            items.fill(T::zeroed());
            for from in 0..self.ranks() {
                let mut theirs = own.clone();
                self.broadcast(from, bytemuck::cast_slice_mut(&mut theirs));
                items.iter_mut().zip(&theirs).for_each(|(all, theirs)| join(all, theirs));
            }
        }
    }

    /// Passes `items`, of which all ranks have as many, so many places up the ring of ranks.
    pub fn rotate<T: bytemuck::Pod>(&self, items: &mut [T], places: usize) {
        let (to, from) =
            ((self.rank() + places) % self.ranks(), (self.rank() + self.ranks() - places) % self.ranks());
        self.exchange(bytemuck::cast_slice_mut(items), |network, message| network.swap(message, to, from));
    }

    /// Replaces the `bytes` of the ranks 0 and `other`, which have as many, by each other's. No other rank calls it.
    pub fn trade(&self, bytes: &mut [u8], other: usize) {
        let partner = other - self.rank();
        self.exchange(bytes, |network, message| network.swap(message, partner, partner));
    }
}
