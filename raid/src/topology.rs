//! Which drive sits in each slot, as a snapshot that every core reads without a lock.

use std::io;
use std::pin::pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, OnceLock};

use futures_util::future::{Either, select};
use poller::Drive;
use tokio::sync::Notify;

use crate::geometry::{Geometry, Place};
use crate::label::{Member, MemberState, Spare, random_uuid};
use crate::{AaNumber, Pvbn};

#[derive(Clone)]
pub struct Topology {
    pub(crate) version: u64,
    pub(crate) geometry: Arc<Geometry>,
    pub(crate) seats: Vec<Seat>,
    pub(crate) spares: Vec<(Spare, Option<Drive>)>,
}

impl Topology {
    /// The drive and block that hold `pvbn`, unless that drive cannot be read there.
    #[inline]
    pub fn locate(&self, pvbn: Pvbn) -> Option<(&Drive, u64)> {
        let place = self.geometry.place(pvbn)?;
        let (seat, block) = self.seat(place);
        Some((seat.readable(place.aa)?, block))
    }

    /// It grows with each change of membership.
    pub fn version(&self) -> u64 {
        self.version
    }

    #[inline]
    pub(crate) fn seat(&self, place: Place) -> (&Seat, u64) {
        let (slot, block) = self.geometry.address(place);
        (&self.seats[slot], block)
    }

    /// A new group moves the slots of log drives, so they are looked up in the same snapshot.
    pub(crate) fn log_seat(&self, member: usize) -> &Seat {
        &self.seats[self.geometry.log_slots()][member]
    }

    pub(crate) fn has_unrecorded_failure(&self) -> bool {
        self.seats.iter().any(|seat| seat.drive.is_some() && seat.health.is_broken())
    }

    /// The drives that are out, in the sets that have lost more than two.
    pub(crate) fn excess_losses(&self) -> Vec<String> {
        let losses = self.geometry.sets().map(|slots| {
            let lost = self.seats[slots].iter().filter(|seat| !seat.is_whole());
            lost.map(Seat::describe).collect::<Vec<_>>()
        });
        losses.filter(|lost| lost.len() > 2).flatten().collect()
    }
}

#[derive(Clone)]
pub(crate) struct Seat {
    pub member: Member,
    /// In a published topology, it is `None` only once the labels say that the member failed.
    pub drive: Option<Drive>,
    pub health: Arc<Health>,
    /// Whether its drive was found, in whatever state.
    pub present: bool,
}

impl Seat {
    pub fn new(member: Member, drive: Option<Drive>) -> Seat {
        let health = Arc::new(Health { path: member.path.clone(), ..Health::default() });
        Seat { member, present: drive.is_some(), drive, health }
    }

    /// For a drive of a new group, which is whole since it has nothing to hold yet.
    pub fn of_new(drive: &Drive) -> Seat {
        let (uuid, path) = (random_uuid(), drive.name().into());
        Seat::new(Member { uuid, path, state: MemberState::Online }, Some(drive.clone()))
    }

    /// Its drive, if that takes writes.
    #[inline]
    pub fn working(&self) -> Option<&Drive> {
        self.drive.as_ref().filter(|_| !self.health.is_broken())
    }

    #[inline]
    pub fn readable(&self, aa: AaNumber) -> Option<&Drive> {
        self.working().filter(|_| self.cursor().is_none_or(|cursor| aa.0 < cursor))
    }

    #[inline]
    pub fn cursor(&self) -> Option<u32> {
        match self.member.state {
            MemberState::Rebuilding { cursor } => Some(cursor),
            _ => None,
        }
    }

    pub fn is_whole(&self) -> bool {
        self.member.state == MemberState::Online && self.working().is_some()
    }

    pub fn vacate(&mut self) {
        (self.member.state, self.drive) = (MemberState::Failed, None);
    }

    pub fn describe(&self) -> String {
        let why = match self.working() {
            Some(_) => "rebuilding",
            None if self.present => self.health.cause().unwrap_or("failed earlier"),
            None => "missing",
        };
        format!("{} ({why})", self.member.path)
    }
}

/// What has gone wrong with one drive since it was opened.
#[derive(Default)]
pub(crate) struct Health {
    path: String,
    /// Set the moment that the drive fails, before the labels say so, and never cleared.
    broken: AtomicBool,
    cause: OnceLock<String>,
    broke: Notify,
    pub read_errors: AtomicU64,
    pub write_errors: AtomicU64,
    pub checksum_errors: AtomicU64,
    pub repairs: AtomicU64,
}

pub(crate) fn count(counter: &AtomicU64) {
    counter.fetch_add(1, Ordering::Relaxed);
}

impl Health {
    #[inline]
    pub fn is_broken(&self) -> bool {
        self.broken.load(Ordering::SeqCst)
    }

    pub fn fail(&self, cause: &dyn std::fmt::Display) {
        let cause = self.cause.get_or_init(|| cause.to_string());
        if self.retire() {
            tracing::error!(drive = self.path, %cause, "a drive has failed");
        }
    }

    /// Stops all I/O to the drive, even through old topologies. Says whether it had been working.
    pub fn retire(&self) -> bool {
        let was_working = !self.broken.swap(true, Ordering::SeqCst);
        self.broke.notify_waiters();
        was_working
    }

    pub fn cause(&self) -> Option<&str> {
        self.cause.get().map(String::as_str)
    }

    /// Counts repairs, and gives their number back.
    pub fn repaired(&self, blocks: u64) -> u64 {
        self.repairs.fetch_add(blocks, Ordering::Relaxed);
        blocks
    }

    pub fn read_failed(&self, error: &io::Error) {
        count(&self.read_errors);
        self.fail_if_fatal(error);
    }

    /// A drive that hangs or has shrunk fails. Other errors are mended by rewriting the block.
    pub fn fail_if_fatal(&self, error: &io::Error) {
        if matches!(error.kind(), io::ErrorKind::TimedOut | io::ErrorKind::UnexpectedEof) {
            self.fail(error);
        }
    }

    /// Gives up on `io` if the drive fails, so that a hung drive costs one timeout and not one for
    /// each operation.
    pub async fn unless_broken<T>(&self, io: impl Future<Output = T> + Unpin) -> Option<T> {
        let broke = pin!(self.broke.notified());
        if self.is_broken() {
            return None;
        }
        match select(io, broke).await {
            Either::Left((result, _)) => Some(result),
            Either::Right(_) => None,
        }
    }
}
