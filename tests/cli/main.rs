//! Tests that run the real binary.

mod commands;
mod failures;
mod memory;
mod optima;
mod support;
mod synthetic;
