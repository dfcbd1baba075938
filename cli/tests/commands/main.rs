//! Runs the real binary as a user would.

mod api;
mod benchmarks;
mod crashes;
mod custody;
mod failures;
mod format;
mod fuzzing;
mod groups;
mod growth;
mod harness;
mod hosts;
mod images;
mod limits;
mod luns;
mod monitoring;
mod ordering;
mod pools;
mod rebuilding;
mod reference;
mod replication;
mod scrubbing;
mod serving;
mod shelf;
mod snapshots;
mod space;
mod witness;
