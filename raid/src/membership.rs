//! Changing labels and roots, one change at a time.
//!
//! Invariant 6 rests on one rule. A drive that fails is at once marked as broken, which stops I/O
//! to it, but it leaves the topology only after all the others' labels say so. Every write ends in
//! [`Array::settle`], which does not return while a broken drive is still in the topology.

use std::sync::Arc;

use poller::Pages;
use tokio::sync::oneshot;

use crate::flight::Flight;
use crate::label::{Label, Membership, label_block};
use crate::root::{End, ROOT_SLOTS, RootCopy, Stamp, root_block};
use crate::topology::Seat;
use crate::{Array, Error, Faulted, MAX_ROOT_PAYLOAD, Root, Topology};

pub(crate) struct Control {
    /// What every working drive's label says, apart from the fields about that drive.
    pub label: Label,
    /// The newest root.
    pub root: Root,
    /// The newest root that every working drive is known to hold.
    pub floor: Stamp,
    /// Where each drive holds its newest root, which the next must not overwrite.
    pub root_slots: Vec<usize>,
    /// Set during a change. The next holder sees it only if that one's core stopped.
    changing: bool,
}

impl Control {
    pub fn new(label: Label, root: Root, floor: Stamp, root_slots: Vec<usize>) -> Control {
        Control { label, root, floor, root_slots, changing: false }
    }

    pub fn label_of(&self, seat: &Seat) -> Label {
        let drive_blocks = seat.drive.as_ref().map_or(0, |drive| drive.blocks());
        Label { drive: seat.member.uuid, drive_blocks, ..self.label.clone() }
    }

    pub fn root_copy(&self) -> RootCopy {
        RootCopy { pool: self.label.pool, root: self.root.clone(), floor: self.floor }
    }

    /// The label that would record `topology`, under the present ballot.
    pub fn proposal(&self, topology: &Topology) -> Label {
        let membership = Membership {
            floor: self.floor,
            members: topology.seats.iter().map(|seat| seat.member.clone()).collect(),
            spares: topology.spares.iter().map(|(spare, _)| spare.clone()).collect(),
            ..self.label.membership
        };
        Label { membership, shape: topology.geometry.shape().clone(), ..self.label.clone() }
    }
}

/// A label on its way to a drive.
pub(crate) struct Labelling<'a> {
    pub seat: &'a Seat,
    pub pages: Pages,
    /// The pair of copies to write first. The other keeps the old label until those are durable.
    pub first_pair: usize,
}

impl Array {
    /// Flushes every drive, and then makes `payload` the durable root. It covers the tetrises whose
    /// writes had returned. `cp` must be above the last root's.
    pub async fn commit_root(&self, cp: u64, payload: &[u8]) -> Result<(), Faulted> {
        assert!(payload.len() <= MAX_ROOT_PAYLOAD);
        let payload = payload.to_vec();
        self.change(async move |array, control| {
            assert!(cp > control.root.cp, "CP numbers only grow");
            array.flush(&array.snapshot().seats).await?;
            array.record_failures(control).await?;
            array.write_root(control, Root { epoch: control.label.promise, cp, payload }).await
        })
        .await
    }

    /// Returns once the absence of every drive that has failed so far is durable.
    pub(crate) async fn settle(&self) -> Result<(), Faulted> {
        if self.topology().has_unrecorded_failure() {
            self.change(async |array, control| array.record_failures(control).await).await?;
        }
        self.writable()
    }

