//! Tests that run the real binary.

mod awkward;
mod classes;
#[cfg(target_os = "linux")]
mod clocks;
mod commands;
mod failures;
mod family;
mod formats;
mod inputs;
mod liblinear;
mod manual;
mod memory;
mod optima;
#[cfg(feature = "mpi")]
mod ranks;
mod selection;
mod solvers;
mod support;
mod synthetic;
