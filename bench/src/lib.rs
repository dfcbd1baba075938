//! Stroop's load generator, benchmarks and plots.
#![forbid(unsafe_code)]

pub mod initiator;
