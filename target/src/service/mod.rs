//! Pools, exports and listeners, wired together on the cores.
//!
//! Nothing here touches the system but through `poller`, so the simulator runs it as it is.

mod accept;
mod export;
mod snapshot;
mod stats;
mod status;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use block::{Lun as _, Unit};
use parking_lot::Mutex;
use poller::net::{BufferPool, Listener};
use poller::{CoreHandle, PAGE_SIZE};
use wafl::Change;

use crate::api::{self, Access, Code, Error, Hosts, LunName, NewLun, Protocol};
use accept::Acceptor;
pub use accept::MAX_CONNECTIONS;
use export::{Export, ISCSI_LUN, NSID};

/// A handle to the running service. Its `async` methods and [`Service::listen`] need a core, and
/// must be awaited to their end.
#[derive(Clone)]
pub struct Service(Arc<Shared>);

struct Shared {
    cores: Vec<CoreHandle>,
    engine: wafl::Engine,
    nvme: nvmeof::Server<wafl::Lun>,
    iscsi: iscsi::Server<wafl::Lun>,
    acceptor: Acceptor,
    catalog: Mutex<Catalog>,
    /// Held through each change, so that the pools and the protocols see changes in one order.
    changing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Catalog {
    pools: BTreeMap<String, wafl::Pool>,
    luns: BTreeMap<LunName, Served>,
    addresses: BTreeMap<Protocol, SocketAddr>,
}

/// A LUN, with the one unit that both protocols share, and the export that they were given.
#[derive(Clone)]
struct Served {
    unit: Unit<wafl::Lun>,
    export: Export,
}

impl Service {
    pub fn new(config: wafl::Config, cores: Vec<CoreHandle>) -> Service {
        let buffers = BufferPool::default();
        Service(Arc::new(Shared {
            engine: wafl::Engine::new(config, cores.clone()),
            nvme: nvmeof::Server::new(buffers.clone()),
            iscsi: iscsi::Server::new(buffers),
            acceptor: Acceptor::new(cores.clone()),
            cores,
            catalog: Mutex::default(),
            changing: tokio::sync::Mutex::default(),
        }))
    }

    /// For creating and opening pools, and for switching the read path.
    pub fn engine(&self) -> &wafl::Engine {
        &self.0.engine
    }

    /// Runs `task` on the first core, for a caller on any thread. It ends even if the caller leaves.
    pub fn call<T, S>(&self, task: S) -> impl Future<Output = T> + use<T, S>
    where
        T: Send + 'static,
        S: AsyncFnOnce(Service) -> T + Send + 'static,
    {
        let service = self.clone();
        self.0.cores[0].call(move || async move { task(service).await })
    }

    /// Takes an open pool, whose name must be new here, and serves the exports stored in it.
    pub async fn add_pool(&self, pool: wafl::Pool) {
        let _changing = self.0.changing.lock().await;
        let replaced = self.0.catalog.lock().pools.insert(pool.name().into(), pool.clone());
        assert!(replaced.is_none(), "two pools are named {}", pool.name());
        for lun in pool.luns() {
            let (volume, leaf) = (lun.volume().into(), lun.name().into());
            let name = LunName { pool: pool.name().into(), volume, lun: leaf };
            let export = lun.export().map_or(Ok(Export::default()), serde_json::from_value);
            let export = export.unwrap_or_else(|_| {
                // The parser's message could quote a secret.
                tracing::error!(lun = %name, "this version cannot read its export: export it again");
                Export::default()
            });
            self.publish(&name, Served { unit: Unit::new(lun), export }).await;
        }
    }

    /// Cuts off a pool's hosts and closes it, if it is open. Its drives are released soon after.
    pub async fn remove_pool(&self, name: &str) {
        let _changing = self.0.changing.lock().await;
        let mut luns = self.0.catalog.lock().luns.clone();
        luns.retain(|lun, _| lun.pool == name);
        for (lun, served) in luns {
            self.publish(&lun, Served { export: Export::default(), ..served }).await;
            self.0.catalog.lock().luns.remove(&lun);
        }
        let removed = self.0.catalog.lock().pools.remove(name);
        if let Some(pool) = removed {
            close(&pool).await;
        }
    }

