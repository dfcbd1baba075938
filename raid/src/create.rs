//! Making a pool of bare drives, and bare drives of a pool.

use std::io;
use std::sync::Arc;

use futures_util::future::join_all;
use poller::{Drive, PAGE_SIZE, Page, Pages};

use crate::flight::Flight;
use crate::geometry::{END_BLOCKS, GROUP_DRIVES, LOG_DRIVES, MAX_DRIVES, Shape};
use crate::label::{Ballot, Label, Membership, random_uuid};
use crate::layout::{Layout, MIB};
use crate::membership::Control;
use crate::root::{ENDS, Stamp, root_block};
use crate::topology::Seat;
use crate::{Array, Error, Faulted, Geometry, MAX_ROOT_PAYLOAD, Root, Topology, inspect};

/// A pool to be made. Each group uses as much of each drive as its smallest has.
#[derive(Clone)]
pub struct Plan {
    pub name: String,
    pub groups: Vec<Vec<Drive>>,
    /// With none, the log goes on the first group.
    pub log: Vec<Drive>,
    pub layout: Layout,
}

impl Plan {
    fn drives(&self) -> impl Iterator<Item = &Drive> {
        self.groups.iter().flatten().chain(&self.log)
    }

    fn check_counts(&self) -> Result<(), Error> {
        let mut sizes = self.groups.iter().map(Vec::len).chain(self.groups.is_empty().then_some(0));
        if let Some(size) = sizes.find(|size| !GROUP_DRIVES.contains(size)) {
            return Err(Error::GroupSize(size));
        }
        if !self.log.is_empty() && !LOG_DRIVES.contains(&self.log.len()) {
            return Err(Error::LogSize(self.log.len()));
        }
        match self.drives().count() {
            count if count > MAX_DRIVES => Err(Error::TooManyDrives(count)),
            _ => check_names(self.drives()),
        }
    }

    fn geometry(&self) -> Result<Geometry, Error> {
        self.check_counts()?;
        self.log.iter().try_for_each(|drive| check_size(drive, self.layout.min_drive_blocks))?;
        let smallest = |drives: &[Drive]| drives.iter().map(Drive::blocks).min();
        let log_drive = smallest(&self.log).or(smallest(&self.groups[0])).unwrap_or(0);
        let log_blocks =
            self.layout.log_blocks.unwrap_or((log_drive / 32).clamp(8 * MIB, 256 * MIB));
        let group = |(index, drives): (usize, &Vec<Drive>)| {
            self.layout
                .group(drives, if index == 0 && self.log.is_empty() { log_blocks } else { 0 })
        };
        let groups = self.groups.iter().enumerate().map(group).collect::<Result<_, _>>()?;
        let shape = Shape { groups, log_drives: self.log.len(), log_blocks };
        let geometry = Geometry::new(shape).ok_or(Error::BadLayout)?;
        for (slot, drive) in self.drives().enumerate() {
            check_size(drive, geometry.drive_blocks(slot))?;
        }
        Ok(geometry)
    }
}

pub(crate) fn check_names<'a>(drives: impl Iterator<Item = &'a Drive>) -> Result<(), Error> {
    let mut names: Vec<&str> = drives.map(Drive::name).collect();
    names.sort_unstable();
    match names.windows(2).find(|pair| pair[0] == pair[1]) {
        Some(pair) => Err(Error::GivenTwice(pair[0].into())),
        None => Ok(()),
    }
}

pub(crate) fn check_size(drive: &Drive, blocks: u64) -> Result<(), Error> {
    if drive.blocks() >= blocks {
        return Ok(());
    }
    let bytes = |blocks: u64| blocks.saturating_mul(PAGE_SIZE as u64);
    let (bytes, needed) = (bytes(drive.blocks()), bytes(blocks));
    Err(Error::TooSmall { drive: drive.name().into(), bytes, needed })
}

/// Refuses to go on without a drive that has only just been given.
pub(crate) fn check_written(seats: &[Seat]) -> Result<(), Error> {
    match seats.iter().find(|seat| seat.working().is_none()) {
        Some(seat) => Err(Error::Io {
            drive: seat.member.path.clone(),
            source: io::Error::other(seat.health.cause().unwrap_or_default().to_owned()),
        }),
        None => Ok(()),
    }
}

