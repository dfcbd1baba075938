//! Checking that working drives still hold their labels and roots.

use std::ops::Range;
use std::sync::atomic::Ordering;

use crate::flight::Flight;
use crate::label::{Label, label_block};
use crate::membership::Control;
use crate::root::{ENDS, End, ROOT_SLOTS, RootCopy, root_block};
use crate::{Array, Faulted, Findings, inspect};

impl Array {
    /// Checks every copy of the label and of the newest root, and rewrites the wrong ones. A drive
    /// with no current copy of either has been overwritten or put back, and is failed.
    pub async fn scrub_labels(&self) -> Result<Findings, Faulted> {
        self.vet(0..self.geometry().slots()).await
    }

    pub(crate) async fn vet(&self, slots: Range<usize>) -> Result<Findings, Faulted> {
        let mut findings = Findings::default();
        for slot in slots {
            findings += if self.0.read_only {
                self.vet_drive(&*self.0.control.lock().await, slot).await?
            } else {
                self.change(async move |array, control| {
                    let findings = array.vet_drive(control, slot).await?;
                    array.record_failures(control).await.map(|()| findings)
                })
                .await?
            };
        }
        Ok(findings)
    }

    async fn vet_drive(&self, control: &Control, slot: usize) -> Result<Findings, Faulted> {
        let (seat, root_slot) = (&self.snapshot().seats[slot], control.root_slots[slot]);
        let Some(drive) = seat.working() else { return Ok(Findings::default()) };
        let dump = inspect(drive).await;
        // Until a pool is opened for writing, a drive or a copy may rightly be a step behind.
        let (label, root) = match (dump.label(), dump.root()) {
            (Some(label), Some((_, root))) if self.0.read_only => (label.clone(), root.clone()),
            _ => (control.label_of(seat), control.root_copy()),
        };
        let is_label = |copy: &Label| *copy == label || self.0.read_only && copy.pool == label.pool;
        let labels = (0..dump.labels.len())
            .filter(|copy| !dump.labels[*copy].label().is_some_and(is_label))
            .map(|copy| (label_block(drive, copy), label.encode()));
        let is_current = |copy: &RootCopy| {
            copy.pool == root.pool && (self.0.read_only || copy.root == root.root)
        };
        let roots = (ENDS.into_iter().zip(dump.roots.chunks(ROOT_SLOTS)))
            .filter(|(_, copies)| !copies[root_slot].as_ref().is_some_and(is_current))
            .map(|(end, _)| (root_block(drive, end, root_slot), root.encode().into()));
        let (labels, mut roots): (Vec<_>, Vec<_>) = (labels.collect(), roots.collect());
        // A crash may have come before the first write ever to a slot at the back.
        let back = root_block(drive, End::Back, root_slot);
        if self.0.read_only
            && root.floor < root.root.stamp()
            && drive.read(back, 1).await.is_ok_and(|pages| pages[0].is_zero())
        {
            roots.retain(|(block, _)| *block != back);
        }

        let damaged = (labels.len() + roots.len()) as u64;
        seat.health.checksum_errors.fetch_add(damaged, Ordering::Relaxed);
        let mut findings = Findings { damaged, ..Findings::default() };
        if labels.len() == dump.labels.len() || roots.len() == ENDS.len() {
            seat.health.fail(&"its labels or roots are gone");
        } else if !self.0.read_only {
            let mut flight = Flight::begin(self).await?;
            for (block, pages) in labels.into_iter().chain(roots) {
                flight.add(seat, |drive| drive.write_durably(block, pages));
            }
            flight.land().await;
            findings.repaired = seat.working().map_or(0, |_| seat.health.repaired(damaged));
        }
        Ok(findings)
    }
}
