//! Applying a CP's changes of reference counts to a FlexVol's container map.
//!
//! A block that loses its only parent is freed in the pool at once. Its VVBN can wait in the log
//! of frees, and until then its entry in the map is one that nothing leads to.

use poller::PAGE_SIZE;
use raid::Pvbn;

use super::FlexVol;
use super::flexvol::{container_page, entry_in};
use super::metafile::PREFETCH;
use crate::alloc::{AA_VVBNS, Mechanism, Writer};
use crate::error::Fault;
use crate::format::{ContainerEntry, Record, Vvbn};

/// So many changes are worth writing their page for.
const WORTH_A_PAGE: usize = 128;

/// One more parent for a VVBN, or one fewer.
#[derive(Clone, Copy)]
pub struct Reference(u64);

impl Reference {
    pub fn new(vvbn: Vvbn, gain: bool) -> Reference {
        Reference(vvbn.0 << 1 | u64::from(gain))
    }

    fn vvbn(self) -> Vvbn {
        Vvbn(self.0 >> 1)
    }

    fn is_gain(self) -> bool {
        self.0 & 1 == 1
    }
}

fn page_of(change: &Reference) -> u64 {
    container_page(change.vvbn())
}

/// Where the blocks are, if each change takes away a block's only parent.
fn plain_frees(page: &[u8; PAGE_SIZE], changes: &[Reference]) -> Option<Vec<Pvbn>> {
    let free = |change: &Reference| {
        let entry = ContainerEntry::all(page)[ContainerEntry::place(change.vvbn().0).1];
        entry.pvbn().filter(|_| !change.is_gain() && entry.references() == 1)
    };
    changes.iter().map(free).collect()
}

/// Gives the blocks that are left with no parent.
fn apply(page: &mut [u8; PAGE_SIZE], changes: &[Reference]) -> Vec<Pvbn> {
    let mut freed = Vec::new();
    // Gains go first, so that a count reaches zero only if it ends there.
    for gain in [true, false] {
        for vvbn in changes.iter().filter(|it| it.is_gain() == gain).map(|it| it.vvbn()) {
            let entry = entry_in(page, vvbn);
            let pvbn = entry.pvbn().unwrap_or_else(|| panic!("{vvbn:?} is free, but had a parent"));
            *entry = ContainerEntry::new(pvbn, entry.references() + 2 * u64::from(gain) - 1);
            freed.extend((entry.references() == 0).then_some(pvbn));
        }
    }
    freed
}

impl FlexVol {
    /// No VVBN is allocated after this, so none is used twice in one CP.
    pub async fn apply_references(&mut self, writer: &mut Writer) -> Result<(), Fault> {
        self.count_taken(writer).await?;
        let mut changes = self.take_references();
        super::sort(&mut changes, page_of, &mut writer.slice).await;
        let area_of = |change: &Reference| (change.vvbn().0 / u64::from(AA_VVBNS)) as u32;
        let groups: Vec<&[Reference]> = changes.chunk_by(|a, b| page_of(a) == page_of(b)).collect();
        let mut counts: Vec<(u32, usize)> = Vec::new();
        for batch in groups.chunks(PREFETCH) {
            let indexes = batch.iter().map(|group| page_of(&group[0]));
            for (group, page) in
                batch.iter().zip(self.container.read_many(&writer.store, indexes).await?)
            {
                let (index, area) = (page_of(&group[0]), area_of(&group[0]));
                let may_wait = group.len() < WORTH_A_PAGE
                    && !self.container.is_dirty(index)
                    && writer.areas.without != Some(Mechanism::FreeLog);
                let delayed = may_wait.then(|| plain_frees(&page, group)).flatten();
                drop(page);
                let freed = match delayed {
                    Some(freed) => {
                        let offset = |it: &Reference| (it.vvbn().0 % u64::from(AA_VVBNS)) as u32;
                        self.frees.add(area, group.iter().map(offset));
                        freed
                    }
                    None => apply(self.container.edit(writer, index).await?, group),
                };
                match counts.last_mut() {
                    Some((last, count)) if *last == area => *count += freed.len(),
                    _ => counts.push((area, freed.len())),
                }
                writer.freed.extend(freed);
                writer.slice.pause().await;
            }
            self.container.spill(writer).await?;
        }
        for (area, count) in counts.into_iter().filter(|(_, count)| *count > 0) {
            self.count(writer, area, -(count as i32)).await?;
        }
        // A volume that empties must give its map back too.
        self.fold_down_to(writer, self.record.used.get() / 2).await
    }

    pub async fn fold_down_to(&mut self, writer: &mut Writer, most: u64) -> Result<(), Fault> {
        while let Some(area) = self.frees.pick(most) {
            self.fold(writer, area).await?;
        }
        Ok(())
    }

    /// Makes the VVBNs of an AA that wait in the log free to use.
    pub async fn fold(&mut self, writer: &mut Writer, area: u32) -> Result<(), Fault> {
        let vvbn = |offset: u32| Vvbn(u64::from(area) * u64::from(AA_VVBNS) + u64::from(offset));
        let vvbns: Vec<Vvbn> = self.frees.take(area).into_iter().map(vvbn).collect();
        let clear = |_: &mut Writer, page: &mut [u8; PAGE_SIZE], vvbns: &[Vvbn]| {
            for &vvbn in vvbns {
                let entry = std::mem::take(entry_in(page, vvbn));
                assert!(entry.references() == 1, "{vvbn:?} was used after it was freed");
            }
        };
        self.container.update(writer, (&vvbns, true), |vvbn| container_page(*vvbn), clear).await
    }
}
