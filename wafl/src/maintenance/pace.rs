//! Keeps background work out of the hosts' way, and lets it run flat out when there are none.

use std::time::Duration;

use crate::error::Fault;
use crate::home::Home;

/// It works for this long, and then pauses for `PROBE` to see whether anything else is going on.
const BURST: Duration = Duration::from_millis(4);
const PROBE: Duration = Duration::from_micros(500);
/// If so, it rests. A burst that ran long did so because hosts had the core, and must not earn a
/// longer rest, or a busy pool would never be rebuilt.
const REST: Duration = Duration::from_millis(8);

pub struct Pace<'a> {
    home: &'a Home,
    since: Duration,
}

impl Pace<'_> {
    pub fn new(home: &Home) -> Pace<'_> {
        Pace { home, since: poller::now() }
    }

    /// Fails once the pool has stopped.
    pub async fn rest(&mut self) -> Result<(), Fault> {
        if poller::now() - self.since >= BURST {
            // The turn that is running has our own work in it, so let it end first.
            poller::yield_now().await;
            let (transfers, busy) = (self.home.transfers(), poller::load().busy);
            poller::sleep(PROBE).await;
            if self.home.transfers() != transfers || poller::load().busy - busy > PROBE / 10 {
                poller::sleep(REST).await;
            }
            self.since = poller::now();
        }
        self.home.fault().map_or(Ok(()), Err)
    }
}
