//! What the server does unasked: it checks drives, warns of full pools, and reopens faulted ones.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::{Duration, Instant, SystemTime};

use tokio::time::sleep;
use uuid::Uuid;

use super::control::Control;
use super::known::{Folder, KnownPool};
use super::{custody, opening};
use crate::api::{self, Error, show_size};

const TICK: Duration = Duration::from_secs(1);
const TICKS_BETWEEN_VETTINGS: u64 = 5;
const BETWEEN_WARNINGS: Duration = Duration::from_secs(60);
/// Each reopening cuts hosts off, so the wait before the next one doubles, up to this.
const LONGEST_WAIT: Duration = Duration::from_secs(300);

pub async fn open_pools(control: Rc<Control>) {
    let mut warned = BTreeMap::new();
    for tick in 1u64.. {
        sleep(TICK).await;
        let pools = control.service.pools().await;
        // A pool that hovers at the mark is not warned of each time that it crosses.
        warned.retain(|uuid, at: &mut Instant| {
            at.elapsed() < BETWEEN_WARNINGS
                || pools.iter().any(|pool| pool.uuid == *uuid && pool.nearly_full)
        });
        for pool in pools.iter().filter(|pool| pool.nearly_full) {
            warned.entry(pool.uuid).or_insert_with(|| warn_of_fullness(pool));
        }
        if tick.is_multiple_of(TICKS_BETWEEN_VETTINGS) {
            for pool in control.service.open_pools() {
                // Its only errors are the pool's faults, which are logged where they arise.
                let _ = pool.vet_drives().await;
            }
        }
    }
}

fn warn_of_fullness(pool: &api::Pool) -> Instant {
    let free = pool.size_bytes.saturating_sub(pool.used_bytes + pool.reserved_bytes);
    tracing::warn!(
        pool = pool.name,
        free = show_size(free),
        "the pool is nearly full: unmap blocks or delete something, before writes are refused"
    );
    Instant::now()
}

/// What is remembered of a pool that has been faulted.
#[derive(Default)]
struct Vigil {
    /// Its drives at the last look, with their sizes and times of change.
    drives: Vec<(PathBuf, Option<(u64, SystemTime)>)>,
    tried: Option<Instant>,
    wait: Duration,
}

pub async fn faulted_pools(control: Rc<Control>) {
    let mut vigils = BTreeMap::<Option<Uuid>, Vigil>::new();
    loop {
        sleep(TICK).await;
        let folder = &mut *control.folder.lock().await;
        let known = folder.known().pools.clone();
        vigils.retain(|uuid, _| known.iter().any(|pool| pool.uuid == *uuid));
        for pool in known {
            // Reopening does not mend a pool that stopped for another cause than its drives.
            let open = control.service.open_pool(&pool.name);
            if open.is_ok_and(|open| !open.array().is_faulted()) {
                continue;
            }
            if let Err(error) =
                vigils.entry(pool.uuid).or_default().look(&control, folder, &pool).await
            {
                tracing::error!(pool = pool.name, "still faulted: {error}");
            }
        }
    }
}

impl Vigil {
    async fn look(
        &mut self,
        control: &Control,
        folder: &mut Folder,
        known: &KnownPool,
    ) -> Result<(), Error> {
        let seen = custody::sighting(control, folder, known).await?;
        let stamp = |path: &PathBuf| {
            let file = path.metadata().and_then(|file| Ok((file.len(), file.modified()?)));
            (path.clone(), file.ok())
        };
        let before = std::mem::replace(&mut self.drives, seen.paths.iter().map(stamp).collect());
        if !before.iter().map(|(path, _)| path).eq(&seen.paths) {
            self.tried = None;
        }
        // Drives tend to return together, and one that is left out needs a rebuild. A file may
        // still be being copied back. So nothing is tried until a tick has passed without change.
        if before != self.drives || self.tried.is_some_and(|at| at.elapsed() < self.wait) {
            return Ok(());
        }
        if let Err(error) = opening::rehearse(&control.service, &seen).await {
            if let Some(shown) = control.unopened.borrow_mut().get_mut(&known.name) {
                *shown = opening::faulted(&seen, &opening::absent(folder, &seen), &error);
            }
            return Ok(());
        }
        let again =
            self.tried.replace(Instant::now()).is_some_and(|at| at.elapsed() < 2 * LONGEST_WAIT);
        self.wait = if again { (2 * self.wait).min(LONGEST_WAIT) } else { 2 * TICK };
        tracing::info!(pool = known.name, "opening the faulted pool again");
        custody::reopen(control, folder, &seen, false).await
    }
}
