//! Stroop's load generator, benchmarks and plots.
