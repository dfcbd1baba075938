//! Runs the real binary as a user would.

mod api;
mod harness;
mod luns;
mod pools;
mod serving;
