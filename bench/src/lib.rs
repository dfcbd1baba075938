//! Stroop's load generator, benchmarks and plots.
//!
//! | Module | Its job |
//! |---|---|
//! | [`initiator`] | Speaks NVMe/TCP and iSCSI to any target. |
//! | [`load`] | Makes, paces, times and verifies requests. |
//! | `rig` | Starts scratch targets on this machine, and cleans up after them. |
//! | `any_target`, `read_paths`, `peers`, `soak`, `faults`, `aging`, `snapshots`, `group`, `crowd`, `cores` | One subcommand each. |
//! | `report` | Tables and plots. |
#![forbid(unsafe_code)]

mod aging;
mod any_target;
mod cores;
mod crowd;
mod faults;
mod group;
pub mod initiator;
mod interrupt;
pub mod load;
mod peers;
mod read_paths;
mod report;
mod rig;
mod snapshots;
mod soak;
mod values;

pub use aging::{Experiment, Simulator};

/// What follows `stroop bench`.
#[derive(Debug, clap::Subcommand)]
pub enum Command {
    /// Put load on any NVMe/TCP or iSCSI target
    Run(any_target::Args),
    /// Compare the three read paths on a scratch pool
    ReadPaths(read_paths::Args),
    /// Compare Stroop with SPDK and tgt
    Peers(peers::Args),
    /// Overwrite a nearly full scratch pool many times, and verify it
    Soak(soak::Args),
    /// Measure a restart, and reads with two drives gone and during their rebuild
    Faults(faults::Args),
    /// Age pools, and compare each part of the allocator with its absence
    Aging(aging::Args),
    /// Time snapshots and clones, and measure what a thousand snapshots cost
    Snapshots(snapshots::Args),
    /// Compare a LUN in a group with a plain one
    Group(group::Args),
    /// Measure reads beside heavy writes, and from 256 hosts at once
    Crowd(crowd::Args),
    /// Measure how cached reads grow with cores, without a network
    Cores(cores::Args),
    #[command(hide = true)]
    FirstWrite(aging::FirstWrite),
    #[command(hide = true)]
    Launch(rig::Launch),
}

/// Makes the calling thread the client's core. Scratch servers are children of this very program.
pub fn run(command: Command, simulator: Simulator) -> anyhow::Result<()> {
    match command {
        Command::Run(args) => any_target::run(args),
        Command::ReadPaths(args) => read_paths::run(args),
        Command::Peers(args) => peers::run(args),
        Command::Soak(args) => soak::run(args),
        Command::Faults(args) => faults::run(args),
        Command::Aging(args) => aging::run(args, simulator),
        Command::Snapshots(args) => snapshots::run(args),
        Command::Group(args) => group::run(args),
        Command::Crowd(args) => crowd::run(args),
        Command::Cores(args) => cores::run(args),
        Command::FirstWrite(write) => write.run(),
        Command::Launch(launch) => launch.exec(),
    }
}
