//! For this repository's tests, benchmarks and fuzzers. None of it is in the program.

#[cfg(feature = "probe")]
pub mod probe;
#[cfg(test)]
mod shape;
#[cfg(test)]
#[path = "../../tests/sim/mod.rs"]
mod sim;
#[cfg(test)]
pub mod testing;
