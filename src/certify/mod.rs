//! The only code that can say what a model costs, or what the optimum is at least.

mod balance;
mod certificate;

pub(crate) use certificate::{Certificate, total_conjugate};
