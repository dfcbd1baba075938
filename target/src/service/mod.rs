//! Pools, exports and listeners, wired together on the cores.
//!
//! Nothing here touches the system but through `poller`, so the simulator runs it as it is.

mod accept;
mod access;
mod data;
mod export;
mod group;
mod history;
mod luns;
mod moving;
mod names;
mod replication;
mod snapshot;
mod stats;
mod status;
mod volume;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;

use block::Unit;
use flexgroup::{Groups, Settings, Volume};
use parking_lot::Mutex;
use poller::CoreHandle;
use poller::net::{BufferPool, Listener, Socket};

use crate::api::{self, Code, Error, LunName, Protocol};
use accept::Acceptor;
pub use accept::MAX_CONNECTIONS;
use export::Export;

/// What the protocols are given. Limits and reservations are in the [`Unit`] around it.
type Backing = flexgroup::Lun;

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
    groups: Groups,
    moving: Mutex<Option<moving::Moving>>,
    plans: Mutex<replication::Plans>,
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
        // A host asks for a queue for each of its CPUs, and each takes one of the server's connections.
        let limits =
            nvmeof::Limits { io_queues: cores.len().clamp(4, 8) as u16, ..Default::default() };
        Service(
            Arc::new(Shared {
                engine: wafl::Engine::new(config, cores.clone()),
                nvme: nvmeof::Server::with_limits(buffers.clone(), limits),
                iscsi: iscsi::Server::new(buffers),
                acceptor: Acceptor::new(cores.clone()),
                cores,
                catalog: Mutex::default(),
                groups: Groups::default(),
                moving: Mutex::default(),
                plans: Mutex::default(),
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
        self.survey().await;
    }

    /// Cuts off a pool's hosts and closes it, if it is open. Its drives are released soon after.
    /// The hosts of a group stay, unless this was its last member.
    pub async fn remove_pool(&self, name: &str) {
        let _changing = self.0.changing.lock().await;
        for lun in self.names(|lun| lun.pool.as_deref() == Some(name)) {
            self.forget(&lun).await;
        }
        let removed = self.0.catalog.lock().pools.remove(name);
        if let Some(pool) = removed {
            close(&pool).await;
            self.survey().await;
        }
    }

    /// The handle that a LUN's hosts use.
    pub fn open_lun(&self, name: &LunName) -> Result<flexgroup::Lun, Error> {
        Ok(self.served(name)?.unit.lun().clone())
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

    /// Takes stock after a pool or a volume has come or gone. The caller holds `changing`.
    async fn survey(&self) {
        self.recover_moves().await;
        self.0.groups.reconcile(&self.open_pools()).await;
        self.follow_all().await;
    }

    /// Follows each LUN that is new or gone, and those of groups, whose records may be newer.
    async fn follow_all(&self) {
        let mut stored = BTreeSet::new();
        for (name, volume) in self.all_volumes() {
            if matches!(&volume, Volume::Plain(pool, it) if flexgroup::is_member(pool, it)) {
                continue;
            }
            for (snapshot, lun, settings) in volume.entries() {
                if !wafl::is_hidden(&lun) && (snapshot.is_none() || settings.export.is_some()) {
                    stored.insert(name.lun(snapshot.as_deref(), &lun));
                }
            }
        }
        // These go first, since a LUN that has moved has its exports' names still.
        for name in self.names(|name| !stored.contains(name)) {
            self.forget(&name).await;
        }
        for name in stored {
            let known = self.0.catalog.lock().luns.get(&name).map(|it| it.unit.lun().clone());
            let is_current =
                |known: Backing| self.stored(&name).is_ok_and(|(lun, _)| lun.is(&known));
            if name.pool.is_none() || !known.is_some_and(is_current) {
                self.follow(&name).await;
            }
        }
    }

    /// Brings the catalog and the protocols into line with what a LUN's volume now holds.
    async fn follow(&self, name: &LunName) {
        match self.stored(name) {
            Ok((lun, settings)) if name.snapshot.is_none() || settings.export.is_some() => {
                self.adopt(name, lun, settings).await;
            }
            _ => self.forget(name).await,
        }
    }

    async fn adopt(&self, name: &LunName, lun: Backing, settings: Settings) {
        let export = settings.export.map_or(Ok(Export::default()), serde_json::from_value);
        let export = export.unwrap_or_else(|_| {
            // The parser's message could quote a secret.
            tracing::error!(lun = %name, "this version cannot read its export: export it again");
            Export::default()
        });
        let limits = settings.limits.map_or(Ok(api::Limits::default()), serde_json::from_value);
        let api::Limits { iops, bytes_per_second } = limits.unwrap_or_else(|error| {
            tracing::error!(lun = %name, "cannot read its limits ({error}): set them again");
            api::Limits::default()
        });
        let known = self.0.catalog.lock().luns.get(name).map(|served| served.unit.clone());
        let known = known.filter(|unit| unit.lun().is(&lun));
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

    fn served(&self, name: &LunName) -> Result<Served, Error> {
        let known = self.0.catalog.lock().luns.get(name).cloned();
        let idle = |(lun, _)| Served { unit: Unit::new(lun), export: Export::default() };
        known.map_or_else(|| self.stored(name).map(idle), Ok)
    }
}

fn code_of(error: &flexgroup::Error) -> Code {
    match error {
        flexgroup::Error::Invalid(_) => Code::Invalid,
        flexgroup::Error::Exists(_) => Code::Exists,
        flexgroup::Error::NotFound(_) => Code::NotFound,
        flexgroup::Error::NoSpace(_) => Code::NoSpace,
        flexgroup::Error::Unavailable(_) => Code::Unavailable,
        flexgroup::Error::Failed(_) => Code::Failed,
    }
}

fn refusal(subject: impl std::fmt::Display, error: flexgroup::Error) -> Error {
    code_of(&error).error(format!("cannot change {subject}: {error}"))
}

/// A pool that cannot take its last consistency point loses nothing: its log has the rest.
pub(crate) async fn close(pool: &wafl::Pool) {
    if let Err(error) = pool.close().await {
        tracing::warn!(pool = pool.name(), "closed without a last consistency point: {error}");
    }
}
