//! An open array, and its reads and writes of stripes and of the log.

use std::io;
use std::ops::Deref;
use std::sync::atomic::AtomicUsize;
use std::sync::{Arc, OnceLock};

use arc_swap::ArcSwap;
use poller::{Drive, DriveWrite, Page, Pages, Slice, Volley};
use tokio::sync::Mutex;
use uuid::Uuid;

use crate::flight::Flight;
use crate::geometry::{END_BLOCKS, Geometries, Place};
use crate::membership::Control;
use crate::topology::{Health, Seat};
use crate::{AaNumber, Faulted, Geometry, Pvbn, Topology, parity};

/// The drives of one pool. Any core may use it, and any of its futures may be dropped.
///
/// The drives are released when the last clone goes.
#[derive(Clone)]
pub struct Array(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    name: String,
    uuid: Uuid,
    /// It follows the topology, so the topology knows every area that it does.
    pub geometries: Geometries,
    pub read_only: bool,
    /// Replaced only by the holder of `control`.
    pub topology: ArcSwap<Topology>,
    pub control: Mutex<Control>,
    pub fault: OnceLock<Faulted>,
    /// Flights that were dropped, and have not landed.
    pub stragglers: AtomicUsize,
}

/// Spares callers the type of arc-swap's guard.
struct Loaded(arc_swap::Guard<Arc<Topology>>);

impl Deref for Loaded {
    type Target = Topology;

    #[inline]
    fn deref(&self) -> &Topology {
        &self.0
    }
}

impl Array {
    pub(crate) fn new(topology: Topology, control: Control, read_only: bool) -> Array {
        Array(Arc::new(Shared {
            name: control.label.name.clone(),
            uuid: control.label.pool,
            geometries: Geometries::new(topology.geometry.clone()),
            read_only,
            topology: ArcSwap::from_pointee(topology),
            control: Mutex::new(control),
            fault: OnceLock::new(),
            stragglers: AtomicUsize::new(0),
        }))
    }

    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn uuid(&self) -> Uuid {
        self.0.uuid
    }

    #[inline]
    pub fn geometry(&self) -> &Geometry {
        self.0.geometries.newest()
    }

    /// It takes no lock. Do not hold it across an await.
    #[inline]
    pub fn topology(&self) -> impl Deref<Target = Topology> + use<> {
        Loaded(self.0.topology.load())
    }

    pub fn is_faulted(&self) -> bool {
        self.0.fault.get().is_some()
    }

    /// Writes whole stripes to the drives' caches; [`Array::commit_root`] makes them durable.
    /// `pages` holds the first column's blocks, then the second's, and so on.
    pub async fn write_tetris(
        &self,
        aa: AaNumber,
        first_stripe: u32,
        pages: Vec<Page>,
    ) -> Result<(), Faulted> {
        self.write_stripes(aa, first_stripe, pages, Drive::write).await
    }

    /// The same, but it returns once each column is durable, or its drive's absence is.
    pub async fn write_tetris_durably(
        &self,
        aa: AaNumber,
        first_stripe: u32,
        pages: Vec<Page>,
    ) -> Result<(), Faulted> {
        self.write_stripes(aa, first_stripe, pages, Drive::write_durably).await
    }

    async fn write_stripes(
        &self,
        aa: AaNumber,
        first_stripe: u32,
        pages: Vec<Page>,
        write: fn(&Drive, u64, Pages) -> DriveWrite,
    ) -> Result<(), Faulted> {
        let area = self.geometry().area(aa);
        let stripes = pages.len() / area.width as usize;
        assert!(stripes * area.width as usize == pages.len(), "a tetris is whole stripes");

        assert!(first_stripe + stripes as u32 <= area.stripes, "a tetris stays in its area");

        let volley = &mut Volley::default();
        pages.iter().for_each(|page| page.aim_at(volley));
        volley.fire();
        let mut parities = [Vec::with_capacity(stripes), Vec::with_capacity(stripes)];
        let mut slice = Slice::begin();
        for stripe in 0..stripes {
            let [row, diagonal] = parity::parities(pages[stripe..].iter().step_by(stripes));
            parities[0].push(row);
            parities[1].push(diagonal);
            slice.pause().await;
        }

        // A drive that joins meanwhile gets its column too, since its rebuild may pass these stripes.
        let mut written: Option<Arc<Topology>> = None;
        loop {
            let mut flight = Flight::begin(self).await?;
            let topology = self.snapshot();
            let columns = pages.chunks(stripes).chain(parities.iter().map(Vec::as_slice));
            for (column, pages) in columns.enumerate() {
                let place = Place { aa, stripe: first_stripe, column };
                let (seat, block) = topology.seat(place);
                let has_it =
                    |old: &Arc<Topology>| Arc::ptr_eq(&old.seat(place).0.health, &seat.health);
                if !written.as_ref().is_some_and(has_it) {
                    flight.add(seat, |drive| write(drive, block, pages.iter().cloned().collect()));
                }
            }
            flight.land().await;
            self.settle().await?;
            if self.topology().version == topology.version {
                return Ok(());
            }
            written = Some(topology);
        }
    }

