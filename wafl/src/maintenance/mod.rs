//! A pool's background work: bringing in spares, rebuilding new drives, and scrubbing.
//!
//! One task does one thing at a time, and a rebuild goes before a scrub.

mod damage;
mod pace;
mod sweep;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

use poller::Signal;
use raid::{AaNumber, DriveState, Findings};
use serde::{Deserialize, Serialize};

pub use damage::Damage;
use pace::Pace;
pub use sweep::{Sweep, sweep};

use crate::cp::Task;
use crate::error::Error;
use crate::home::Home;

/// How often to look for a failed drive that a spare could stand in for, and for a scrub that is due.
const TICK: Duration = Duration::from_secs(2);
/// A rebuild that is interrupted does at most this much again.
const CHECKPOINT: Duration = Duration::from_secs(5);
/// In seconds, from the end of one scrub to the start of the next.
pub const SCRUB_INTERVAL: u64 = 30 * 24 * 3600;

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
    /// Blocks in use that parity cannot bring back, and stripes that could not be verified.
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
    signal: Signal,
}

impl Maintenance {
    /// Has it look for work now.
    pub fn wake(&self) {
        self.signal.notify();
    }
}

pub async fn serve(home: Rc<Home>) {
    while home.fault().is_none() {
        // Its only errors are the pool's faults, which are logged where they arise.
        drop(work(&home).await);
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

async fn use_spares(home: &Home) {
    let array = &home.shared.store.array;
    if array.spares().is_empty() {
        return;
    }
    let lost = |state: DriveState| !matches!(state, DriveState::Online | DriveState::Rebuilding);
    for old in array.status().drives.into_iter().filter(|drive| lost(drive.state)) {
        for spare in array.spares() {
            let name = spare.name().to_owned();
            if array.replace(&old.path, spare).await.is_ok() {
                tracing::warn!(
                    pool = array.name(),
                    failed = old.path,
                    spare = name,
                    "a spare has taken over"
                );
                break;
            }
        }
    }
}

/// Fills every new drive.
async fn rebuild(home: &Home) -> Result<(), Error> {
    let array = &home.shared.store.array;
    use_spares(home).await;
    while let Some(rebuild) = array.next_rebuild() {
        let (areas, total) = (rebuild.areas(), array.geometry().areas());
        home.maintenance.rebuild.set(Some(Advance { done: areas.start, total }));
        // After this CP, every stripe and log record from before the new drives came is either
        // counted in an AA's fill or needless.
        home.shared.perform(Task::Sync).await?;
        let (mut pace, began, mut next) = (Pace::new(home), poller::now(), areas.start);
        while next < areas.end && poller::now() - began < CHECKPOINT {
            let findings = sweep(&home.shared.store, AaNumber(next), Sweep::Rebuild, async || {
                pace.rest().await
            })
            .await?;
            if !findings.lost.is_empty() {
                tracing::error!(
                    pool = array.name(),
                    blocks = findings.lost.len(),
                    "the rebuild met lost blocks; scrub to see whose"
                );
            }
            next += 1;
            home.maintenance.rebuild.set(Some(Advance { done: next, total }));
        }
        if next < areas.end {
            array.advance_rebuild(&rebuild, AaNumber(next)).await?;
        } else {
            array.finish_rebuild(&rebuild).await?;
            tracing::info!(pool = array.name(), "a rebuild has ended");
        }
        use_spares(home).await;
    }
    home.maintenance.rebuild.set(None);
    Ok(())
}

async fn scrub(home: &Home) -> Result<(), Error> {
    let (store, array) = (&home.shared.store, &home.shared.store.array);
    let total = array.geometry().areas();
    home.maintenance.scrub.set(Some(Advance { done: 0, total }));
    let mut findings: Findings = array.scrub_labels().await?;
    let (mut pace, mut lost) = (Pace::new(home), damage::Lost::default());
    for area in (0..total).map(AaNumber) {
        rebuild(home).await?;
        findings += sweep(store, area, Sweep::Scrub, async || pace.rest().await).await?;
        lost.identify(home, area, std::mem::take(&mut findings.lost)).await;
        home.maintenance.scrub.set(Some(Advance { done: area.0 + 1, total }));
    }
    let report = ScrubReport {
        repaired: findings.repaired,
        lost: lost.blocks + findings.doubtful,
        damage: lost.locate(home).await,
        finished: poller::wall_clock().as_secs(),
    };
    tracing::info!(pool = array.name(), report.repaired, report.lost, "a scrub has ended");
    home.shared.perform(Task::EndScrub(report)).await?;
    home.maintenance.scrub.set(None);
    Ok(())
}
