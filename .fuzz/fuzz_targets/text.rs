//! LIBSVM text, tables, encodings and compression.
#![no_main]

mod common;

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| common::open_and_train(bytes));
