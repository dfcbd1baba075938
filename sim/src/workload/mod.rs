//! Hosts and an administrator, and the model against which their results are checked.
//!
//! Whatever breaks a promise panics, as a broken invariant inside the server does.

mod admin;
mod commands;
mod fabric;
mod host;
mod model;
mod route;
mod shape;
mod upkeep;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::time::Duration;

pub use admin::{Admin, Chore};
pub use commands::Target;
pub use fabric::{Adapter, Fabric, export_name, portal};
pub use host::{Host, Operation};
pub use model::{Excuses, Model, Place};
use poller::{PAGE_SIZE, Signal};
pub use shape::Shape;
use tokio::sync::{Mutex, RwLock};
pub use upkeep::{Job, Technician};
use wafl::{Engine, Pool};

use crate::census::{Event, note};
use crate::oracle::Version;
use crate::shelf::{Hardware, Shelf};
use crate::world::World;

/// What an emptied pool may still use, for its own metadata.
const LEFTOVER_BLOCKS: u64 = 64;

/// An open pool, for one life of the server. All logical cores share it, since they share a thread.
pub struct Session {
    pub world: World,
    hardware: Hardware,
    pub engine: Engine,
    pub pool: Pool,
    pub fabric: Fabric,
    pub model: Rc<RefCell<Model>>,
    stopping: Cell<bool>,
    /// Where the last operation went.
    hot: RefCell<Option<(Place, usize)>>,
    counted: Signal,
    /// Held while drives are changed, or the pool is asked about them.
    upkeep: Mutex<()>,
    /// Shared by hosts during each operation.
    in_use: RwLock<()>,
}

impl Session {
    /// Checks that the pool has the LUNs and snapshots that it should.
    pub fn new(Shelf { world, hardware, model }: Shelf, engine: Engine, pool: Pool) -> Session {
        model.borrow_mut().reconcile(&pool);
        let (fabric, stopping, hot, counted, upkeep, in_use) = Default::default();
        Session {
            world,
            hardware,
            engine,
            pool,
            fabric,
            model,
            stopping,
            hot,
            counted,
            upkeep,
            in_use,
        }
    }

    /// Has hosts and the administrator end after their present commands.
    pub fn stop(&self) {
        self.stopping.set(true);
        self.counted.notify();
    }

    pub fn operations(&self) -> u64 {
        self.model.borrow().operations
    }

    /// Waits until that many operations are done, or the session stops.
    pub async fn reach(&self, operations: u64) {
        self.counted.until(|| self.stopping.get() || self.operations() >= operations).await;
    }

    /// Reads back what is in doubt or was written since the last time, or else everything.
    pub async fn verify(&self, everything: bool) {
        let catalog = self.model.borrow().catalog.clone();
        let (since, next) = {
            let model = self.model.borrow();
            (model.unverified, model.oracle.next_version())
        };
        for target in catalog.luns.into_keys().filter_map(|place| Target::new(self, place)) {
            match everything {
                true => target.verify(target.shape.all_cells()).await,
                false => self.verify_suspects(&target, since).await,
            }
        }
        self.model.borrow_mut().unverified = next;
    }

    /// Deletes every snapshot and LUN.
    pub async fn clear(&self) {
        let catalog = self.model.borrow().catalog.clone();
        let luns_first = self.world.dice().bool();
        for luns in [luns_first, !luns_first] {
            for (place, _) in catalog.live().filter(|_| luns) {
                self.delete_lun(place.clone()).await;
            }
            for (volume, name) in catalog.snapshots.iter().filter(|_| !luns) {
                self.delete_snapshot(volume.clone(), name.clone()).await;
            }
        }
        for volume in self.pool.volumes().await {
            let delete = wafl::Change::DeleteVolume { volume: volume.name };
            self.pool.change(delete).await.expect("an empty volume can be deleted");
        }
        assert!(self.pool.volumes().await.is_empty());
    }

    /// Waits for an emptied pool to give its space back, which may take several CPs.
    pub async fn await_space(&self) {
        let mut used = 0;
        for _ in 0..60 {
            self.sync().await;
            used = self.pool.status().await.used_bytes / PAGE_SIZE as u64;
            if used <= LEFTOVER_BLOCKS {
                return;
            }
            poller::sleep(Duration::from_secs(1)).await;
        }
        panic!("{used} blocks are still in use, long after everything was deleted");
    }

    async fn verify_suspects(&self, target: &Target<'_>, since: Version) {
        let suspects = self.model.borrow().oracle.suspects(target.image, since);
        for cells in suspects {
            target.verify(cells).await;
        }
    }

    fn count(&self) {
        note(Event::Command);
        self.model.borrow_mut().operations += 1;
        self.world.progress();
        self.counted.notify();
    }
}