    /// Runs `change` alone, in a task of its own, so that it ends even if the caller is dropped.
    pub(crate) async fn change<T: 'static, E: From<Faulted> + 'static>(
        &self,
        change: impl AsyncFnOnce(&Array, &mut Control) -> Result<T, E> + 'static,
    ) -> Result<T, E> {
        let (array, (reply, outcome)) = (self.clone(), oneshot::channel());
        poller::spawn(async move {
            let mut control = array.0.control.lock().await;
            if std::mem::replace(&mut control.changing, true) {
                array.fault(Faulted::interrupted());
            }
            let result = match array.writable() {
                Ok(()) => change(&array, &mut control).await,
                Err(fault) => Err(fault.into()),
            };
            control.changing = false;
            drop(control);
            drop(array);
            drop(reply.send(result));
        });
        outcome.await.unwrap_or_else(|_| Err(self.fault(Faulted::interrupted()).into()))
    }

    pub(crate) async fn record_failures(&self, control: &mut Control) -> Result<(), Faulted> {
        let topology = self.snapshot();
        if topology.has_unrecorded_failure() {
            self.record(control, Topology::clone(&topology)).await?;
        }
        Ok(())
    }

    /// Makes `next` durable on its working drives, less any that fail, and then publishes it.
    ///
    /// A third loss in a set is never recorded. Nothing is acknowledged without that drive, so the
    /// pool is whole again if it returns.
    pub(crate) async fn record(
        &self,
        control: &mut Control,
        mut next: Topology,
    ) -> Result<(), Faulted> {
        loop {
            next.seats.iter_mut().filter(|seat| seat.health.is_broken()).for_each(Seat::vacate);
            let drives = next.excess_losses();
            if !drives.is_empty() {
                let error = Error::TooManyLost { pool: self.name().into(), drives };
                return Err(self.fault(Faulted::new(error.to_string())));
            }
            if next.has_unrecorded_failure() {
                continue;
            }
            control.label = control.proposal(&next);
            control.label.membership.ballot.sequence += 1;
            self.write_label(control, &next.seats).await?;
            if !next.has_unrecorded_failure() {
                next.version += 1;
                self.0.topology.store(Arc::new(next));
                return Ok(());
            }
        }
    }

    pub(crate) async fn flush(&self, seats: &[Seat]) -> Result<(), Faulted> {
        let mut flight = Flight::begin(self).await?;
        seats.iter().for_each(|seat| flight.add(seat, |drive| drive.flush()));
        flight.land().await;
        Ok(())
    }

    /// Writes the present label to drives whose copies are all alike.
    pub(crate) async fn write_label(
        &self,
        control: &Control,
        seats: &[Seat],
    ) -> Result<(), Faulted> {
        let labelling =
            |seat| Labelling { seat, pages: control.label_of(seat).encode(), first_pair: 0 };
        self.write_labels(seats.iter().map(labelling).collect()).await
    }

    pub(crate) async fn write_labels(&self, labels: Vec<Labelling<'_>>) -> Result<(), Faulted> {
        for step in 0..2 {
            let mut flight = Flight::begin(self).await?;
            for Labelling { seat, pages, first_pair } in &labels {
                let pair = first_pair ^ step;
                for copy in [pair, pair + 2] {
                    flight.add(seat, |drive| {
                        drive.write_durably(label_block(drive, copy), pages.clone())
                    });
                }
            }
            flight.land().await;
        }
        Ok(())
    }

    /// The copies at the back go out once those at the front are durable, and name the root itself
    /// as their floor. So a drive put back from before even the very last root is seen to be stale.
    pub(crate) async fn write_root(
        &self,
        control: &mut Control,
        root: Root,
    ) -> Result<(), Faulted> {
        control.root = root;
        control.root_slots.iter_mut().for_each(|slot| *slot = (*slot + 1) % ROOT_SLOTS);
        for end in [End::Front, End::Back] {
            let page = control.root_copy().encode();
            let mut flight = Flight::begin(self).await?;
            for (seat, &slot) in self.topology().seats.iter().zip(&control.root_slots) {
                flight.add(seat, |drive| {
                    drive.write_durably(root_block(drive, end, slot), page.clone().into())
                });
            }
            flight.land().await;
            self.record_failures(control).await?;
            control.floor = control.root.stamp();
        }
        Ok(())
    }
}
