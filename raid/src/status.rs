//! What an operator sees of an array.

use std::sync::atomic::{AtomicU64, Ordering};

use poller::Drive;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use crate::topology::Seat;
use crate::{Array, Geometry};

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Status {
    pub state: State,
    /// Why it is faulted.
    pub fault: Option<String>,
    pub drives: Vec<DriveStatus>,
    pub spares: Vec<SpareStatus>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Online,
    Degraded,
    Faulted,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum DriveState {
    Online,
    Rebuilding,
    Failed,
    /// Failed, and not found when the pool was opened.
    Missing,
}

/// Counts start when the drive is opened.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct DriveStatus {
    /// `None` for a log drive.
    pub group: Option<usize>,
    pub uuid: Uuid,
    /// Where it was last seen.
    pub path: String,
    pub state: DriveState,
    /// Why it failed, if that was since the pool was last closed.
    pub cause: Option<String>,
    /// During a rebuild, the areas that are durably done, and all that there are.
    pub rebuilt_areas: Option<(u32, u32)>,
    pub read_errors: u64,
    pub write_errors: u64,
    pub checksum_errors: u64,
    pub repairs: u64,
    pub reads: u64,
    pub read_bytes: u64,
    pub writes: u64,
    pub written_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct SpareStatus {
    pub path: String,
    pub present: bool,
}

impl Array {
    pub fn status(&self) -> Status {
        let topology = self.topology();
        let fault = self.0.fault.get().map(ToString::to_string);
        let state = match fault {
            Some(_) => State::Faulted,
            None if topology.seats.iter().all(Seat::is_whole) => State::Online,
            None => State::Degraded,
        };
        let drives = topology.seats.iter().enumerate();
        let drives = drives.map(|(slot, seat)| seat.status(&topology.geometry, slot)).collect();
        let spares = topology.spares.iter().map(|(spare, drive)| SpareStatus {
            path: spare.path.clone(),
            present: drive.is_some(),
        });
        Status { state, fault, drives, spares: spares.collect() }
    }
}

impl Seat {
    fn status(&self, geometry: &Geometry, slot: usize) -> DriveStatus {
        let state = match self.working() {
            Some(_) if self.is_whole() => DriveState::Online,
            Some(_) => DriveState::Rebuilding,
            None if self.present => DriveState::Failed,
            None => DriveState::Missing,
        };
        let areas = geometry.areas_of_slot(slot);
        let load = |counter: &AtomicU64| counter.load(Ordering::Relaxed);
        let (reads, read_bytes) = self.drive.as_ref().map_or((0, 0), Drive::reads);
        let (writes, written_bytes) = self.drive.as_ref().map_or((0, 0), Drive::writes);
        DriveStatus {
            group: geometry.group_of_slot(slot),
            uuid: self.member.uuid,
            path: self.member.path.clone(),
            state,
            cause: self.health.cause().map(str::to_owned),
            rebuilt_areas: self.cursor().map(|at| (at - areas.start, areas.end - areas.start)),
            read_errors: load(&self.health.read_errors),
            write_errors: load(&self.health.write_errors),
            checksum_errors: load(&self.health.checksum_errors),
            repairs: load(&self.health.repairs),
            reads,
            read_bytes,
            writes,
            written_bytes,
        }
    }
}
