#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| svalinn::probe::list_file(input));
