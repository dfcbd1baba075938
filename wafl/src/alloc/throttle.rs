//! The allocation throttle (*ZFS allocation*): which RAID group gets the next tetris.
//!
//! A group with its fill of writes outstanding is passed over until one completes, so a faster
//! group takes more. Among the rest, each is chosen in proportion to its unused space (*Free
//! blocks* §4.2).

use futures_util::future::LocalBoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use raid::{Faulted, MAX_GROUPS, Medium, TETRIS_STRIPES};

use super::group::Group;

/// Enough to keep drives busy. More would queue ahead of reads and of the log, and leave fast groups
/// idle at the end of a CP while a slow one catches up.
const OUTSTANDING_TETRISES: u32 = 2;

/// Its group and its blocks.
type Write = LocalBoxFuture<'static, Result<(usize, usize), Faulted>>;

pub struct Throttle {
    writes: FuturesUnordered<Write>,
    /// Their blocks, by group.
    outstanding: [usize; MAX_GROUPS],
    turn: u32,
}

impl Throttle {
    pub fn new() -> Throttle {
        Throttle { writes: FuturesUnordered::new(), outstanding: [0; MAX_GROUPS], turn: 0 }
    }

    /// One of `candidates`, unless all are busy. Without `throttled`, none ever is.
    pub fn choose(
        &mut self,
        groups: &[Group],
        candidates: &[usize],
        throttled: bool,
    ) -> Result<Option<usize>, Faulted> {
        while let Some(Some(done)) = self.writes.next().now_or_never() {
            self.landed(done?);
        }
        let is_busy = |at: usize| {
            let tetrises =
                if groups[at].medium == Medium::Shingled { 1 } else { OUTSTANDING_TETRISES };
            self.outstanding[at] >= (tetrises * TETRIS_STRIPES * groups[at].width) as usize
        };
        let ready = candidates.iter().filter(|at| !throttled || !is_busy(**at));
        let weights = ready.map(|at| (*at, groups[*at].unused + 1));
        // Steps of the golden ratio spread evenly over any weights, and need no history.
        self.turn = self.turn.wrapping_add(0x9e37_79b9);
        let total: u64 = weights.clone().map(|(_, weight)| weight).sum();
        let mut left = ((u128::from(total) * u128::from(self.turn)) >> 32) as u64;
        let mut reached = |weight: u64| left.checked_sub(weight).map(|rest| left = rest).is_none();
        Ok(weights.into_iter().find(|(_, weight)| reached(*weight)).map(|(at, _)| at))
    }

    pub fn add(
        &mut self,
        group: usize,
        blocks: usize,
        write: impl Future<Output = Result<(), Faulted>> + 'static,
    ) {
        self.outstanding[group] += blocks;
        self.writes.push(async move { write.await.map(|()| (group, blocks)) }.boxed_local());
    }

    pub fn is_idle(&self, group: usize) -> bool {
        self.outstanding[group] == 0
    }

    /// Waits for any one write. There must be one.
    pub async fn land_one(&mut self) -> Result<(), Faulted> {
        let done = self.writes.next().await.expect("something is in flight")?;
        self.landed(done);
        Ok(())
    }

    /// Waits until at most `blocks` are in flight.
    pub async fn wait_for(&mut self, blocks: usize) -> Result<(), Faulted> {
        while self.outstanding.iter().sum::<usize>() > blocks {
            self.land_one().await?;
        }
        Ok(())
    }

    fn landed(&mut self, (group, blocks): (usize, usize)) {
        self.outstanding[group] -= blocks;
    }
}
