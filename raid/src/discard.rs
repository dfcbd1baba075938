//! Telling SSDs which areas hold nothing, so that they need not move them.

use std::io::ErrorKind::TimedOut;

use crate::geometry::Place;
use crate::{AaNumber, Array, Faulted};

impl Array {
    /// The area may hold anything afterwards. It must not be written again until this has returned,
    /// so unlike the others, this future must not be dropped while the pool stays open.
    pub async fn discard(&self, aa: AaNumber) -> Result<(), Faulted> {
        self.writable()?;
        let (topology, area) = (self.snapshot(), self.geometry().area(aa));
        let start = |column: usize| {
            let (seat, block) = topology.seat(Place { aa, stripe: 0, column });
            Some((seat, seat.working()?.discard(block, area.stripes.into())?))
        };
        for (seat, discard) in Vec::from_iter((0..area.width as usize + 2).filter_map(start)) {
            match seat.health.unless_broken(discard).await {
                // It may yet land, on top of later writes.
                Some(Err(error)) if error.kind() == TimedOut => seat.health.fail(&error),
                Some(Err(error)) => {
                    tracing::info!(drive = seat.member.path, %error, "a drive takes no discards");
                    seat.drive.iter().for_each(poller::Drive::stop_discards);
                }
                _ => {}
            }
        }
        self.settle().await
    }
}
