//! Reading everything back, and repairing what is wrong. A rebuild is the same pass.

use std::ops::{AddAssign, Range};

use futures_util::future::join_all;
use poller::{Page, Pages, Slice};
use serde::Serialize;
use smallvec::SmallVec;

use crate::flight::Flight;
use crate::geometry::Place;
use crate::mend::{Outcome, mend};
use crate::topology::{Seat, count};
use crate::{AaNumber, Array, Faulted, Pvbn, TETRIS_STRIPES, Topology, Verdict};

/// What a scrub or rebuild met.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Findings {
    /// Blocks, parities, labels and roots that were wrong or unreadable, and could be mended.
    pub damaged: u64,
    /// Those of them that were rewritten.
    pub repaired: u64,
    /// Stripes left alone, though their parity is wrong, because a block's verdict was `Unknown`.
    pub doubtful: u64,
    /// Needed blocks that parity cannot bring back.
    pub lost: Vec<Pvbn>,
}

impl AddAssign for Findings {
    fn add_assign(&mut self, other: Findings) {
        self.damaged += other.damaged;
        self.repaired += other.repaired;
        self.doubtful += other.doubtful;
        self.lost.extend(other.lost);
    }
}

/// One drive's share of some stripes.
struct Column<'a> {
    seat: &'a Seat,
    first_block: u64,
    /// Whether it was read at all, so that a gap in `blocks` is damage.
    readable: bool,
    blocks: Vec<Option<Page>>,
    /// What to write, as runs by their first stripe.
    runs: Vec<(usize, Pages)>,
    repairs: u64,
}

impl Column<'_> {
    fn put(&mut self, stripe: usize, page: Page) {
        match self.runs.last_mut() {
            Some((first, run)) if *first + run.len() == stripe => run.push(page),
            _ => self.runs.push((stripe, page.into())),
        }
    }
}

impl Array {
    /// Checks stripes against `judge` and both parities, and repairs them. An array that is open
    /// only for reading reports without repairing.
    ///
    /// Nothing may write or reuse the stripes during the call, but for [`Array::recover`]. Those
    /// whose blocks are all `Unused` are passed over.
    pub async fn scrub_stripes(
        &self,
        aa: AaNumber,
        stripes: Range<u32>,
        judge: impl Fn(Pvbn, &Page) -> Verdict,
    ) -> Result<Findings, Faulted> {
        self.sweep(aa, stripes, &judge, false).await
    }

    /// With `rebuild`, it also fills the columns that are being rebuilt.
    pub(crate) async fn sweep(
        &self,
        aa: AaNumber,
        stripes: Range<u32>,
        judge: &dyn Fn(Pvbn, &Page) -> Verdict,
        rebuild: bool,
    ) -> Result<Findings, Faulted> {
        let area = self.geometry().area(aa);
        assert!(stripes.end <= area.stripes, "the stripes are in the area");
        let mut findings = Findings::default();
        for first in stripes.clone().step_by(TETRIS_STRIPES as usize) {
            let length = (stripes.end - first).min(TETRIS_STRIPES) as usize;
            let topology = self.snapshot();
            let places =
                (0..area.width as usize + 2).map(|column| Place { aa, stripe: first, column });
            let mut columns =
                join_all(places.map(|at| self.read_column(&topology, at, length))).await;
            let mut slice = Slice::begin();
            for stripe in 0..length {
                let pvbn = |column: usize| area.pvbn(first + stripe as u32, column as u32);
                findings += examine(&mut columns, stripe, pvbn, judge, rebuild);
                slice.pause().await;
            }
            if !self.0.read_only {
                findings.repaired += self.write_columns(columns).await?;
            }
        }
        Ok(findings)
    }

    async fn read_column<'a>(
        &self,
        topology: &'a Topology,
        at: Place,
        length: usize,
    ) -> Column<'a> {
        let (seat, first_block) = topology.seat(at);
        let blocks = self.read_all(seat, seat.readable(at.aa), first_block, length).await;
        let readable = seat.readable(at.aa).is_some();
        Column { seat, first_block, readable, blocks, runs: Vec::new(), repairs: 0 }
    }

    /// Gives the number of repairs.
    async fn write_columns(&self, mut columns: Vec<Column<'_>>) -> Result<u64, Faulted> {
        // If a third drive failed while they were read, the columns are not to be trusted.
        self.settle().await?;
        let mut flight = Flight::begin(self).await?;
        for Column { seat, first_block, runs, .. } in &mut columns {
            for (stripe, pages) in runs.drain(..) {
                flight.add(seat, |drive| drive.write(*first_block + stripe as u64, pages));
            }
        }
        flight.land().await;
        self.settle().await?;
        let working = columns.iter().filter(|column| column.seat.working().is_some());
        Ok(working.map(|column| column.seat.health.repaired(column.repairs)).sum())
    }
}

/// Mends one stripe in memory, and notes in `columns` what to write.
fn examine(
    columns: &mut [Column],
    stripe: usize,
    pvbn: impl Fn(usize) -> Pvbn,
    judge: &dyn Fn(Pvbn, &Page) -> Verdict,
    rebuild: bool,
) -> Findings {
    let as_read = |column: &Column| column.blocks[stripe].clone().unwrap_or_else(Page::zeroed);
    let mut pages: Pages = columns.iter().map(as_read).collect();
    let missing = (0..columns.len()).filter(|at| columns[*at].blocks[stripe].is_none());
    let missing: SmallVec<[usize; 4]> = missing.collect();
    let outcome = mend(&mut pages, &missing, |column, page| judge(pvbn(column), page));

    let mut findings = Findings::default();
    match outcome {
        Outcome::Unused => return findings,
        Outcome::Sound => {}
        Outcome::Doubtful => findings.doubtful = 1,
        Outcome::Beyond => {
            let is_lost = |column: &usize| match judge(pvbn(*column), &pages[*column]) {
                Verdict::Bad => true,
                Verdict::Unknown => missing.contains(column),
                Verdict::Good | Verdict::Unused => false,
            };
            findings.lost = (0..columns.len() - 2).filter(is_lost).map(&pvbn).collect();
        }
    }
    for (column, page) in columns.iter_mut().zip(pages) {
        let read = column.blocks[stripe].as_ref();
        if !column.readable {
            if rebuild {
                column.put(stripe, page);
            }
        } else if outcome == Outcome::Sound
            && read.is_none_or(|read| read.as_ptr() != page.as_ptr() && **read != *page)
        {
            if read.is_some() {
                count(&column.seat.health.checksum_errors);
            }
            findings.damaged += 1;
            column.repairs += 1;
            column.put(stripe, page);
        }
    }
    findings
}
