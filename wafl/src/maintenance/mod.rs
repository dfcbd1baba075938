//! A pool's background work: bringing in spares, rebuilding new drives, and scrubbing.
//!
//! One task does one thing at a time, and a rebuild goes before a scrub.

mod damage;
mod pace;
mod sweep;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use poller::Signal;
use raid::{AaNumber, DriveState};
use serde::{Deserialize, Serialize};

pub use damage::Damage;
use pace::Pace;
pub use sweep::{Sweep, sweep};

use crate::cp::Task;
use crate::error::Error;
use crate::format::BLOCK;
use crate::home::Home;

/// How often to look for a failed drive that a spare could stand in for, and for a scrub that is due.
const TICK: Duration = Duration::from_secs(2);
/// A rebuild that is interrupted does at most this much again.
const CHECKPOINT: Duration = Duration::from_secs(5);
/// In seconds, from the end of one scrub to the start of the next.
pub const SCRUB_INTERVAL: u64 = 30 * 24 * 3600;
/// The catalog keeps this many damaged ranges. The log gets the rest too.
const KEPT_RANGES: usize = 100;

/// In allocation areas.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Advance {
    pub done: u32,
    pub total: u32,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct ScrubReport {
    /// Seconds since 1970.
    pub finished: u64,
    /// Blocks of data, parity, labels and roots that were wrong, and were rewritten.
    pub repaired: u64,
    /// Blocks in use that parity cannot bring back.
    pub lost: u64,
    /// The first of the ranges that cannot be read.
    pub damage: Vec<Damage>,
}

#[derive(Default)]
pub struct Maintenance {
    pub rebuild: Cell<Option<Advance>>,
    pub scrub: Cell<Option<Advance>>,
    /// From the catalog: when the next scrub is due, and what the last one found.
    pub scrub_due: Cell<u64>,
    pub last_scrub: RefCell<Option<ScrubReport>>,
    /// Whether the record of every AA has been read. A sweep needs them.
    pub surveyed: Cell<bool>,
    /// What has been met since the last scrub ended.
    trouble: damage::Trouble,
    signal: Signal,
}

impl Maintenance {
    /// Has it look for work now.
    pub fn wake(&self) {
        self.signal.notify();
    }

    pub fn lost_blocks(&self) -> u64 {
        let reported = self.last_scrub.borrow().as_ref().map_or(0, |report| report.lost);
        reported.max(self.trouble.lost_blocks())
    }
}

pub async fn serve(home: Rc<Home>) {
    while home.fault().is_none() {
        // Its only errors are the pool's faults, which are logged where they arise.
        if home.maintenance.surveyed.get() {
            drop(work(&home).await);
        }
        poller::timeout(TICK, home.maintenance.signal.next()).await;
    }
    home.maintenance.rebuild.set(None);
    home.maintenance.scrub.set(None);
}

async fn work(home: &Home) -> Result<(), Error> {
    rebuild(home).await?;
    while home.is_scrub_due() {
        scrub(home).await?;
    }
    Ok(())
}

impl Home {
    pub fn is_scrub_due(&self) -> bool {
        poller::wall_clock().as_secs() >= self.maintenance.scrub_due.get()
    }
}

/// Fills every new drive.
async fn rebuild(home: &Home) -> Result<(), Error> {
    let (store, array) = (&home.shared.store, &home.shared.store.array);
    array.use_spares().await?;
    let (mut new_drives, mut joined) = (Vec::new(), 0);
    while let Some(rebuild) = array.next_rebuild() {
        let (areas, total) = (rebuild.areas(), array.geometry().areas());
        let show = |done| home.maintenance.rebuild.replace(Some(Advance { done, total }));
        if show(areas.start).is_none() {
            tracing::info!(pool = array.name(), done = areas.start, total, "rebuilding");
        }
        let drives = array.status().drives.into_iter();
        let drives = drives.filter(|it| it.state == DriveState::Rebuilding).map(|it| it.uuid);
        if std::mem::replace(&mut new_drives, drives.collect()) != new_drives {
            // After this CP, every stripe and log record from before the new drives came is either
            // counted in an AA's fill or needless. Any CP that stores a block rewrites the bitmap.
            home.shared.perform(Task::Sync).await?;
            joined = home.bitmap.get().root.birth();
        }
        let (mut pace, began) = (Pace::new(home), poller::now());
        let (mut next, mut lost) = (AaNumber(areas.start), 0);
        while next.0 < areas.end && poller::now() - began < CHECKPOINT {
            // An AA that has been opened since was written to the new drives in the first place.
            if store.pin_area(next).is_some_and(|pin| pin.vouches_for(joined)) {
                let findings =
                    sweep(store, next, Sweep::Rebuild, async || pace.rest().await).await?;
                lost += home.maintenance.trouble.note(home, next, &findings).await;
            } else {
                pace.rest().await?;
            }
            next.0 += 1;
            show(next.0);
        }
        if lost > 0 {
            tracing::error!(pool = array.name(), lost, "a scrub will say whose blocks are lost");
            home.shared.perform(Task::BeginScrub).await?;
        }
        if next.0 < areas.end {
            array.advance_rebuild(&rebuild, next).await?;
        } else {
            array.finish_rebuild(&rebuild).await?;
            tracing::info!(pool = array.name(), "a rebuild has ended");
        }
        array.use_spares().await?;
    }
    home.maintenance.rebuild.set(None);
    Ok(())
}

async fn scrub(home: &Home) -> Result<(), Error> {
    let (store, array) = (&home.shared.store, &home.shared.store.array);
    let (pool, total, trouble) =
        (array.name(), array.geometry().areas(), &home.maintenance.trouble);
    home.maintenance.scrub.set(Some(Advance { done: 0, total }));
    tracing::info!(pool, "scrubbing");
    // Counted by drive, since identifiers and indirect blocks are repaired as they are read.
    let repairs = || array.status().drives.into_iter().map(|drive| (drive.uuid, drive.repairs));
    let before: BTreeMap<_, _> = repairs().collect();
    array.scrub_labels().await?;
    let (mut pace, mut doubtful) = (Pace::new(home), 0);
    for area in (0..total).map(AaNumber) {
        rebuild(home).await?;
        let findings = sweep(store, area, Sweep::Scrub, async || pace.rest().await).await?;
        trouble.note(home, area, &findings).await;
        doubtful += findings.doubtful;
        home.maintenance.scrub.set(Some(Advance { done: area.0 + 1, total }));
    }
    let mut damage = trouble.locate(home, &mut pace).await?;
    for Damage { lun, offset, bytes } in &damage {
        tracing::error!(pool, lun, offset, bytes, "damaged beyond repair");
    }
    let lost = trouble.lost_blocks().max(damage.iter().map(|range| range.bytes / BLOCK).sum());
    damage.truncate(KEPT_RANGES);
    let repaired = repairs().map(|(uuid, now)| now - before.get(&uuid).unwrap_or(&0)).sum();
    tracing::info!(pool, repaired, lost, doubtful, "a scrub has ended");
    let finished = poller::wall_clock().as_secs();
    home.shared.perform(Task::EndScrub(ScrubReport { finished, repaired, lost, damage })).await?;
    trouble.clear();
    home.maintenance.scrub.set(None);
    Ok(())
}