    /// Keeps new connections waiting, for a few seconds at most, until the result is dropped. A
    /// host that finds no LUN while its pool is being reopened may give up for good.
    pub async fn hold_connections(&self) -> impl Sized + use<> {
        self.0.acceptor.hold().await
    }

    /// Accepts hosts. Add the pools first: a host that finds no LUN may give up for good.
    ///
    /// `reachable` is the address to give to users.
    pub fn listen(&self, protocol: Protocol, listener: Listener, reachable: SocketAddr) {
        self.0.catalog.lock().addresses.insert(protocol, reachable);
        let (acceptor, nvme, iscsi) = (&self.0.acceptor, self.0.nvme.clone(), self.0.iscsi.clone());
        match protocol {
            Protocol::Nvme => acceptor.listen(listener, async move |host| nvme.serve(host).await),
            Protocol::Iscsi => acceptor.listen(listener, async move |host| iscsi.serve(host).await),
        }
    }

    /// Stops accepting, ends every connection, and closes the pools.
    pub async fn shutdown(&self) {
        let _changing = self.0.changing.lock().await;
        self.0.acceptor.stop().await;
        futures_util::future::join(self.0.nvme.shutdown(), self.0.iscsi.shutdown()).await;
        let catalog = std::mem::take(&mut *self.0.catalog.lock());
        futures_util::future::join_all(catalog.pools.values().map(close)).await;
    }

    pub async fn create_lun(&self, new: NewLun) -> Result<api::Lun, Error> {
        let NewLun { name, size_bytes: size, block_size, reserved } = new;
        if ![512, 4096].contains(&block_size) {
            return Err(
                Code::Invalid.error(format!("the block size is 4096 or 512, not {block_size}"))
            );
        }
        if size == 0 || !size.is_multiple_of(PAGE_SIZE as u64) {
            return Err(Code::Invalid
                .error(format!("a LUN's size is a positive multiple of 4096 bytes, not {size}")));
        }
        let (volume, leaf) = (name.volume.clone(), name.lun.clone());
        let create = Change::CreateLun { volume, name: leaf, size, block_size, reserved };
        let lun = self.add_lun(&name, create).await?;
        tracing::info!(lun = %name, size, block_size, reserved, "created");
        Ok(lun)
    }

    /// Serves the LUN that `change` makes.
    async fn add_lun(&self, name: &LunName, change: Change) -> Result<api::Lun, Error> {
        let _changing = self.0.changing.lock().await;
        let pool = self.open_pool(&name.pool)?;
        if self.served(name).is_ok() {
            return Err(Code::Exists
                .error(format!("{name} exists: choose another name, or delete it first")));
        }
        self.change(name, change).await?;
        let lun = pool.lun(&name.volume, &name.lun).expect("the LUN was just made");
        self.publish(name, Served { unit: Unit::new(lun), export: Export::default() }).await;
        self.lun(name)
    }

    /// Cuts its hosts off first. Gives the LUN as it last was.
    pub async fn delete_lun(&self, name: &LunName) -> Result<api::Lun, Error> {
        let _changing = self.0.changing.lock().await;
        let (served, last) = (self.served(name)?, self.lun(name)?);
        self.publish(name, Served { export: Export::default(), ..served.clone() }).await;
        let delete = Change::DeleteLun { volume: name.volume.clone(), name: name.lun.clone() };
        if let Err(error) = self.change(name, delete).await {
            self.publish(name, served).await;
            return Err(error);
        }
        self.0.catalog.lock().luns.remove(name);
        tracing::info!(lun = %name, "deleted");
        Ok(last)
    }

    pub async fn export(&self, name: &LunName, access: Access) -> Result<api::Lun, Error> {
        let _changing = self.0.changing.lock().await;
        let mut served = self.served(name)?;
        served.export.grant(name, served.unit.lun().info().uuid, access)?;
        self.store(name, served).await
    }

