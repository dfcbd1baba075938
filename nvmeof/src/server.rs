//! What the rest of Stroop sees of NVMe/TCP.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use block::{Lun, Unit, Visitor};
use poller::net::{BufferPool, Socket};

use crate::registry::Registry;
use crate::session::Session;

/// A subsystem.
#[derive(Clone)]
pub struct Export<L> {
    pub nqn: String,
    /// By namespace identifier. Hosts cannot reach 0 or `u32::MAX`, which NVMe reserves.
    pub namespaces: BTreeMap<u32, Unit<L>>,
    pub hosts: Hosts,
}

/// Who may discover a subsystem and connect to it, by host NQN.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Hosts {
    Any,
    Listed(Vec<String>),
}

impl Hosts {
    pub(crate) fn allow(&self, host: &str) -> bool {
        match self {
            Hosts::Any => true,
            Hosts::Listed(hosts) => hosts.iter().any(|listed| listed == host),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// From a connection's start to its Connect. A Connect waits as long for the host's earlier
    /// writes.
    pub connect_time: Duration,
    /// How long a host may take over a command's data, or leave replies unread.
    pub stall_time: Duration,
    /// In the whole server, those for discovery included.
    pub controllers: u16,
    /// For each controller.
    pub io_queues: u16,
}

impl Default for Limits {
    fn default() -> Limits {
        Limits {
            connect_time: Duration::from_secs(10),
            stall_time: Duration::from_secs(20),
            controllers: 1024,
            io_queues: 64,
        }
    }
}

#[derive(Clone)]
pub struct Server<L> {
    registry: Arc<Registry<L>>,
    buffers: BufferPool,
}

impl<L: Lun> Server<L> {
    pub fn new(buffers: BufferPool) -> Server<L> {
        Server::with_limits(buffers, Limits::default())
    }

    pub fn with_limits(buffers: BufferPool, limits: Limits) -> Server<L> {
        Server { registry: Arc::new(Registry::new(limits)), buffers }
    }

    /// Runs one connection to its end, on the calling core. Do not drop the future while the core
    /// runs: its end is how others learn that the connection's writes can no longer land.
    pub async fn serve(&self, socket: Socket) {
        let portals = vec![socket.local];
        self.serve_among(socket, portals).await;
    }

    /// As [`Server::serve`], where discovery is to offer each subsystem at all of `portals`.
    pub async fn serve_among(&self, socket: Socket, portals: Vec<SocketAddr>) {
        Session::run(self.registry.clone(), &self.buffers, socket, portals).await;
    }

    /// The controllers, but for those of discovery.
    pub fn visitors(&self) -> Vec<Visitor> {
        self.registry.visitors()
    }

    /// Adds a subsystem, or replaces the one of that name. Hosts that lost access are cut off, and
    /// the others are told which namespaces changed. Export a LUN again after its size changes.
    pub fn export(&self, export: Export<L>) {
        self.registry.export(export);
    }

    /// Returns once no command can still land from a host that has been cut off from a subsystem.
    pub async fn drain(&self, nqn: &str) {
        for link in self.registry.closing(nqn) {
            link.ended().await;
        }
    }

    /// Removes a subsystem, and returns once none of its commands can still land.
    pub async fn unexport(&self, nqn: &str) {
        for link in self.registry.unexport(nqn) {
            link.ended().await;
        }
    }

    /// Closes every connection, now and later, and returns once no command can still land.
    pub async fn shutdown(&self) {
        for link in self.registry.stop() {
            link.ended().await;
        }
    }
}
