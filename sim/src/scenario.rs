//! What one seed tries.
//!
//! Each seed turns most features off and a few right up (swarm testing), since a mix of everything
//! seldom stays long enough in any corner.

use std::time::Duration;

use fastrand::Rng;
use poller::timers::Path;
use raid::Medium;

use crate::hazard::Hazard;
use crate::shelf::Hardware;
use crate::workload::{Chore, Job, Operation};
use crate::world::{Timing, Weather};

#[derive(Clone, Debug)]
pub struct Scenario {
    pub hardware: Hardware,
    pub timing: Timing,
    pub hazard: Hazard,
    /// If set, most hosts go through NVMe/TCP or iSCSI.
    pub network: Option<Weather>,
    /// How often the server is started and crashed.
    pub lives: u32,
    /// The most operations that one life does before its crash is set off.
    pub life_span: u64,
    /// Commands in flight at once.
    pub hosts: usize,
    pub operations: Mix<Operation>,
    pub chores: Mix<Chore>,
    /// The most operations between two administrative changes.
    pub chore_interval: u64,
    /// If set, a technician replaces drives, keeps spares and scrubs.
    pub jobs: Option<Mix<Job>>,
    /// The chance that a new LUN has its space reserved.
    pub guarantees: f64,
    pub most_luns: usize,
    pub most_snapshots: usize,
    /// What the LUNs would hold if hosts wrote all that they may, as a share of the pool.
    pub fill: f64,
    /// The longest transfer, in bytes.
    pub transfer: u64,
    /// The chance that an operation goes where another has just been.
    pub contention: f64,
    /// The chance that a host rests, for up to 15 s, before an operation.
    pub idleness: f64,
}

/// Choices with weights.
#[derive(Clone, Debug)]
pub struct Mix<T>(Vec<(T, u32)>);

impl<T: Copy> Mix<T> {
    /// Scales each weight at random, and drops some choices altogether, but never the first.
    pub fn swarm(dice: &mut Rng, usual: &[(T, u32)]) -> Mix<T> {
        let scaled = usual.iter().enumerate().map(|(at, &(choice, weight))| {
            (choice, weight * pick(dice, &[u32::from(at == 0), 1, 1, 4]))
        });
        Mix(scaled.filter(|(_, weight)| *weight > 0).collect())
    }

    pub fn pick(&self, dice: &mut Rng) -> T {
        let mut left = dice.u32(..self.0.iter().map(|(_, weight)| weight).sum::<u32>());
        let mut reached = |weight: u32| left.checked_sub(weight).map(|rest| left = rest).is_none();
        self.0.iter().find(|(_, weight)| reached(*weight)).expect("it is below the sum").0
    }
}

pub fn pick<T: Copy>(dice: &mut Rng, choices: &[T]) -> T {
    choices[dice.usize(..choices.len())]
}

/// From 1 to `most`, with each power of two about as likely as the next.
pub fn skewed(dice: &mut Rng, most: u64) -> u64 {
    let bits = dice.u32(..=most.next_power_of_two().ilog2());
    dice.u64((1u64 << bits) / 2 + 1..=1 << bits).min(most)
}

/// A pool that is to be filled, or cleaned often, is made as small as a pool can be.
fn hardware(dice: &mut Rng, cramped: bool) -> Hardware {
    let groups = (0..pick(dice, &[1, 1, 1, 1, 1, 2])).map(|_| pick(dice, &[4, 4, 5, 5, 6, 7, 8]));
    Hardware {
        groups: groups.collect(),
        log_drives: pick(dice, &[0, 0, 0, 0, 3, 4]),
        data_blocks: pick(dice, &if cramped { [300, 600, 1200] } else { [1024, 2048, 8192] }),
        medium: pick(dice, &[Medium::Ssd, Medium::Ssd, Medium::Hdd, Medium::Shingled]),
        aa_stripes: pick(dice, &if cramped { [8, 16, 32] } else { [16, 32, 128] }),
        log_blocks: pick(dice, &[520, 520, 520, 2048]),
        noisy: dice.bool(),
        cores: dice.usize(1..=3),
        cache_bytes: pick(dice, &[64 << 10, 256 << 10, 1 << 20, 16 << 20]),
        dirty_bytes: pick(dice, &[256 << 10, 2 << 20, 16 << 20]),
        read_path: pick(dice, &Path::ALL),
    }
}

