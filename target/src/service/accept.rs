//! Accepting connections, limiting them, and spreading them over the cores.

use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, select};
use parking_lot::Mutex;
use poller::CoreHandle;
use poller::net::{Listener, Socket};
use tokio::sync::{OwnedRwLockWriteGuard, RwLock, watch};

/// Over all ports and both protocols.
pub const MAX_CONNECTIONS: usize = 512;
/// After a failed accept, such as for want of descriptors, which would fail again at once.
const PAUSE: Duration = Duration::from_millis(100);
const BETWEEN_WARNINGS: Duration = Duration::from_secs(5);
const LONGEST_HOLD: Duration = Duration::from_secs(5);

pub struct Acceptor {
    cores: Vec<CoreHandle>,
    tally: Arc<Mutex<Tally>>,
    /// Each accept loop holds a receiver until it ends.
    stopping: watch::Sender<bool>,
    /// New connections wait while it is locked for writing.
    door: Arc<RwLock<()>>,
}

struct Tally {
    /// Connections on each core.
    open: Vec<usize>,
    last: usize,
}

/// A connection's place on a core, until it is dropped.
struct Seat {
    tally: Arc<Mutex<Tally>>,
    core: usize,
}

impl Seat {
    /// On the core with the fewest connections. Equals take turns, in rounds of odd length, or NVMe
    /// hosts with one I/O queue would leave every other core with nothing but admin queues.
    fn take(shared: &Arc<Mutex<Tally>>) -> Option<Seat> {
        let mut tally = shared.lock();
        if tally.open.iter().sum::<usize>() >= MAX_CONNECTIONS {
            return None;
        }
        let cores = tally.open.len();
        let in_turn = (0..cores).map(|step| (tally.last + cores % 2 + step) % cores);
        let core = in_turn.min_by_key(|&core| tally.open[core])?;
        tally.open[core] += 1;
        tally.last = core;
        Some(Seat { tally: shared.clone(), core })
    }
}

impl Drop for Seat {
    fn drop(&mut self) {
        self.tally.lock().open[self.core] -= 1;
    }
}

impl Acceptor {
    pub fn new(cores: Vec<CoreHandle>) -> Acceptor {
        let tally = Arc::new(Mutex::new(Tally { open: vec![0; cores.len()], last: 0 }));
        Acceptor { cores, tally, stopping: watch::Sender::new(false), door: Arc::default() }
    }

    pub async fn hold(&self) -> OwnedRwLockWriteGuard<()> {
        self.door.clone().write_owned().await
    }

    /// Accepts on the calling core, and runs `serve` on the core chosen for each connection.
    pub fn listen<S>(&self, listener: Listener, serve: S)
    where
        S: AsyncFnOnce(Socket) + Clone + Send + 'static,
    {
        let (cores, tally, door) = (self.cores.clone(), self.tally.clone(), self.door.clone());
        let mut stopping = self.stopping.subscribe();
        poller::spawn(async move {
            let mut quiet_until = Duration::ZERO;
            let mut may_warn = || {
                let due = poller::now() >= quiet_until;
                if due {
                    quiet_until = poller::now() + BETWEEN_WARNINGS;
                }
                due
            };
            let mut stop = pin!(stopping.wait_for(|stopping| *stopping));
            while let Either::Right((accepted, _)) =
                select(&mut stop, pin!(listener.accept())).await
            {
                match accepted.map(|socket| (socket, Seat::take(&tally))) {
                    Ok((socket, Some(seat))) => {
                        let (serve, door) = (serve.clone(), door.clone());
                        cores[seat.core].spawn(move || async move {
                            drop(poller::timeout(LONGEST_HOLD, pin!(door.read())).await);
                            serve(socket).await;
                            drop(seat);
                        });
                    }
                    Ok((socket, None)) => {
                        socket.shutdown();
                        if may_warn() {
                            tracing::warn!(
                                peer = %socket.peer,
                                "refusing connections: the limit of {MAX_CONNECTIONS} is reached"
                            );
                        }
                    }
                    Err(error) if peer_left(&error) => {}
                    Err(error) => {
                        if may_warn() {
                            tracing::warn!("cannot accept connections: {error}");
                        }
                        poller::sleep(PAUSE).await;
                    }
                }
            }
        });
    }

    /// Closes every listener. On return, each accepted connection has reached its protocol.
    pub async fn stop(&self) {
        self.stopping.send_replace(true);
        self.stopping.closed().await;
        for core in &self.cores {
            core.call(|| async {}).await;
        }
    }
}

/// The addresses that discovery offers to a host that has reached `local`. A single address is
/// never offered in place of that one, since it may be a guess for a wildcard.
pub fn portals(reachable: &[SocketAddr], local: SocketAddr) -> Vec<SocketAddr> {
    let useful = |address: &&SocketAddr| {
        reachable.len() > 1 && address.ip().is_loopback() == local.ip().is_loopback()
    };
    let mut portals: Vec<SocketAddr> = reachable.iter().filter(useful).copied().collect();
    if !portals.contains(&local) {
        portals.push(local);
    }
    portals
}

fn peer_left(error: &std::io::Error) -> bool {
    use std::io::ErrorKind::{ConnectionAborted, ConnectionReset, NotConnected};
    matches!(error.kind(), ConnectionAborted | ConnectionReset | NotConnected)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn discovery_offers_what_the_host_could_reach() {
        let [own, first, second, other] =
            ["127.0.0.1:1", "192.0.2.1:1", "[2001:db8::1]:1", "192.0.2.9:1"]
                .map(|text| text.parse().unwrap());
        assert_eq!(portals(&[own, first, second], second), [first, second]);
        assert_eq!(portals(&[own, first, second], own), [own]);
        assert_eq!(portals(&[first], other), [other]);
    }

    #[test]
    fn a_new_connection_goes_to_the_core_with_the_fewest() {
        let tally = Arc::new(Mutex::new(Tally { open: vec![0; 3], last: 0 }));
        let mut seats: Vec<Seat> = (0..9).map(|_| Seat::take(&tally).unwrap()).collect();
        assert_eq!(tally.lock().open, [3, 3, 3]);
        seats.retain(|seat| seat.core != 2);
        seats.extend((0..3).map(|_| Seat::take(&tally).unwrap()));
        assert_eq!(tally.lock().open, [3, 3, 3]);
    }

    #[test]
    fn hosts_with_one_io_queue_load_every_core() {
        for cores in 1..=8 {
            let tally = Arc::new(Mutex::new(Tally { open: vec![0; cores], last: 0 }));
            let seats: Vec<Seat> = (0..2 * cores).map(|_| Seat::take(&tally).unwrap()).collect();
            let has_io = |core| seats.chunks(2).any(|host| host[1].core == core);
            let busy = (0..cores).filter(|core| has_io(*core)).count();
            assert_eq!(busy, cores);
        }
    }
}
