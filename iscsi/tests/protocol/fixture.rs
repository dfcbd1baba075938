//! A server on a core of its own.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::Duration;

use block::memory::MemoryLun;
use block::{Info, Unit};
use poller::net::{BufferPool, Listener};
use poller::{Runtime, allowed_cpus};
use stroop_iscsi::{Export, Hosts, Server};
use uuid::Uuid;

use crate::initiator::Initiator;

pub const TARGET: &str = "iqn.2026-12.test:target";
pub const SIZE: u64 = 256 << 20;
/// Long enough for other requests to arrive while a write is in the LUN.
const SLOW: Duration = Duration::from_millis(600);

pub fn info(block_size: u32) -> Info {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    let uuid = Uuid::from_u64_pair(0x0123_4567_89ab_cdef, NEXT.fetch_add(1, Ordering::Relaxed));
    Info { uuid, size: SIZE, block_size, read_only: false, boundary: None }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub struct Fixture {
    pub server: Server<MemoryLun>,
    pub buffers: BufferPool,
    pub lun: MemoryLun,
    /// `TARGET`, with `lun` as LUN 0.
    pub export: Export<MemoryLun>,
    pub address: SocketAddr,
    pub runtime: Runtime,
}

impl Fixture {
    pub fn new() -> Fixture {
        Fixture::with(MemoryLun::new(info(512)), "127.0.0.1:0", Duration::from_secs(60))
    }

    pub fn with(lun: MemoryLun, address: &str, timeout: Duration) -> Fixture {
        let buffers = BufferPool::default();
        let server = Server::new(buffers.clone()).with_timeout(timeout);
        let luns = [(0, Unit::new(lun.clone()))].into();
        let export = Export { iqn: TARGET.into(), luns, hosts: Hosts::Any, chap: None };
        server.export(export.clone());
        let listener = Listener::bind(address.parse().unwrap()).unwrap();
        let address = listener.local_addr().unwrap();
        let cpus = allowed_cpus();
        let runtime = Runtime::start(&[cpus[usize::from(address.port()) % cpus.len()]]).unwrap();
        let accepting = server.clone();
        runtime.cores()[0].spawn(move || async move {
            loop {
                let Ok(socket) = listener.accept().await else { continue };
                let server = accepting.clone();
                poller::spawn(async move { server.serve(socket).await });
            }
        });
        Fixture { server, buffers, lun, export, address, runtime }
    }

    pub fn change(&mut self, change: impl FnOnce(&mut Export<MemoryLun>)) {
        change(&mut self.export);
        self.server.export(self.export.clone());
    }

    pub fn connect(&self, host: &str) -> Initiator {
        Initiator::connect(self.address, host)
    }

    pub fn session(&self, host: &str) -> Initiator {
        self.session_with(host, "")
    }

    /// Logs in with these operational keys, and takes the first unit attention.
    pub fn session_with(&self, host: &str, keys: &str) -> Initiator {
        let mut initiator = self.connect(host);
        assert_eq!(initiator.login(keys).login_status(), 0);
        assert_eq!(initiator.command(&[0], 0).sense(), (6, 0x2900));
        initiator
    }

    /// Leaves a write of `data` to block 0 inside the LUN, and gives its tag. Later operations are
    /// quick, so they overtake it unless something makes them wait.
    pub fn slow_write(&self, initiator: &mut Initiator, data: &[u8]) -> u32 {
        self.lun.set_delay(SLOW);
        let tag = initiator.start_write(0, data);
        // The write's task runs before the second ping is read.
        assert!(initiator.ping().is_empty() && initiator.ping().is_empty());
        self.lun.set_delay(Duration::ZERO);
        tag
    }
}