impl Scenario {
    /// A seed costs about as much as the bytes that it moves, so most seeds move few.
    pub fn new(seed: u64) -> Scenario {
        let dice = &mut Rng::with_seed(!seed);
        // A worn pool keeps its LUNs, and has them overwritten until the cleaner is always at work.
        let worn = dice.u8(..16) == 0;
        let (cramped, mut operations) =
            (worn || dice.u8(..7) == 0, Mix::swarm(dice, &Operation::USUAL));
        let (fill, kibibytes, life_span) = match dice.u8(..24) {
            _ if worn => (pick(dice, &[0.7, 0.9]), 64, 300),
            _ if cramped => (pick(dice, &[0.6, 1.5, 3.0]), pick(dice, &[32, 128]), 100),
            0 => (0.3, 1024, 30),
            1 => (0.1, 16, 400),
            _ => {
                let fill = pick(dice, &[0.01, 0.03, 0.1]);
                (fill, pick(dice, &[4, 8, 16, 64]), pick(dice, &[10, 30, 60]))
            }
        };
        if worn {
            operations.0.push((Operation::Write, 600));
        }
        if fill > 0.2 {
            let others: u32 = operations.0.iter().map(|(_, weight)| weight).sum();
            operations.0.push((Operation::WriteOn, others / 2));
        }
        // Large writes to one group of flash that holds its own log go straight to their stripes.
        let streaming = !cramped && dice.u8(..12) == 0;
        let (mut hardware, transfer) = (hardware(dice, cramped), kibibytes << 10);
        let (fill, transfer) = if streaming { (0.2, 256 << 10) } else { (fill, transfer) };
        if streaming {
            hardware.groups.truncate(1);
            (hardware.log_drives, hardware.medium) = (0, Medium::Ssd);
        }
        Scenario {
            hardware,
            timing: Timing {
                creep: Duration::from_nanos(pick(dice, &[20, 200, 2000, 20_000])),
                latency: Duration::from_micros(pick(dice, &[5, 100, 100, 2000])),
                stragglers: pick(dice, &[0.0, 0.002, 0.03]),
                stalls: pick(dice, &[0.0, 0.002, 0.05]),
            },
            hazard: match pick(dice, &Hazard::USUAL) {
                // Or the cleaner would seldom meet a rotten block.
                Hazard::Calm if cramped && seed.is_multiple_of(2) => Hazard::Rot,
                hazard => hazard,
            },
            network: (dice.u8(..4) == 0).then(|| Weather {
                window: pick(dice, &[5000, 64 << 10, 1 << 20]),
                short: pick(dice, &[0.0, 0.1, 0.6]),
                cut_within: pick(dice, &[None, Some(50_000 + 8 * transfer as usize)]),
            }),
            lives: dice.u32(9..=15),
            life_span,
            hosts: pick(dice, &[1, 2, 2, 4, 4, 8, 24]),
            operations,
            chores: Mix::swarm(dice, &Chore::USUAL),
            chore_interval: if worn { 400 } else { pick(dice, &[4, 15, 60]) },
            jobs: (dice.u8(..3) > 0).then(|| Mix::swarm(dice, &Job::USUAL)),
            guarantees: pick(dice, &[0.0, 0.0, 0.5]),
            most_luns: dice.usize(1..=if worn { 1 } else { 4 }),
            most_snapshots: dice.usize(..=4),
            fill,
            transfer,
            contention: if worn { 0.0 } else { pick(dice, &[0.0, 0.3, 0.9]) },
            idleness: pick(dice, &[0.0, 0.0, 0.005, 0.05]),
        }
    }
}
