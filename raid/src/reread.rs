//! Telling a block that cannot be read from a drive that is not there.
//!
//! Both give the same error. But a block that is given up stays lost, whether by a rebuild, a
//! replay or a CP, while a drive that is out may stop the pool and come back with everything.

use std::io;

use futures_util::future::join_all;
use poller::{Drive, Page};

use crate::Array;
use crate::label::label_block;
use crate::topology::Seat;

/// The second round catches a drive that went away during the first.
const ROUNDS: usize = 2;

impl Array {
    /// As much of a run of blocks as can be had from a seat's `drive`.
    pub(crate) async fn read_all(
        &self,
        seat: &Seat,
        drive: Option<&Drive>,
        first: u64,
        count: usize,
    ) -> Vec<Option<Page>> {
        let Some(drive) = drive else { return vec![None; count] };
        match drive.read(first, count).await {
            Ok(pages) => pages.into_iter().map(Some).collect(),
            Err(error) => self.reread(seat, first, count, &error).await,
        }
    }

    /// Follows a read that failed. Each block is read by itself, so that a bad one costs no other.
    /// One is `None` only if the drive has failed, or refuses it while it answers for its labels.
    pub(crate) async fn reread(
        &self,
        seat: &Seat,
        first: u64,
        count: usize,
        error: &io::Error,
    ) -> Vec<Option<Page>> {
        seat.health.read_failed(error);
        let mut blocks = vec![None; count];
        for _ in 0..ROUNDS {
            if blocks.iter().all(Option::is_some) || !answers(seat).await {
                break;
            }
            let missing = blocks.iter_mut().zip(first..).filter(|(page, _)| page.is_none());
            join_all(missing.map(async |(page, block)| *page = read(seat, block).await)).await;
        }
        self.record_if_broken(&seat.health);
        blocks
    }
}

async fn read(seat: &Seat, block: u64) -> Option<Page> {
    let result = seat.working()?.read(block, 1).await;
    result.inspect_err(|error| seat.health.fail_if_fatal(error)).ok()?.pop()
}

/// Fails a drive from which no label can be read.
async fn answers(seat: &Seat) -> bool {
    let Some(drive) = seat.working() else { return false };
    for copy in 0..4 {
        if read(seat, label_block(drive, copy)).await.is_some() {
            return true;
        }
    }
    seat.health.fail(&"it answers no read");
    false
}
