//! The fail-safe read: the block itself, then parity, then a repair.

use std::ops::Range;
use std::sync::atomic::Ordering;

use poller::{Page, Pages};
use smallvec::SmallVec;

use crate::flight::Flight;
use crate::geometry::Place;
use crate::parity::Decoder;
use crate::topology::Seat;
use crate::{Array, Faulted, Pvbn, Topology, Unrecoverable};

/// The checksum errors after which a drive's labels are first looked at.
const SUSPICIOUS: u64 = 4;

/// One stripe as far as it has been read, with zeros for the rest.
struct Stripe<'a> {
    array: &'a Array,
    topology: &'a Topology,
    target: Place,
    blocks: Pages,
    /// The columns other than the target that could not be read.
    missing: SmallVec<[usize; 4]>,
}

impl Stripe<'_> {
    async fn read(&mut self, columns: Range<usize>) {
        let mut reads = SmallVec::<[_; 8]>::new();
        for column in columns.filter(|column| *column != self.target.column) {
            let (seat, block) = self.topology.seat(Place { column, ..self.target });
            match seat.readable(self.target.aa) {
                Some(drive) => reads.push((column, seat, block, drive.read(block, 1))),
                None => self.missing.push(column),
            }
        }
        for (column, seat, block, read) in reads {
            let page = match read.await {
                Ok(mut pages) => pages.pop(),
                Err(error) => Box::pin(self.array.reread(seat, block, 1, &error)).await.remove(0),
            };
            match page {
                Some(page) => self.blocks[column] = page,
                None => self.missing.push(column),
            }
        }
    }

    async fn reconstruct(&mut self, verify: impl Fn(&Page) -> bool) -> Option<Page> {
        let (target, diagonal) = (self.target, self.blocks.len() - 1);
        let readable =
            |column| self.topology.seat(Place { column, ..target }).0.readable(target.aa).is_some();
        if (0..diagonal).all(|column| column == target.column || readable(column)) {
            self.read(0..diagonal).await;
            if self.missing.is_empty() {
                let page = Decoder::new(&self.blocks).solve(target.column, diagonal);
                if verify(&page) {
                    return Some(page);
                }
            }
            self.read(diagonal..diagonal + 1).await;
        } else {
            self.read(0..diagonal + 1).await;
        }
        let suspects = match self.missing[..] {
            [] => 0..diagonal,
            [other] => other..other + 1,
            _ => return None,
        };
        let decoder = Decoder::new(&self.blocks);
        let suspects = suspects.filter(|other| *other != target.column);
        suspects.map(|other| decoder.solve(target.column, other)).find(verify)
    }
}

impl Array {
    /// Gives the contents of `pvbn` that `verify` accepts, though its drive and any one other be
    /// missing or lying, and puts them back where they were wrong.
    ///
    /// The block's stripe must be fully written, and its area must not be reused during the call.
    /// If it fails for want of drives, the array is faulted by then.
    pub async fn recover(
        &self,
        pvbn: Pvbn,
        verify: impl Fn(&Page) -> bool,
    ) -> Result<Page, Unrecoverable> {
        let target = self.geometry().place(pvbn).ok_or(Unrecoverable(pvbn))?;
        loop {
            let topology = self.snapshot();
            if let Some(page) = self.recover_in(&topology, target, &verify).await {
                return Ok(page);
            }
            // A slow read can outlast a rebuild, and miss drives that are whole by now.
            if self.settle().await.is_err() || self.topology().version == topology.version {
                return Err(Unrecoverable(pvbn));
            }
        }
    }

    async fn recover_in(
        &self,
        topology: &Topology,
        target: Place,
        verify: impl Fn(&Page) -> bool,
    ) -> Option<Page> {
        let (seat, block) = topology.seat(target);
        let mut lied = false;
        if let Some(drive) = seat.readable(target.aa) {
            let page = match drive.read(block, 1).await {
                Ok(mut pages) => pages.pop(),
                Err(error) => Box::pin(self.reread(seat, block, 1, &error)).await.remove(0),
            };
            match page {
                Some(page) if verify(&page) => return Some(page),
                page => lied = page.is_some(),
            }
        }
        let columns = self.geometry().area(target.aa).width as usize + 2;
        let (blocks, missing) = (Pages::from_elem(Page::zeroed(), columns), SmallVec::new());
        let mut stripe = Stripe { array: self, topology, target, blocks, missing };
        let page = stripe.reconstruct(verify).await?;
        if lied {
            let errors = seat.health.checksum_errors.fetch_add(1, Ordering::Relaxed) + 1;
            // A drive that keeps lying may have been overwritten whole, which its labels will show.
            if errors >= SUSPICIOUS && errors.is_power_of_two() {
                let (slot, _) = self.geometry().address(target);
                drop(self.vet(slot..slot + 1).await);
            }
        }
        // A second wrong column is left for a scrub, since nothing here vouches for its contents.
        // The bytes are right even if the array can no longer be written.
        if seat.readable(target.aa).is_some() {
            drop(self.repair(seat, block, &page).await);
        }
        Some(page)
    }

    async fn repair(&self, seat: &Seat, block: u64, page: &Page) -> Result<(), Faulted> {
        let mut flight = Flight::begin(self).await?;
        flight.add(seat, |drive| drive.write(block, page.clone().into()));
        flight.land().await;
        if seat.working().is_some() {
            seat.health.repaired(1);
        }
        self.settle().await
    }
}
