//! Limits on a LUN's commands and bytes per second, over all hosts and both protocols.
//!
//! A command books the next free moment, and sleeps until then (the generic cell rate algorithm).
//! Each connection books for one command at a time, so connections take turns however deep their
//! queues are, and one that leaves takes its backlog with it.

use std::num::NonZeroU64;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use parking_lot::Mutex;

/// How much unused time may be made up for. It absorbs the jitter of a host with a short queue.
const BURST: Duration = Duration::from_millis(20);
/// How soon a sleeping command notices that the limits have changed.
const NAP: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Limits {
    pub iops: Option<NonZeroU64>,
    pub bytes_per_second: Option<NonZeroU64>,
}

/// Every command reads `on`, so this stays off other cache lines.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Limiter {
    on: AtomicBool,
    diary: Mutex<Diary>,
}

#[derive(Default)]
struct Diary {
    limits: Limits,
    /// Counts changes of the limits, each of which voids the bookings.
    edition: u64,
    /// Until when commands, and bytes, are booked.
    booked: [Duration; 2],
}

impl Diary {
    /// When a command may start. Time is made up from its arrival, so a late core costs it nothing.
    fn book(&mut self, arrival: Duration, bytes: u64) -> Duration {
        let start = arrival.saturating_sub(BURST).max(self.booked[0]).max(self.booked[1]);
        let cost = |amount: u64, rate: Option<NonZeroU64>| {
            let nanos = rate.map_or(0, |rate| amount.saturating_mul(1_000_000_000) / rate);
            Duration::from_nanos(nanos)
        };
        let costs = [cost(1, self.limits.iops), cost(bytes, self.limits.bytes_per_second)];
        // Each may lag behind the other by the burst, so a mix of sizes can reach either limit.
        let floor = arrival.max(start).saturating_sub(BURST);
        for (booked, cost) in self.booked.iter_mut().zip(costs) {
            *booked = floor.max(*booked) + cost;
        }
        start
    }
}

impl Limiter {
    #[inline]
    pub fn is_on(&self) -> bool {
        self.on.load(Ordering::Relaxed)
    }

    pub fn limits(&self) -> Limits {
        self.diary.lock().limits
    }

    pub fn set(&self, limits: Limits) {
        let mut diary = self.diary.lock();
        if diary.limits != limits {
            *diary = Diary { limits, edition: diary.edition + 1, booked: Default::default() };
            self.on.store(limits != Limits::default(), Ordering::Relaxed);
        }
    }

    /// `line` is the connection's own.
    pub async fn wait(&self, line: &tokio::sync::Mutex<()>, bytes: u64) {
        let (arrival, first_edition) = (poller::now(), self.diary.lock().edition);
        let _first = line.lock().await;
        let mut booking = None;
        loop {
            let now = poller::now();
            let start = {
                let mut diary = self.diary.lock();
                // Time spent waiting under other limits earns nothing under these.
                let since = if diary.edition == first_edition { arrival } else { now };
                booking.take_if(|(edition, _)| *edition != diary.edition);
                booking.get_or_insert_with(|| (diary.edition, diary.book(since, bytes))).1
            };
            if start <= now {
                return;
            }
            poller::sleep_until(start.min(now + NAP)).await;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Commands and bytes per second over ten seconds, for a host that sends the next command
    /// `think` after the last was let go.
    fn rates(iops: u64, bytes_per_second: u64, sizes: &[u64], think: Duration) -> (f64, f64) {
        let [iops, bytes_per_second] = [iops, bytes_per_second].map(NonZeroU64::new);
        let mut diary = Diary { limits: Limits { iops, bytes_per_second }, ..Diary::default() };
        let origin = Duration::from_secs(1000);
        let (mut now, mut commands, mut bytes) = (origin, 0.0, 0.0);
        for &size in sizes.iter().cycle() {
            now = now.max(diary.book(now, size));
            if now >= origin + Duration::from_secs(10) {
                break;
            }
            (now, commands, bytes) = (now + think, commands + 1.0, bytes + size as f64);
        }
        (commands / 10.0, bytes / 10.0)
    }

    #[track_caller]
    fn assert_near(got: f64, wanted: u64) {
        assert!((got / wanted as f64 - 1.0).abs() < 0.02, "{got} is not {wanted}");
    }

    #[test]
    fn the_tighter_limit_is_met_and_not_passed() {
        let (small, mixed, think) = ([4096], [4096, 4096, 1 << 20], Duration::from_micros(2));
        for iops in [10, 1000, 300_000] {
            assert_near(rates(iops, 0, &small, think).0, iops);
            assert_near(rates(iops, 4 << 30, &small, think).0, iops);
        }
        for bandwidth in [10 << 20, 3 << 30] {
            assert_near(rates(0, bandwidth, &mixed, think).1, bandwidth);
            assert_near(rates(100_000, bandwidth, &mixed, think).1, bandwidth);
        }
        assert_near(rates(1000, 500 << 20, &mixed, think).0, 1000);
    }

    #[test]
    fn a_host_below_the_limit_is_not_slowed() {
        assert_near(rates(1100, 0, &[4096], Duration::from_millis(1)).0, 1000);
    }
}
