//! Pools, exports and listeners, wired together on the cores.
//!
//! Nothing here touches the system but through `poller`, so the simulator runs it as it is.

mod accept;
mod access;
mod data;
mod export;
mod history;
mod luns;
mod snapshot;
mod stats;
mod status;
mod volume;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;

use block::Unit;
use parking_lot::Mutex;
use poller::CoreHandle;
use poller::net::{BufferPool, Listener, Socket};

use crate::api::{self, Code, Error, LunName, Protocol};
use accept::Acceptor;
pub use accept::MAX_CONNECTIONS;
use export::Export;

/// What the protocols are given. Limits and reservations are in the [`Unit`] around it.
type Backing = wafl::Lun;

/// A handle to the running service. Its `async` methods and [`Service::listen`] need a core, and
/// must be awaited to their end.
#[derive(Clone)]
pub struct Service(Arc<Shared>, history::Key);

struct Shared {
    cores: Vec<CoreHandle>,
    engine: wafl::Engine,
    nvme: nvmeof::Server<Backing>,
    iscsi: iscsi::Server<Backing>,
    acceptor: Acceptor,
    catalog: Mutex<Catalog>,
    /// Held through each change, so that the pools and the protocols see changes in one order.
    changing: tokio::sync::Mutex<()>,
}

#[derive(Default)]
struct Catalog {
    pools: BTreeMap<String, wafl::Pool>,
    /// Of the LUNs in snapshots, only those that are exported.
    luns: BTreeMap<LunName, Served>,
    addresses: BTreeMap<Protocol, Vec<SocketAddr>>,
}

/// A LUN, with the one unit that both protocols share, and the export that they were given.
#[derive(Clone)]
struct Served {
    unit: Unit<Backing>,
    export: Export,
}

impl Service {
    pub fn new(config: wafl::Config, cores: Vec<CoreHandle>) -> Service {
        let buffers = BufferPool::default();
        Service(
            Arc::new(Shared {
                engine: wafl::Engine::new(config, cores.clone()),
                nvme: nvmeof::Server::new(buffers.clone()),
                iscsi: iscsi::Server::new(buffers),
                acceptor: Acceptor::new(cores.clone()),
                cores,
                catalog: Mutex::default(),
                changing: tokio::sync::Mutex::default(),
            }),
            None,
        )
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
        for lun in pool.all_luns() {
            if lun.snapshot().is_none() || lun.export().is_some() {
                self.adopt(&name_of(&pool, &lun), lun).await;
            }
        }
    }

    /// Cuts off a pool's hosts and closes it, if it is open. Its drives are released soon after.
    pub async fn remove_pool(&self, name: &str) {
        let _changing = self.0.changing.lock().await;
        for lun in self.names(|lun| lun.pool == name) {
            self.forget(&lun).await;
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
    /// `reachable` are the addresses to give to users, and to offer in discovery.
    pub fn listen(&self, protocol: Protocol, listeners: Vec<Listener>, reachable: Vec<SocketAddr>) {
        self.0.catalog.lock().addresses.insert(protocol, reachable.clone());
        let (nvme, iscsi) = (self.0.nvme.clone(), self.0.iscsi.clone());
        let serve = async move |host: Socket| {
            let portals = accept::portals(&reachable, host.local);
            match protocol {
                Protocol::Nvme => Box::pin(nvme.serve_among(host, portals)).await,
                Protocol::Iscsi => Box::pin(iscsi.serve_among(host, portals)).await,
            }
        };
        listeners.into_iter().for_each(|listener| self.0.acceptor.listen(listener, serve.clone()));
    }

    /// Stops accepting, ends every connection, and closes the pools.
    pub async fn shutdown(&self) {
        let _changing = self.0.changing.lock().await;
        self.0.acceptor.stop().await;
        futures_util::future::join(self.0.nvme.shutdown(), self.0.iscsi.shutdown()).await;
        let catalog = std::mem::take(&mut *self.0.catalog.lock());
        futures_util::future::join_all(catalog.pools.values().map(close)).await;
    }

    /// Brings the catalog and the protocols into line with what a LUN's pool now holds.
    async fn follow(&self, name: &LunName) {
        match self.stored(name) {
            Ok(lun) if name.snapshot.is_none() || lun.export().is_some() => {
                self.adopt(name, lun).await;
            }
            _ => self.forget(name).await,
        }
    }

    async fn adopt(&self, name: &LunName, lun: wafl::Lun) {
        let export = lun.export().map_or(Ok(Export::default()), serde_json::from_value);
        let export = export.unwrap_or_else(|_| {
            // The parser's message could quote a secret.
            tracing::error!(lun = %name, "this version cannot read its export: export it again");
            Export::default()
        });
        let limits = lun.limits().map_or(Ok(api::Limits::default()), serde_json::from_value);
        let api::Limits { iops, bytes_per_second } = limits.unwrap_or_else(|error| {
            tracing::error!(lun = %name, "cannot read its limits ({error}): set them again");
            api::Limits::default()
        });
        let known = self.0.catalog.lock().luns.get(name).map(|served| served.unit.clone());
        let known = known.filter(|unit| unit.lun().number() == lun.number());
        let unit = known.unwrap_or_else(|| Unit::new(lun));
        unit.set_limits(block::Limits { iops, bytes_per_second });
        self.publish(name, Served { unit, export }).await;
    }

    async fn forget(&self, name: &LunName) {
        self.withdraw(name).await;
        self.0.catalog.lock().luns.remove(name);
    }

    /// The names in the catalog that pass `test`.
    fn names(&self, test: impl Fn(&LunName) -> bool) -> Vec<LunName> {
        self.0.catalog.lock().luns.keys().filter(|name| test(name)).cloned().collect()
    }

    pub(crate) fn open_pool(&self, name: &str) -> Result<wafl::Pool, Error> {
        self.0.catalog.lock().pools.get(name).cloned().ok_or_else(|| {
            Code::NotFound.error(format!("there is no pool {name}: see `stroop pool list`"))
        })
    }

    fn stored(&self, name: &LunName) -> Result<wafl::Lun, Error> {
        let pool = self.open_pool(&name.pool)?;
        let (found, list) = match &name.snapshot {
            None => (pool.lun(&name.volume, &name.lun), "lun"),
            Some(snapshot) => (pool.snapshot_lun(&name.volume, snapshot, &name.lun), "snapshot"),
        };
        found.ok_or_else(|| {
            Code::NotFound.error(format!("there is no LUN {name}: see `stroop {list} list`"))
        })
    }

    fn served(&self, name: &LunName) -> Result<Served, Error> {
        let known = self.0.catalog.lock().luns.get(name).cloned();
        let idle = |lun| Served { unit: Unit::new(lun), export: Export::default() };
        known.map_or_else(|| self.stored(name).map(idle), Ok)
    }
}

fn name_of(pool: &wafl::Pool, lun: &wafl::Lun) -> LunName {
    LunName {
        pool: pool.name().into(),
        volume: lun.volume().into(),
        lun: lun.name().into(),
        snapshot: lun.snapshot().map(String::from),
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
