//! What the task that runs CPs does between them: it finishes what a start left out, discards
//! empty AAs, and has the cleaner work ahead while hosts are quiet.

use std::cell::Cell;
use std::rc::Rc;
use std::time::Duration;

use futures_util::future::join_all;

use super::ConsistencyPoint;
use super::cleaner::is_worth_cleaning_ahead;
use crate::error::Fault;

/// An AA is discarded once it has been free this long. A busy pool has reused it by then.
const DISCARD_AFTER: Duration = Duration::from_secs(3);
const DISCARDS_AT_ONCE: usize = 8;
/// How soon to look again when discards are in flight, or a read holds one up.
const DISCARD_PAUSE: Duration = Duration::from_millis(5);
/// The pool is idle once its drives have been left alone for this long.
const IDLE_AFTER: Duration = Duration::from_secs(2);

#[derive(Default)]
pub struct Chores {
    discarding: Rc<Cell<bool>>,
    /// The drives' count of transfers, and since when it has stood still.
    quiet: (u64, Duration),
    /// The last CP cleaned ahead, and won no room by it.
    futile: bool,
}

impl ConsistencyPoint {
    /// Runs CPs as they fall due, until the pool faults or closes.
    pub async fn serve(mut self) {
        while self.home.fault().is_none() {
            if let Err(fault) = self.step().await {
                self.home.stop(fault);
            }
        }
        for (_, answer) in self.home.schedule.begin() {
            drop(answer.send(Err(self.home.fault().unwrap_or(Fault::Closed).into())));
        }
    }

    async fn step(&mut self) -> Result<(), Fault> {
        let (home, store) = (self.home.clone(), self.writer.store.clone());
        let surveying = self.writer.areas.survey(&store).await?;
        if !home.maintenance.surveyed.replace(self.writer.areas.is_surveyed()) {
            home.maintenance.wake();
            home.note_allocation(&self.writer.areas);
        }
        let idle_in = self.idle_in();
        let pauses = [surveying.then_some(Duration::ZERO), self.discard(), idle_in];
        if home.schedule.due(pauses.into_iter().flatten().min()).await {
            self.chores.futile = false;
            self.run(false).await;
            for volume in self.metadata.volumes.values_mut().filter(|_| home.fault().is_none()) {
                volume.refill_if_low(&store).await?;
            }
        } else if idle_in == Some(Duration::ZERO) {
            let before = self.writer.areas.room();
            self.run(true).await;
            self.chores.futile = self.writer.areas.room() <= before;
            // Its own transfers do not end the quiet, but a look soon after will see those of hosts.
            self.chores.quiet =
                (home.transfers(), poller::now().saturating_sub(IDLE_AFTER * 99 / 100));
        }
        Ok(())
    }

    /// How long until the cleaner may work ahead, if it has anything to do.
    fn idle_in(&mut self) -> Option<Duration> {
        if self.chores.futile || !is_worth_cleaning_ahead(&self.writer.areas) {
            return None;
        }
        let (transfers, now) = (self.home.transfers(), poller::now());
        if transfers != self.chores.quiet.0 {
            self.chores.quiet = (transfers, now);
        }
        Some((self.chores.quiet.1 + IDLE_AFTER).saturating_sub(now))
    }

    /// Starts the discards that are due, and says how long until there may be more.
    fn discard(&mut self) -> Option<Duration> {
        let (areas, store) = (&mut self.writer.areas, &self.writer.store);
        let (due, now) = (areas.oldest_undiscarded()? + DISCARD_AFTER, poller::now());
        if due <= now && !self.chores.discarding.replace(true) {
            let take = || areas.take_undiscarded(store, now - DISCARD_AFTER);
            let pins: Vec<_> = std::iter::from_fn(take).take(DISCARDS_AT_ONCE).collect();
            let (array, discarding) = (store.array.clone(), self.chores.discarding.clone());
            poller::spawn(async move {
                // A fault is kept in the array, where the next writer meets it.
                join_all(pins.iter().map(|pin| array.discard(pin.area))).await;
                discarding.set(false);
            });
        }
        Some(due.saturating_sub(now).max(DISCARD_PAUSE))
    }
}
