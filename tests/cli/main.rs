//! Tests that run the real binary.

mod commands;
mod failures;
mod inputs;
mod manual;
mod memory;
mod optima;
mod solvers;
mod support;
mod synthetic;