    /// Reads a run of blocks in one column, and verifies nothing. `None` calls for
    /// [`Array::recover`].
    pub async fn read(&self, first: Pvbn, count: usize) -> Option<Pages> {
        let place = self.geometry().place(first)?;
        let stripes = self.geometry().area(place.aa).stripes;
        assert!(count <= (stripes - place.stripe) as usize, "a read stays in its column");
        let (health, read) = {
            let topology = self.topology();
            let (seat, block) = topology.seat(place);
            (seat.health.clone(), seat.readable(place.aa)?.read(block, count))
        };
        read.await.inspect_err(|error| self.note_read_error(&health, error)).ok()
    }

    /// Reports the failure of a read from a drive that [`Topology::locate`] gave. After a timeout,
    /// this keeps [`Array::recover`] from waiting for the same drive again.
    pub fn report(&self, pvbn: Pvbn, error: &io::Error) {
        let Some(place) = self.geometry().place(pvbn) else { return };
        let topology = self.topology();
        let (seat, _) = topology.seat(place);
        // A drive that has since taken the seat is not yet readable, and is not to blame.
        if seat.readable(place.aa).is_some() {
            self.note_read_error(&seat.health, error);
        }
    }

    /// The size of the log on each of its members.
    pub fn log_blocks(&self) -> u64 {
        self.geometry().shape().log_blocks
    }

    pub fn log_members(&self) -> usize {
        self.geometry().log_slots().len()
    }

    /// Whether it takes writes, as one that is being rebuilt does.
    pub fn log_member_works(&self, member: usize) -> bool {
        self.topology().log_seat(member).working().is_some()
    }

    /// Returns once the pages are durable on the member, or its absence is durable on the others.
    pub async fn write_log(&self, member: usize, at: u64, pages: Pages) -> Result<(), Faulted> {
        let block = self.log_block(at, pages.len());
        let mut flight = Flight::begin(self).await?;
        flight.add(self.topology().log_seat(member), |drive| drive.write_durably(block, pages));
        flight.land().await;
        self.settle().await
    }

    /// Blocks that this pool never wrote to this drive may hold anything. One that cannot be read is
    /// `None`, and it is an error if that may be for want of a third drive.
    pub async fn read_log(
        &self,
        member: usize,
        at: u64,
        count: usize,
    ) -> Result<Vec<Option<Page>>, Faulted> {
        self.read_back(self.snapshot().log_seat(member), self.log_block(at, count), count).await
    }

    /// As [`Array::read_log`], for one column of stripes that no root yet reaches.
    pub async fn read_logged_column(
        &self,
        aa: AaNumber,
        stripe: u32,
        column: usize,
        count: usize,
    ) -> Result<Vec<Option<Page>>, Faulted> {
        let topology = self.snapshot();
        let (seat, first) = topology.seat(Place { aa, stripe, column });
        self.read_back(seat, first, count).await
    }

    async fn read_back(
        &self,
        seat: &Seat,
        first: u64,
        count: usize,
    ) -> Result<Vec<Option<Page>>, Faulted> {
        let blocks = self.read_all(seat, seat.working(), first, count).await;
        if !self.0.read_only && blocks.iter().any(Option::is_none) {
            self.settle().await?;
        }
        Ok(blocks)
    }

    fn log_block(&self, at: u64, count: usize) -> u64 {
        assert!(at + count as u64 <= self.log_blocks(), "I/O outside the log");
        END_BLOCKS + at
    }

    /// A topology that may be held across an await.
    pub(crate) fn snapshot(&self) -> Arc<Topology> {
        self.0.topology.load_full()
    }

    pub(crate) fn note_read_error(&self, health: &Health, error: &io::Error) {
        health.read_failed(error);
        self.record_if_broken(health);
    }

    pub(crate) fn record_if_broken(&self, health: &Health) {
        if health.is_broken() {
            // A fault is kept in the array, where the next writer meets it.
            let array = self.clone();
            poller::spawn(async move { drop(array.settle().await) });
        }
    }

    pub(crate) fn writable(&self) -> Result<(), Faulted> {
        match self.0.fault.get() {
            Some(fault) => Err(fault.clone()),
            None if self.0.read_only => Err(Faulted::new("the pool is open only for reading")),
            None => Ok(()),
        }
    }

    /// Stops all writes. Gives the first reason, if there was one before.
    pub(crate) fn fault(&self, fault: Faulted) -> Faulted {
        let first = self.0.fault.get_or_init(|| {
            tracing::error!(pool = self.name(), reason = %fault, "a pool has stopped");
            fault
        });
        first.clone()
    }
}
