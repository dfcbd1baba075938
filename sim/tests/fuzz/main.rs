//! Seeded mutations of what hosts send and of what drives hold. Nothing may panic, hang or take
//! memory without bound. `STROOP_FUZZ_ITERATIONS` sets how many seeds each test tries.

mod drives;
mod iscsi;
mod nvme;
mod peer;

use std::ops::Range;

use fastrand::Rng;
use poller::timers::Path;
use stroop_sim::shelf::{Hardware, Shelf};
use stroop_sim::workload::Place;
use stroop_sim::world::{Timing, World};

/// Far above what a healthy run takes, and far below what a length field can ask for.
const MOST_MEMORY: u64 = 64 << 20;

fn seeds(usual: u64) -> Range<u64> {
    let count = std::env::var("STROOP_FUZZ_ITERATIONS").ok();
    0..count.map_or(usual, |count| count.parse().expect("STROOP_FUZZ_ITERATIONS is a number"))
}

fn in_bounded_memory(work: impl FnOnce()) {
    let peak = allocation_counter::measure(work).bytes_max;
    assert!(peak < MOST_MEMORY, "{peak} bytes were allocated at once");
}

fn small_pool(seed: u64) -> Shelf {
    let hardware = Hardware {
        medium: raid::Medium::Ssd,
        groups: vec![5],
        log_drives: 0,
        data_blocks: 2048,
        aa_stripes: 32,
        log_blocks: 520,
        noisy: false,
        cores: 2,
        cache_bytes: 1 << 20,
        dirty_bytes: 4 << 20,
        read_path: Path::TopSpin,
    };
    Shelf::create(&World::new(seed, Timing::default()), hardware)
}

fn place(name: &str) -> Place {
    Place { volume: "volume".into(), snapshot: None, name: name.into() }
}

/// A number at which arithmetic tends to go wrong.
fn awkward(dice: &mut Rng) -> u64 {
    match dice.u8(..4) {
        0 => dice.u64(..20),
        1 => u64::MAX - dice.u64(..3),
        _ => (1u64 << dice.u32(..64)).wrapping_add(dice.u64(..3)) - 1,
    }
}

/// Changes a few bits, bytes or aligned numbers of either byte order.
fn mutate(bytes: &mut [u8], dice: &mut Rng) {
    for _ in 0..dice.usize(1..=3).min(bytes.len()) {
        let (at, width) = (dice.usize(..bytes.len()), 1 << dice.u32(..4));
        match dice.u8(..4) {
            0 => bytes[at] ^= 1 << dice.u8(..8),
            1 => bytes[at] = dice.u8(..),
            _ => {
                let field = bytes.chunks_mut(width).nth(at / width).expect("it is inside");
                field.copy_from_slice(&awkward(dice).to_le_bytes()[..field.len()]);
                if dice.bool() {
                    field.reverse();
                }
            }
        }
    }
}

/// As [`mutate`], but it may also cut, repeat or drop a part.
fn mangle(bytes: &mut Vec<u8>, dice: &mut Rng) {
    let from = dice.usize(..=bytes.len());
    let part = from..dice.usize(from..=bytes.len());
    match dice.u8(..8) {
        0 => bytes.truncate(from),
        1 => bytes.extend_from_within(part),
        2 => drop(bytes.drain(part)),
        _ => mutate(bytes, dice),
    }
}

/// Puts an awkward number in the place of one in `text`.
fn renumber(text: &mut Vec<u8>, dice: &mut Rng) {
    let starts =
        (1..text.len()).filter(|at| b":=".contains(&text[at - 1]) && text[*at].is_ascii_digit());
    if let Some(start) = dice.choice(starts.collect::<Vec<_>>()) {
        let digits = text[start..].iter().take_while(|byte| byte.is_ascii_digit()).count();
        text.splice(start..start + digits, awkward(dice).to_string().into_bytes());
    }
}
