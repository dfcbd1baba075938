//! Which members and parts hosts are busy with, from a sample of their commands.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use crossbeam::utils::CachePadded;
use parking_lot::Mutex;

use crate::links::Number;
use crate::record::Stem;

/// One command in this many is counted. It is prime, so that no stride of a host's keeps step.
const SAMPLE: u32 = 61;
const MOST_PARTS: usize = 4096;
/// What is left of a count after each second.
const DECAY: f64 = 0.9;

#[derive(Default)]
pub struct Heat {
    /// For each core, so that no two write to one cache line.
    ticks: [CachePadded<AtomicU32>; 32],
    counts: Mutex<Counts>,
}

/// In commands a second, over about the last ten.
#[derive(Clone, Default)]
pub struct Counts {
    pub members: BTreeMap<Number, f64>,
    pub parts: BTreeMap<(Stem, u64), f64>,
}

impl Heat {
    pub fn note(&self, stem: Stem, part: u64, member: Number) {
        let tick = &self.ticks[poller::core_index() % self.ticks.len()];
        let next = (tick.load(Relaxed) + 1) % SAMPLE;
        tick.store(next, Relaxed);
        if let Some(mut counts) = (next == 0).then(|| self.counts.try_lock()).flatten() {
            let weight = f64::from(SAMPLE) * (1.0 - DECAY);
            *counts.members.entry(member).or_default() += weight;
            if counts.parts.len() < MOST_PARTS || counts.parts.contains_key(&(stem, part)) {
                *counts.parts.entry((stem, part)).or_default() += weight;
            }
        }
    }

    /// Lets a second pass. Parts that were met only once make way for others.
    pub fn cool(&self) {
        let Counts { members, parts } = &mut *self.counts.lock();
        members.values_mut().chain(parts.values_mut()).for_each(|heat| *heat *= DECAY);
        parts.retain(|_, heat| *heat > f64::from(SAMPLE) * (1.0 - DECAY) * DECAY * DECAY);
    }

    pub fn counts(&self) -> Counts {
        self.counts.lock().clone()
    }

    /// A part has moved, and its load with it.
    pub fn shift(&self, part: (Stem, u64), from: Number, to: Number) {
        let counts = &mut *self.counts.lock();
        let source = counts.members.get(&from).copied().unwrap_or(0.0);
        let heat = counts.parts.get(&part).map_or(0.0, |heat| heat.min(source));
        counts.members.insert(from, source - heat);
        *counts.members.entry(to).or_default() += heat;
    }
}
