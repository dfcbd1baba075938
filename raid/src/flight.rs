//! Writes in flight, whose outcome is never lost.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Duration;

use poller::{Drive, DriveWrite};
use smallvec::SmallVec;

use crate::topology::{Health, Seat, count};
use crate::{Array, Faulted};

type Writes = SmallVec<[(Arc<Health>, DriveWrite); 4]>;

/// Writes and flushes that run together. One that fails marks its drive as broken.
///
/// If this is dropped early, a task sees them out, and new writes wait for it. Otherwise an
/// abandoned write could land on top of a later one.
pub(crate) struct Flight<'a> {
    array: &'a Array,
    writes: Writes,
}

impl<'a> Flight<'a> {
    pub async fn begin(array: &'a Array) -> Result<Flight<'a>, Faulted> {
        while array.0.stragglers.load(Ordering::SeqCst) > 0 {
            poller::sleep(Duration::from_millis(1)).await;
        }
        array.writable()?;
        Ok(Flight { array, writes: Writes::new() })
    }

    /// Skips a seat whose drive does not work.
    pub fn add(&mut self, seat: &Seat, start: impl FnOnce(&Drive) -> DriveWrite) {
        if let Some(drive) = seat.working() {
            self.writes.push((seat.health.clone(), start(drive)));
        }
    }

    pub async fn land(&mut self) {
        land(&mut self.writes).await;
    }
}

async fn land(writes: &mut Writes) {
    while let Some((health, write)) = writes.last_mut() {
        if let Some(Err(error)) = health.unless_broken(write).await {
            count(&health.write_errors);
            health.fail(&error);
        }
        writes.pop();
    }
}

impl Drop for Flight<'_> {
    fn drop(&mut self) {
        if !self.writes.is_empty() {
            self.array.0.stragglers.fetch_add(1, Ordering::SeqCst);
            let writes = std::mem::take(&mut self.writes);
            poller::spawn(Stragglers { array: self.array.clone(), writes }.land());
        }
    }
}

struct Stragglers {
    array: Array,
    writes: Writes,
}

impl Stragglers {
    async fn land(mut self) {
        land(&mut self.writes).await;
    }
}

impl Drop for Stragglers {
    fn drop(&mut self) {
        if !self.writes.is_empty() {
            self.array.fault(Faulted::interrupted());
        }
        self.array.0.stragglers.fetch_sub(1, Ordering::SeqCst);
    }
}
