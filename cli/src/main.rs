//! The `stroop` binary.

fn main() {}
