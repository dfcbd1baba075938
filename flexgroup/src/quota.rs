//! One quota for a whole group (*FlexGroup* §4).
//!
//! Writes draw on credit, as if none of them replaced a block. When that runs out, every member takes
//! a CP and says what it really holds, and what is left of the quota becomes the new credit.

use std::ops::Range;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use futures_util::future::join_all;
use poller::PAGE_SIZE;
use tokio::sync::Mutex;

use crate::member::Apply;
use crate::parts::Parts;

const PAGE: u64 = PAGE_SIZE as u64;

#[derive(Default)]
pub struct Quota {
    /// Zero for none.
    limit: AtomicU64,
    /// These three only count up: what writes may draw, have drawn, and have drawn and ended.
    granted: AtomicU64,
    drawn: AtomicU64,
    ended: AtomicU64,
    borrowing: Mutex<()>,
}

/// A write in flight.
pub struct Charge<'a>(&'a Quota, u64);

impl Drop for Charge<'_> {
    fn drop(&mut self) {
        self.0.ended.fetch_add(self.1, SeqCst);
    }
}

impl Quota {
    pub async fn set(&self, limit: Option<u64>) {
        if self.limit.load(SeqCst) != limit.unwrap_or(0) {
            let _alone = self.borrowing.lock().await;
            self.granted.store(0, SeqCst);
            self.limit.store(limit.unwrap_or(0), SeqCst);
        }
    }

    pub async fn charge(
        &self,
        lun: &Parts,
        bytes: &Range<u64>,
    ) -> block::Result<Option<Charge<'_>>> {
        if self.limit.load(SeqCst) == 0 {
            return Ok(None);
        }
        let cost = (bytes.end.div_ceil(PAGE) - bytes.start / PAGE) * PAGE;
        match self.draw(cost) {
            None => Box::pin(self.borrow(lun, cost)).await,
            charge => Ok(charge),
        }
    }

    fn draw(&self, cost: u64) -> Option<Charge<'_>> {
        let within = |drawn| Some(drawn + cost).filter(|sum| *sum <= self.granted.load(SeqCst));
        self.drawn.fetch_update(SeqCst, SeqCst, within).ok().map(|_| Charge(self, cost))
    }

    async fn borrow(&self, lun: &Parts, cost: u64) -> block::Result<Option<Charge<'_>>> {
        let _alone = self.borrowing.lock().await;
        loop {
            let (limit, ended) = (self.limit.load(SeqCst), self.ended.load(SeqCst));
            let charge = self.draw(cost);
            if limit == 0 || charge.is_some() {
                return Ok(charge);
            }
            // A member that is away is counted as it last was.
            join_all(lun.present().map(async |(number, holder)| {
                let _ = holder.member.ask(Apply(Vec::new())).await;
                lun.common.refresh(number, &holder.member).await;
            }))
            .await;
            let left = limit.saturating_sub(lun.common.ingest.lock().used_bytes());
            self.granted.store(ended.saturating_add(left), SeqCst);
            if left < cost && self.drawn.load(SeqCst) == ended {
                return Err(block::Error::NoSpace);
            }
            if self.drawn.load(SeqCst) + cost > self.granted.load(SeqCst) {
                poller::sleep(Duration::from_millis(1)).await;
            }
        }
    }
}
