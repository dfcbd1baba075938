//! Replacing drives, filling the new ones, and spares.
//!
//! The array does not know which stripes are in use, so its owner drives a rebuild:
//!
//! 1. Take a [`Rebuild`] from [`Array::next_rebuild`].
//! 2. For each of its areas in order, pass the stripes in use to [`Array::rebuild_stripes`]. That is
//!    all those whose tetris was written before the replacement, committed or not.
//! 3. Now and then call [`Array::advance_rebuild`], and perhaps start again from step 1, to take in
//!    a second new drive.
//! 4. Once the log holds nothing from before the replacement, call [`Array::finish_rebuild`].

use std::ops::Range;

use poller::{Drive, Page};
use uuid::Uuid;

use crate::create::{check_size, wipe};
use crate::geometry::MAX_DRIVES;
use crate::label::{Member, MemberState, Spare, random_uuid};
use crate::membership::Control;
use crate::topology::Seat;
use crate::{AaNumber, Array, Error, Faulted, Findings, Pvbn, Topology, Verdict, inspect};

/// The new drives of one group, or of the log. A drive that joins later is not part of it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rebuild {
    areas: Range<u32>,
    members: Vec<Uuid>,
}

impl Rebuild {
    /// The areas that are still to do. Log drives have none.
    pub fn areas(&self) -> Range<u32> {
        self.areas.clone()
    }
}

impl Array {
    /// Puts `new` in the place of the member last known as `old`, which need not have failed.
    /// `new` may be one of [`Array::spares`], or a drive that this pool has failed.
    pub async fn replace(&self, old: &str, new: Drive) -> Result<(), Error> {
        let old = old.to_owned();
        self.change(async move |array, control| {
            let topology = array.snapshot();
            let seats = &topology.seats;
            // A missing drive's path may since have passed to a working one.
            let named = (0..seats.len()).filter(|slot| seats[*slot].member.path == old);
            let slot = named.min_by_key(|slot| seats[*slot].working().is_some());
            array.install(control, slot.ok_or(Error::NoSuchDrive(old))?, new).await
        })
        .await
    }

    /// Puts spares in the places of drives that have failed. It chooses both under the lock, so it
    /// never takes a spare that was just removed, nor a place that was just filled.
    pub async fn use_spares(&self) -> Result<(), Faulted> {
        let is_vacant = |seat: &Seat| seat.working().is_none();
        if self.spares().is_empty() || !self.topology().seats.iter().any(is_vacant) {
            return Ok(());
        }
        self.change(async move |array, control| {
            for (slot, seat) in array.snapshot().seats.iter().enumerate() {
                for new in array.spares().into_iter().filter(|_| is_vacant(seat)) {
                    let (pool, failed, spare) = (array.name(), &seat.member.path, new.name());
                    if array.install(control, slot, new.clone()).await.is_ok() {
                        tracing::warn!(pool, failed, spare, "a spare has taken over");
                        break;
                    }
                }
            }
            array.writable()
        })
        .await
    }

    async fn install(&self, control: &mut Control, slot: usize, new: Drive) -> Result<(), Error> {
        let mut next = Topology::clone(&self.snapshot());
        check_size(&new, next.geometry.drive_blocks(slot))?;
        let spare = next.spare_named(new.name()).map(|index| next.spares.remove(index).0);
        self.check_free(&next, &new).await?;

        let cursor = next.geometry.areas_of_slot(slot).start;
        let member = Member {
            uuid: spare.map_or_else(random_uuid, |spare| spare.uuid),
            path: new.name().into(),
            state: MemberState::Rebuilding { cursor },
        };
        let before = std::mem::replace(&mut next.seats[slot], Seat::new(member, Some(new)));
        control.proposal(&next).check_size()?;
        if before.is_whole() && !next.excess_losses().is_empty() {
            return Err(Error::Needed(before.member.path));
        }
        self.enrol(control, &next.seats[slot..=slot]).await?;
        control.root_slots[slot] = 0;
        self.record(control, next).await?;
        before.health.retire();
        Ok(())
    }

    pub fn next_rebuild(&self) -> Option<Rebuild> {
        let topology = self.topology();
        topology.geometry.sets().find_map(|slots| {
            let end = topology.geometry.areas_of_slot(slots.start).end;
            let new = topology.seats[slots].iter();
            let new = new.filter(|seat| seat.working().is_some() && seat.cursor().is_some());
            let start = new.clone().filter_map(Seat::cursor).min()?;
            Some(Rebuild { areas: start..end, members: new.map(|seat| seat.member.uuid).collect() })
        })
    }

