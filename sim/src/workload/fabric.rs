//! The real NVMe/TCP and iSCSI targets, and initiators, on the simulated network.

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, SocketAddr};
use std::rc::{Rc, Weak};
use std::time::Duration;

use bench::initiator::{self, Address, Connection, Initiator as _, Options, Protocol};
use block::Unit;
use poller::CoreHandle;
use poller::net::{BufferPool, Listener};
use tokio::sync::Mutex;
use wafl::Lun;

use crate::census::{Event, note};
use crate::oracle::Image;
use crate::world::{Machine, World};

/// Simulated cores and drives can be far slower than any real host would wait for.
const PATIENCE: Duration = Duration::from_secs(250);

pub fn portal(protocol: Protocol) -> SocketAddr {
    SocketAddr::from((Ipv4Addr::LOCALHOST, if protocol == Protocol::Nvme { 4420 } else { 3260 }))
}

pub fn export_name(protocol: Protocol, image: Image) -> String {
    let kind = if protocol == Protocol::Nvme { "nqn" } else { "iqn" };
    format!("{kind}.2026-01.org.example:{image}")
}

/// Both targets. Each LUN is exported over both when a host first wants it.
pub struct Fabric {
    nvme: nvmeof::Server<Lun>,
    iscsi: iscsi::Server<Lun>,
    units: RefCell<BTreeMap<Image, Unit<Lun>>>,
    exported: RefCell<Vec<Image>>,
    /// Whether the network resets connections.
    pub cuts: Cell<bool>,
}

impl Default for Fabric {
    fn default() -> Fabric {
        let buffers = BufferPool::default();
        let limits =
            nvmeof::Limits { connect_time: PATIENCE, stall_time: PATIENCE, ..Default::default() };
        Fabric {
            nvme: nvmeof::Server::with_limits(buffers.clone(), limits),
            iscsi: iscsi::Server::new(buffers).with_timeout(PATIENCE),
            units: RefCell::default(),
            exported: RefCell::default(),
            cuts: Cell::default(),
        }
    }
}

impl Fabric {
    /// Accepts connections, and serves each on a random core.
    pub fn listen(&self, world: &World, machine: &Machine) {
        for protocol in [Protocol::Nvme, Protocol::Iscsi] {
            let (servers, listener) =
                ((self.nvme.clone(), self.iscsi.clone()), world.listen(portal(protocol)));
            machine.spawn(0, accept(listener, protocol, servers, machine.cores()));
        }
    }

    pub async fn unexport(&self, image: Image) {
        self.exported.borrow_mut().retain(|other| *other != image);
        self.nvme.unexport(&export_name(Protocol::Nvme, image)).await;
        self.iscsi.unexport(&export_name(Protocol::Iscsi, image)).await;
    }

    pub async fn shutdown(&self) {
        self.nvme.shutdown().await;
        self.iscsi.shutdown().await;
    }

    /// What all hosts of a LUN share.
    pub fn unit(&self, image: Image, lun: &Lun) -> Unit<Lun> {
        self.units.borrow_mut().entry(image).or_insert_with(|| Unit::new(lun.clone())).clone()
    }

    pub fn export(&self, image: Image, lun: &Lun) {
        if self.exported.borrow().contains(&image) {
            return;
        }
        self.exported.borrow_mut().push(image);
        let unit = self.unit(image, lun);
        self.nvme.export(nvmeof::Export {
            nqn: export_name(Protocol::Nvme, image),
            namespaces: [(1, unit.clone())].into(),
            hosts: nvmeof::Hosts::Any,
        });
        self.iscsi.export(iscsi::Export {
            iqn: export_name(Protocol::Iscsi, image),
            luns: [(1, unit)].into(),
            hosts: iscsi::Hosts::Any,
            chap: None,
        });
    }
}

async fn accept(
    listener: Listener,
    protocol: Protocol,
    servers: (nvmeof::Server<Lun>, iscsi::Server<Lun>),
    cores: Vec<CoreHandle>,
) {
    loop {
        let (socket, (nvme, iscsi)) =
            (listener.accept().await.expect("a connection"), servers.clone());
        cores[poller::random() as usize % cores.len()].spawn(move || async move {
            match protocol {
                Protocol::Nvme => nvme.serve(socket).await,
                Protocol::Iscsi => iscsi.serve(socket).await,
            }
        });
    }
}

/// An initiator that some hosts of one core share, so that a connection carries several commands.
pub struct Adapter {
    protocol: Protocol,
    options: Options,
    connections: RefCell<BTreeMap<Image, Rc<Connection>>>,
    /// Those that a rescan has dropped, and that commands may still be using.
    retired: RefCell<Vec<Weak<Connection>>>,
    connecting: Mutex<()>,
}

impl Adapter {
    pub fn new(protocol: Protocol, identity: u32, digests: bool) -> Adapter {
        let options = Options { host: None, identity, digests, patience: PATIENCE };
        let (connections, retired, connecting) = Default::default();
        Adapter { protocol, options, connections, retired, connecting }
    }

    /// Runs `command` on the connection to a LUN, which is opened again if it was lost.
    pub async fn run<T>(
        &self,
        image: Image,
        command: impl AsyncFnOnce(&Connection) -> initiator::Result<T>,
    ) -> initiator::Result<T> {
        let connection = self.connect(image).await?;
        note(if self.protocol == Protocol::Nvme {
            Event::NvmeCommand
        } else {
            Event::IscsiCommand
        });
        let result = command(&connection).await;
        if let Err(initiator::Error::Lost(_)) = result {
            self.connections.borrow_mut().retain(|_, other| !Rc::ptr_eq(other, &connection));
        }
        result
    }

    /// Has the next command connect anew, if the LUN has grown to `size` since the last.
    pub fn rescan(&self, image: Image, size: u64) {
        let connections = &mut *self.connections.borrow_mut();
        if connections.get(&image).is_some_and(|it| it.geometry().size < size) {
            self.retired
                .borrow_mut()
                .extend(connections.remove(&image).as_ref().map(Rc::downgrade));
        }
    }

    async fn connect(&self, image: Image) -> initiator::Result<Rc<Connection>> {
        let _one_at_a_time = self.connecting.lock().await;
        if let Some(connection) = self.connections.borrow().get(&image) {
            return Ok(connection.clone());
        }
        // A new login would end the old session, and its commands with it.
        while self.retired.borrow().iter().any(|old| old.strong_count() > 0) {
            poller::sleep(Duration::from_millis(1)).await;
        }
        let (protocol, name) = (self.protocol, export_name(self.protocol, image));
        let address = Address { protocol, portal: portal(protocol), name, unit: 1 };
        let connection = Rc::new(Connection::open(&address, &self.options).await?);
        self.connections.borrow_mut().insert(image, connection.clone());
        Ok(connection)
    }
}
