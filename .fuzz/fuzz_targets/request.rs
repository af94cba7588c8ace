#![no_main]

libfuzzer_sys::fuzz_target!(|input: &str| svalinn::probe::request(input));
