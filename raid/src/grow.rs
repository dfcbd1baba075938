//! Adding a RAID group to an open pool.
//!
//! The group's areas and blocks are numbered after all the others, so no address changes. Its drives
//! get a label and the root first, and one ballot then makes them members, with the new shape.

use std::sync::Arc;

use poller::Drive;

use crate::create::{check_names, check_size};
use crate::geometry::{GROUP_DRIVES, MAX_DRIVES};
use crate::topology::Seat;
use crate::{Array, Error, Geometry, Layout, Topology};

impl Array {
    /// The pool may then have at most `most_blocks`. After a crash the group is there whole, or not
    /// at all, and its drives can then be added again.
    pub async fn add_group(
        &self,
        drives: Vec<Drive>,
        layout: Layout,
        most_blocks: u64,
    ) -> Result<(), Error> {
        if !GROUP_DRIVES.contains(&drives.len()) {
            return Err(Error::GroupSize(drives.len()));
        }
        check_names(drives.iter())?;
        self.change(async move |array, control| {
            let mut next = Topology::clone(&array.snapshot());
            let count = next.seats.len() + next.spares.len() + drives.len();
            if count > MAX_DRIVES {
                return Err(Error::TooManyDrives(count));
            }
            let mut shape = next.geometry.shape().clone();
            let first = shape.groups.iter().map(|group| group.drives).sum();
            shape.groups.push(layout.group(&drives, 0)?);
            let geometry = Geometry::new(shape).filter(|geometry| geometry.blocks() <= most_blocks);
            let geometry = Arc::new(geometry.ok_or(Error::BadLayout)?);
            for drive in &drives {
                check_size(drive, geometry.drive_blocks(first))?;
                if next.spare_named(drive.name()).is_some() {
                    let (drive, pool) = (drive.name().into(), array.name().into());
                    return Err(Error::InPool { drive, pool });
                }
                array.check_free(&next, drive).await?;
            }
            let seats: Vec<Seat> = drives.iter().map(Seat::of_new).collect();
            next.seats.splice(first..first, seats.iter().cloned());
            next.geometry = geometry.clone();
            control.proposal(&next).check_size()?;
            array.enrol(control, &seats).await?;
            control.root_slots.splice(first..first, seats.iter().map(|_| 0));
            array.record(control, next).await?;
            array.0.geometries.publish(geometry);
            Ok(())
        })
        .await
    }
}