    /// Withdraws the LUN from one protocol, or from all.
    pub async fn unexport(
        &self,
        name: &LunName,
        only: Option<Protocol>,
    ) -> Result<api::Lun, Error> {
        let _changing = self.0.changing.lock().await;
        let mut served = self.served(name)?;
        match only {
            Some(Protocol::Nvme) => served.export.nvme = None,
            Some(Protocol::Iscsi) => served.export.iscsi = None,
            None => served.export = Export::default(),
        }
        self.store(name, served).await
    }

    /// Makes an export durable, and only then lets it take effect.
    async fn store(&self, name: &LunName, served: Served) -> Result<api::Lun, Error> {
        let (volume, export) = (name.volume.clone(), served.export.to_stored());
        self.change(
            name,
            Change::SetExport { volume, snapshot: None, name: name.lun.clone(), export },
        )
        .await?;
        let (nvme, iscsi) = (served.export.nvme.is_some(), served.export.iscsi.is_some());
        self.publish(name, served).await;
        tracing::info!(lun = %name, nvme, iscsi, "export changed");
        self.lun(name)
    }

    async fn change(&self, name: &LunName, change: Change) -> Result<(), Error> {
        self.open_pool(&name.pool)?.change(change).await.map_err(|error| refusal(name, error))
    }

    /// Puts a LUN in the catalog, and brings both protocols into line with its export.
    async fn publish(&self, name: &LunName, served: Served) {
        let before = self.0.catalog.lock().luns.insert(name.clone(), served.clone());
        let before = before.map(|served| served.export).unwrap_or_default();
        let Served { unit, export } = served;
        match (export.nvme, before.nvme) {
            (Some(now), _) => self.0.nvme.export(nvmeof::Export {
                nqn: now.name,
                namespaces: BTreeMap::from([(NSID, unit.clone())]),
                hosts: match now.access.hosts {
                    Hosts::Any => nvmeof::Hosts::Any,
                    Hosts::Listed(names) => nvmeof::Hosts::Listed(names),
                },
            }),
            (None, Some(before)) => self.0.nvme.unexport(&before.name).await,
            (None, None) => {}
        }
        match (export.iscsi, before.iscsi) {
            (Some(now), _) => self.0.iscsi.export(iscsi::Export {
                iqn: now.name,
                luns: BTreeMap::from([(ISCSI_LUN, unit)]),
                hosts: match now.access.hosts {
                    Hosts::Any => iscsi::Hosts::Any,
                    Hosts::Listed(names) => iscsi::Hosts::Listed(names),
                },
                chap: now.access.chap.map(|host| iscsi::Chap {
                    user: host.user,
                    secret: host.secret,
                    mutual: now.access.mutual_chap.map(|target| (target.user, target.secret)),
                }),
            }),
            (None, Some(before)) => self.0.iscsi.unexport(&before.name).await,
            (None, None) => {}
        }
    }

    pub(crate) fn open_pool(&self, name: &str) -> Result<wafl::Pool, Error> {
        self.0.catalog.lock().pools.get(name).cloned().ok_or_else(|| {
            Code::NotFound.error(format!("there is no pool {name}: see `stroop pool list`"))
        })
    }

    fn served(&self, name: &LunName) -> Result<Served, Error> {
        self.open_pool(&name.pool)?;
        self.0.catalog.lock().luns.get(name).cloned().ok_or_else(|| {
            Code::NotFound.error(format!("there is no LUN {name}: see `stroop lun list`"))
        })
    }
}

fn refusal(subject: impl std::fmt::Display, error: wafl::Error) -> Error {
    let code = match error {
        wafl::Error::Invalid(_) => Code::Invalid,
        wafl::Error::Exists(_) => Code::Exists,
        wafl::Error::NotFound(_) => Code::NotFound,
        wafl::Error::NoSpace | wafl::Error::Reservation { .. } => Code::NoSpace,
        wafl::Error::Faulted(_) => Code::Unavailable,
        _ => Code::Failed,
    };
    code.error(format!("cannot change {subject}: {error}"))
}

/// A pool that cannot take its last consistency point loses nothing: its log has the rest.
pub(crate) async fn close(pool: &wafl::Pool) {
    if let Err(error) = pool.close().await {
        tracing::warn!(pool = pool.name(), "closed without a last consistency point: {error}");
    }
}
