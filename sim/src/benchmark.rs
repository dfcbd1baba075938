//! Lends simulated drives to `stroop bench`, for speeds that the machine does not have.

use std::time::Duration;

use bench::Experiment;

use crate::roster::name;
use crate::world::{Machine, Timing, World};

/// A [`bench::Simulator`].
pub fn simulate(drives: &[(u64, Duration)], experiment: Experiment) -> anyhow::Result<f64> {
    let timing = Timing {
        creep: Duration::from_nanos(20),
        latency: Duration::from_micros(10),
        ..Timing::default()
    };
    let world = World::new(0, timing);
    let add = |&(blocks, block_time): &(u64, Duration)| {
        let disk = world.add_disk(blocks, false);
        world.disk(disk).block_time = block_time;
        world.open(disk, name(disk))
    };
    let task = experiment(drives.iter().map(add).collect());
    let keep_going = || {
        world.progress();
        false
    };
    Machine::boot(&world, 1).race(task, keep_going).expect("only its end stops it")
}
