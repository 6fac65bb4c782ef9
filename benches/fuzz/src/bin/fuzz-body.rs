#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| spiral_fuzz::body(input));
