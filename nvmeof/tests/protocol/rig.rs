//! A server on two cores, and a LUN whose changes a test can hold up.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};
use std::time::{Duration, Instant};

use block::memory::MemoryLun;
use block::{Extent, Info, Lun, Result, Unit};
use poller::net::{BufferPool, Listener};
use poller::timers::Trace;
use poller::{Payload, Runtime};
use stroop_nvmeof::{Export, Hosts, Limits, Server};
use uuid::Uuid;

use crate::host::{Controller, Options};

pub const NQN: &str = "nqn.2026-12.test:disk";
pub const SIZE: u64 = 64 << 20;
pub const MIB: usize = 1 << 20;
/// Long enough for what should not happen to happen.
pub const A_WHILE: Duration = Duration::from_millis(150);
pub const PATIENCE: Duration = Duration::from_secs(60);

pub fn eventually(mut condition: impl FnMut() -> bool) {
    let start = Instant::now();
    while !condition() {
        assert!(start.elapsed() < PATIENCE, "it never happened");
        std::thread::sleep(Duration::from_millis(1));
    }
}

pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

#[derive(Clone)]
pub struct TestLun {
    pub memory: MemoryLun,
    trap: Arc<Trap>,
}

#[derive(Default)]
struct Trap {
    armed: AtomicBool,
    holding: AtomicBool,
    landed: AtomicUsize,
}

impl TestLun {
    pub fn new(number: u128, block_size: u32) -> TestLun {
        let uuid = Uuid::from_u128(0x0123_4567_89ab_cdef_0011_2233_4455_6600 + number);
        TestLun::of(Info { uuid, size: SIZE, block_size, read_only: false, boundary: None })
    }

    pub fn of(info: Info) -> TestLun {
        TestLun { memory: MemoryLun::new(info), trap: Arc::default() }
    }

    /// Keeps the write that `send` causes from landing until [`TestLun::release`].
    pub fn hold(&self, send: impl FnOnce()) {
        self.trap.holding.store(true, SeqCst);
        self.trap.armed.store(true, SeqCst);
        send();
        eventually(|| !self.trap.armed.load(SeqCst));
    }

    pub fn release(&self) {
        self.trap.holding.store(false, SeqCst);
    }

    pub fn writes_landed(&self) -> usize {
        self.trap.landed.load(SeqCst)
    }
}

impl Lun for TestLun {
    fn info(&self) -> Info {
        self.memory.info()
    }

    async fn read(&self, offset: u64, len: usize, trace: &mut Trace) -> Result<Payload> {
        self.memory.read(offset, len, trace).await
    }

    async fn write(&self, offset: u64, data: Payload, trace: &mut Trace) -> Result<()> {
        let caught = self.trap.armed.swap(false, SeqCst);
        while caught && self.trap.holding.load(SeqCst) {
            poller::sleep(Duration::from_millis(1)).await;
        }
        self.memory.write(offset, data, trace).await?;
        self.trap.landed.fetch_add(1, SeqCst);
        Ok(())
    }

    async fn unmap(&self, offset: u64, len: u64, trace: &mut Trace) -> Result<()> {
        self.memory.unmap(offset, len, trace).await
    }

    async fn compare_and_write(
        &self,
        offset: u64,
        expected: Payload,
        data: Payload,
        trace: &mut Trace,
    ) -> Result<()> {
        self.memory.compare_and_write(offset, expected, data, trace).await
    }

    async fn extent(&self, offset: u64) -> Result<Extent> {
        self.memory.extent(offset).await
    }

    fn saved_reservations(&self) -> Option<String> {
        self.memory.saved_reservations()
    }

    async fn save_reservations(&self, state: Option<String>) -> Result<()> {
        self.memory.save_reservations(state).await
    }
}

/// Exports `lun`, which has 512-byte blocks, as namespace 1 of [`NQN`].
pub struct Rig {
    pub server: Server<TestLun>,
    pub lun: TestLun,
    pub address: SocketAddr,
    runtime: Runtime,
}

impl Rig {
    pub fn new() -> Rig {
        Rig::with(Limits::default())
    }

    pub fn with(limits: Limits) -> Rig {
        let cpus = poller::allowed_cpus();
        let runtime = Runtime::start(&[cpus[0], cpus[cpus.len() - 1]]).unwrap();
        let server = Server::with_limits(BufferPool::default(), limits);
        let listener = Listener::bind("127.0.0.1:0".parse().unwrap()).unwrap();
        let address = listener.local_addr().unwrap();
        let (cores, serving) = (runtime.cores().to_vec(), server.clone());
        runtime.cores()[0].spawn(move || async move {
            for core in cores.iter().cycle() {
                let (socket, server) = (listener.accept().await.unwrap(), serving.clone());
                core.spawn(move || async move { server.serve(socket).await });
            }
        });
        let rig = Rig { server, lun: TestLun::new(1, 512), address, runtime };
        rig.export(NQN, &[(1, &rig.lun)], Hosts::Any);
        rig
    }

    pub fn export(&self, nqn: &str, luns: &[(u32, &TestLun)], hosts: Hosts) {
        let namespaces = luns.iter().map(|(nsid, lun)| (*nsid, Unit::new((*lun).clone())));
        self.server.export(Export { nqn: nqn.into(), namespaces: namespaces.collect(), hosts });
    }

    /// Starts `task` on a core, and gives a flag that is set when it is over.
    pub fn start<F: Future<Output = ()> + 'static>(
        &self,
        task: impl FnOnce(Server<TestLun>) -> F + Send + 'static,
    ) -> impl Fn() -> bool {
        let (server, over) = (self.server.clone(), Arc::new(AtomicBool::new(false)));
        let flag = over.clone();
        self.runtime.cores()[0].spawn(move || async move {
            task(server).await;
            flag.store(true, SeqCst);
        });
        move || over.load(SeqCst)
    }

    pub fn controller(&self) -> Controller {
        Controller::connect(self.address, Options::default())
    }

    pub fn controller_of(&self, host: u8) -> Controller {
        Controller::connect(self.address, Options { host, ..Options::default() })
    }
}
