//! Stroop's deterministic simulator.
