#![no_main]

libfuzzer_sys::fuzz_target!(|input: &[u8]| {
    tresse::fuzzing::noise(input);
});