    /// As [`Array::scrub_stripes`], and writes the columns of the drives that are being rebuilt.
    pub async fn rebuild_stripes(
        &self,
        aa: AaNumber,
        stripes: Range<u32>,
        judge: impl Fn(Pvbn, &Page) -> Verdict,
    ) -> Result<Findings, Faulted> {
        self.writable()?;
        self.sweep(aa, stripes, &judge, true).await
    }

    /// Records that the areas below `next` are done. They are read from the new drives from now
    /// on, and a restart resumes here.
    pub async fn advance_rebuild(&self, rebuild: &Rebuild, next: AaNumber) -> Result<(), Faulted> {
        assert!(next.0 <= rebuild.areas.end, "the area is in the group");
        self.promote(rebuild, move |cursor| MemberState::Rebuilding { cursor: next.0.max(cursor) })
            .await
    }

    /// Records that all its areas are done, so that the new drives count as whole.
    pub async fn finish_rebuild(&self, rebuild: &Rebuild) -> Result<(), Faulted> {
        self.promote(rebuild, |_| MemberState::Online).await
    }

    async fn promote(
        &self,
        rebuild: &Rebuild,
        state: impl Fn(u32) -> MemberState + 'static,
    ) -> Result<(), Faulted> {
        let members = rebuild.members.clone();
        self.change(async move |array, control| {
            let mut next = Topology::clone(&array.snapshot());
            let mut promoted = Vec::new();
            for seat in next.seats.iter_mut().filter(|seat| members.contains(&seat.member.uuid)) {
                if let Some(cursor) = seat.cursor() {
                    seat.member.state = state(cursor);
                    promoted.push(seat.clone());
                }
            }
            array.flush(&promoted).await?;
            array.record(control, next).await
        })
        .await
    }

    /// The spares that are present.
    pub fn spares(&self) -> Vec<Drive> {
        self.topology().spares.iter().filter_map(|(_, drive)| drive.clone()).collect()
    }

    /// The drive must be large enough to stand in for some member.
    pub async fn add_spare(&self, drive: Drive) -> Result<(), Error> {
        self.change(async move |array, control| {
            let mut next = Topology::clone(&array.snapshot());
            let sizes = (0..next.seats.len()).map(|slot| next.geometry.drive_blocks(slot));
            check_size(&drive, sizes.min().expect("a pool has drives"))?;
            if next.spare_named(drive.name()).is_some() {
                return Err(Error::GivenTwice(drive.name().into()));
            }
            array.check_free(&next, &drive).await?;
            let (uuid, path) = (random_uuid(), drive.name().to_owned());
            next.spares.push((Spare { uuid, path: path.clone() }, Some(drive.clone())));
            let drives = next.seats.len() + next.spares.len();
            if drives > MAX_DRIVES {
                return Err(Error::TooManyDrives(drives));
            }
            control.proposal(&next).check_size()?;
            let member = Member { uuid, path, state: MemberState::Online };
            array.enrol(control, &[Seat::new(member, Some(drive))]).await?;
            Ok(array.record(control, next).await?)
        })
        .await
    }

    /// Forgets a spare, and wipes it if it is present.
    pub async fn remove_spare(&self, path: &str) -> Result<(), Error> {
        let path = path.to_owned();
        self.change(async move |array, control| {
            let mut next = Topology::clone(&array.snapshot());
            let index = next.spares.iter().position(|(spare, _)| spare.path == path);
            let (_, drive) = next.spares.remove(index.ok_or(Error::NoSuchDrive(path))?);
            array.record(control, next).await?;
            wipe(drive.as_slice()).await
        })
        .await
    }

    /// Refuses a drive that holds anything of worth, or on which an old write may still land.
    pub(crate) async fn check_free(&self, topology: &Topology, drive: &Drive) -> Result<(), Error> {
        let taken = |pool: &str| Error::InPool { drive: drive.name().into(), pool: pool.into() };
        let mut working = topology.seats.iter().filter(|seat| seat.working().is_some());
        if working.clone().any(|seat| seat.member.path == drive.name()) {
            return Err(taken(self.name()));
        }
        if drive.is_busy() {
            return Err(Error::Busy(drive.name().into()));
        }
        let dump = inspect(drive).await;
        dump.check_readable()?;
        let Some((uuid, pool)) = dump.pool().filter(|_| !dump.is_unfinished()) else {
            return Ok(());
        };
        let is_member =
            dump.label().is_some_and(|it| working.any(|seat| seat.member.uuid == it.drive));
        if uuid != self.uuid() || is_member { Err(taken(pool)) } else { Ok(()) }
    }
}

impl Topology {
    pub(crate) fn spare_named(&self, name: &str) -> Option<usize> {
        self.spares.iter().position(|(spare, drive)| drive.is_some() && spare.path == name)
    }
}
