//! Which members and parts hosts are busy with, from a sample of their commands.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use poller::PerCore;

use crate::links::Number;
use crate::record::Stem;

/// One command in this many is counted. It is prime, so that no stride of a host's keeps step.
const SAMPLE: u32 = 61;
const MOST_PARTS: usize = 4096;
/// What is left of a count after each second.
const DECAY: f64 = 0.9;

#[derive(Default)]
pub struct Heat {
    /// Each core's count of commands, and the samples that it has yet to hand in.
    cores: PerCore<(AtomicU32, Mutex<Counts>)>,
    counts: Mutex<Counts>,
}

/// In commands a second, over about the last ten.
#[derive(Clone, Default)]
pub struct Counts {
    pub members: BTreeMap<Number, f64>,
    pub parts: BTreeMap<(Stem, u64), f64>,
}

impl Counts {
    fn add_to_part(&mut self, part: (Stem, u64), heat: f64) {
        if self.parts.len() < MOST_PARTS || self.parts.contains_key(&part) {
            *self.parts.entry(part).or_default() += heat;
        }
    }
}

impl Heat {
    pub fn note(&self, stem: Stem, part: u64, member: Number) {
        let (tick, samples) = self.cores.mine();
        let next = (tick.load(Relaxed) + 1) % SAMPLE;
        tick.store(next, Relaxed);
        if next == 0 {
            let (mut samples, weight) = (samples.lock(), f64::from(SAMPLE) * (1.0 - DECAY));
            *samples.members.entry(member).or_default() += weight;
            samples.add_to_part((stem, part), weight);
        }
    }

    fn gathered(&self) -> MutexGuard<'_, Counts> {
        let mut counts = self.counts.lock();
        for (_, samples) in self.cores.all() {
            let Counts { members, parts } = std::mem::take(&mut *samples.lock());
            members
                .into_iter()
                .for_each(|(it, heat)| *counts.members.entry(it).or_default() += heat);
            parts.into_iter().for_each(|(it, heat)| counts.add_to_part(it, heat));
        }
        counts
    }

    /// Lets a second pass. Parts that were met only once make way for others.
    pub fn cool(&self) {
        let Counts { members, parts } = &mut *self.gathered();
        members.values_mut().chain(parts.values_mut()).for_each(|heat| *heat *= DECAY);
        parts.retain(|_, heat| *heat > f64::from(SAMPLE) * (1.0 - DECAY) * DECAY * DECAY);
    }

    pub fn counts(&self) -> Counts {
        self.gathered().clone()
    }

    /// A part has moved, and its load with it.
    pub fn shift(&self, part: (Stem, u64), from: Number, to: Number) {
        let counts = &mut *self.gathered();
        let source = counts.members.get(&from).copied().unwrap_or(0.0);
        let heat = counts.parts.get(&part).map_or(0.0, |heat| heat.min(source));
        counts.members.insert(from, source - heat);
        *counts.members.entry(to).or_default() += heat;
    }
}
