//! The libFuzzer entry point. `tests/fuzz/run` builds and runs it.

#![no_main]

mod targets;

libfuzzer_sys::fuzz_target!(|input: &[u8]| targets::run(input));
