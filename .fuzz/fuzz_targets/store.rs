//! Stores. Checksums are not compared in a fuzzing build, so that changes reach the decoders.
#![no_main]

mod common;

libfuzzer_sys::fuzz_target!(|rest: &[u8]| common::open_and_train(&[b"\x89BMSTORE\x01\0\0\0", rest].concat()));
