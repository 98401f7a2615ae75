//! Tests that run the real binary.

mod awkward;
mod classes;
#[cfg(target_os = "linux")]
mod clocks;
mod columnar;
mod commands;
mod effects;
mod engine;
mod failures;
mod family;
mod folders;
mod formats;
mod formulas;
mod genotypes;
mod glm;
mod inputs;
mod liblinear;
mod manual;
mod measures;
mod memory;
mod optima;
#[cfg(feature = "mpi")]
mod ranks;
mod recorded;
mod samples;
mod selection;
mod shapes;
#[cfg(target_os = "linux")]
mod shell;
mod solvers;
mod support;
mod synthetic;
mod tables;