impl Array {
    /// Writes labels and a first root, and nothing else. It refuses a drive of another pool.
    pub async fn create(plan: Plan, payload: &[u8]) -> Result<(Array, Root), Error> {
        assert!(payload.len() <= MAX_ROOT_PAYLOAD);
        let geometry = Arc::new(plan.geometry()?);
        for (drive, dump) in plan.drives().zip(join_all(plan.drives().map(inspect)).await) {
            dump.check_readable()?;
            if let Some((_, pool)) = dump.pool().filter(|_| !dump.is_unfinished()) {
                return Err(Error::InPool { drive: drive.name().into(), pool: pool.into() });
            }
        }
        let seats: Vec<Seat> = plan.drives().map(Seat::of_new).collect();
        let label = Label {
            pool: random_uuid(),
            name: plan.name,
            features: Vec::new(),
            shape: geometry.shape().clone(),
            drive: seats[0].member.uuid,
            drive_blocks: 0,
            promise: 1,
            membership: Membership {
                ballot: Ballot::default(),
                forced: false,
                floor: Stamp::default(),
                members: seats.iter().map(|seat| seat.member.clone()).collect(),
                spares: Vec::new(),
            },
        };
        label.check_size()?;
        let root = Root { epoch: 1, cp: 1, payload: payload.to_vec() };
        let control = Control::new(label, root.clone(), root.stamp(), vec![0; seats.len()]);
        let topology = Topology { version: 0, geometry, seats: seats.clone(), spares: Vec::new() };
        let array = Array::new(topology, control, false);

        // No drive calls the pool finished until all hold a label and the root.
        let mut control = array.0.control.lock().await;
        array.enrol(&control, &seats).await?;
        control.label.membership.ballot.epoch = 1;
        array.write_label(&control, &seats).await?;
        check_written(&seats)?;
        drop(control);
        Ok((array, root))
    }

    /// Gives new drives the present label, and the present root in slot 0 and no other.
    pub(crate) async fn enrol(&self, control: &Control, seats: &[Seat]) -> Result<(), Error> {
        let blank = Page::zeroed;
        let roots = Pages::from_iter([control.root_copy().encode(), blank(), blank(), blank()]);
        let mut flight = Flight::begin(self).await?;
        for (seat, end) in seats.iter().flat_map(|seat| ENDS.map(|end| (seat, end))) {
            flight.add(seat, |drive| drive.write_durably(root_block(drive, end, 0), roots.clone()));
        }
        flight.land().await;
        self.write_label(control, seats).await?;
        check_written(seats)
    }

    /// Stops the array, and wipes its working drives and spares. Failed drives keep their labels.
    pub async fn destroy(&self) -> Result<(), Error> {
        if self.0.read_only {
            self.writable()?;
        }
        let _control = self.0.control.lock().await;
        self.0.fault.get_or_init(|| Faulted::new("the pool has been destroyed"));
        let topology = self.snapshot();
        let members = topology.seats.iter().filter_map(Seat::working);
        let spares = topology.spares.iter().filter_map(|(_, drive)| drive.as_ref());
        wipe(&members.chain(spares).cloned().collect::<Vec<_>>()).await
    }
}

/// Erases the labels and roots of drives that no open array holds. It tries all, whichever fail.
pub async fn wipe(drives: &[Drive]) -> Result<(), Error> {
    let zeros: Pages = (0..END_BLOCKS).map(|_| Page::zeroed()).collect();
    let mut writes = Vec::new();
    for drive in drives.iter().filter(|drive| drive.blocks() >= 2 * END_BLOCKS) {
        for block in [0, drive.blocks() - END_BLOCKS] {
            writes.push((drive, drive.write_durably(block, zeros.clone())));
        }
    }
    let mut result = Ok(());
    for (drive, write) in writes {
        let outcome = write.await;
        result =
            result.and(outcome.map_err(|source| Error::Io { drive: drive.name().into(), source }));
    }
    result
}
