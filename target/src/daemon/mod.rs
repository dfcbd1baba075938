//! The server as a process: its folder, drives, ports, signals and control socket.
//!
//! All of this runs on the calling thread, under tokio-uring. The cores have threads of their own.

mod control;
mod creation;
mod custody;
mod demo;
mod drives;
mod http;
mod known;
mod listening;
mod machine;
mod metrics;
mod opening;
mod retries;
mod router;
mod routes;
mod scraping;
mod signature;
mod spanning;
mod vetting;
mod watch;

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;
use std::pin::pin;
use std::rc::Rc;
use std::time::{Duration, Instant};

use futures_util::future::select;

use poller::timers::Path;
use tokio::signal::unix::{SignalKind, signal};

use crate::api::{self, Code, Error, Protocol};
use crate::service::Service;
use control::Control;
use known::Folder;
pub use machine::{default_cache_bytes, default_cpus};

/// How long a killed server's ring may keep its locks and ports.
const LINGER: Duration = Duration::from_secs(4);

#[derive(Clone, Debug)]
pub struct Options {
    pub dir: PathBuf,
    pub demo: bool,
    pub listen: Vec<IpAddr>,
    /// Zero takes any free port.
    pub nvme_port: u16,
    pub iscsi_port: u16,
    pub metrics: Option<SocketAddr>,
    pub cpus: Vec<usize>,
    pub read_path: Path,
    pub cache_bytes: u64,
}

/// Serves until SIGTERM or SIGINT. Once hosts can connect, it gives `ready` the demo's LUNs, if any.
pub fn serve(options: &Options, ready: impl FnOnce(&[api::Lun])) -> Result<(), Error> {
    if options.cpus.is_empty() {
        return Err(Code::Invalid.error("there is no CPU to run on: name one with --cores"));
    }
    if options.nvme_port == options.iscsi_port && options.nvme_port != 0 {
        return Err(Code::Invalid.error("--nvme-port and --iscsi-port must differ"));
    }
    machine::raise_descriptor_limit();
    // The cores come first, since their error says what to do where io_uring is forbidden.
    let cores = poller::Runtime::start(&options.cpus)
        .map_err(|error| Code::Failed.error(error.to_string()))?;
    let control_plane = tokio_uring::Runtime::new(tokio_uring::builder().entries(128))
        .map_err(failed("cannot set up io_uring for the control socket"))?;
    let config = wafl::Config {
        cache_bytes: options.cache_bytes,
        read_path: options.read_path,
        ..wafl::Config::default()
    };
    control_plane.block_on(run(options, Service::new(config, cores.cores().to_vec()), ready))
}

async fn run(
    options: &Options,
    service: Service,
    ready: impl FnOnce(&[api::Lun]),
) -> Result<(), Error> {
    let catch = |kind| signal(kind).map_err(failed("cannot catch signals"));
    let (mut term, mut int) = (catch(SignalKind::terminate())?, catch(SignalKind::interrupt())?);
    let folder = Folder::open(&options.dir).await?;
    let socket = folder.path().join(api::socket::NAME);
    // Bound now and served later, so that a command given during recovery waits for its answer.
    let listener = http::bind(folder.path())
        .and_then(tokio::net::UnixListener::from_std)
        .map_err(failed(&format!("cannot make the control socket {socket:?}")))?;
    let (folder, cpus) = (folder.into(), options.cpus.clone());
    let (unopened, retries) = Default::default();
    let mut control = Control { service, cpus, folder, unopened, router: routes::all(), retries };

    let outcome = start(options, &mut control).await;
    let control = Rc::new(control);
    let outcome = outcome.map(|metrics| {
        if let Some(listener) = metrics {
            tokio_uring::spawn(scraping::serve(listener, control.clone()));
        }
    });
    if outcome.is_ok() {
        let demo = |lun: &api::Lun| options.demo && lun.name.pool.as_deref() == Some(demo::POOL);
        ready(&control.service.luns().into_iter().filter(demo).collect::<Vec<_>>());
        machine::notify_supervisor("READY=1");
        let stop = async {
            select(pin!(term.recv()), pin!(int.recv())).await;
        };
        tokio_uring::spawn(watch::open_pools(control.clone()));
        let revival = tokio_uring::spawn(watch::faulted_pools(control.clone()));
        select(pin!(http::serve(listener, control.clone())), pin!(stop)).await;
        tracing::info!("stopping");
        machine::notify_supervisor("STOPPING=1");
        let _no_pool_is_being_reopened = control.folder.lock().await;
        revival.abort();
    }
    // A socket that stays behind refuses connections, and the next server replaces it.
    let _ = std::fs::remove_file(socket);
    let _no_pool_is_being_created = control.folder.lock().await;
    control.service.call(async |service| service.shutdown().await).await;
    outcome
}

/// Opens the pools, and then the ports. Gives the port for metrics, which is not yet served.
async fn start(
    options: &Options,
    control: &mut Control,
) -> Result<Option<tokio::net::TcpListener>, Error> {
    let (service, folder) = (&control.service, control.folder.get_mut());
    if options.demo {
        demo::review(service, folder).await?;
    }
    let unopened = control.unopened.get_mut();
    *unopened = opening::open_known(service, folder).await?;
    if options.demo && !unopened.contains_key(demo::POOL) {
        demo::finish(service, folder).await?;
    }
    let nvme = listening::bind(Protocol::Nvme, &options.listen, options.nvme_port).await?;
    let iscsi = listening::bind(Protocol::Iscsi, &options.listen, options.iscsi_port).await?;
    let metrics = match options.metrics {
        Some(address) => Some(listening::bind_metrics(address).await?),
        None => None,
    };
    let list =
        |bound: &[SocketAddr]| Vec::from_iter(bound.iter().map(ToString::to_string)).join(",");
    tracing::info!(
        nvme = %list(&nvme.bound),
        iscsi = %list(&iscsi.bound),
        cpus = ?options.cpus,
        cache_mib = options.cache_bytes >> 20,
        read_path = options.read_path.name(),
        "listening"
    );
    for (protocol, ports) in [(Protocol::Nvme, nvme), (Protocol::Iscsi, iscsi)] {
        let listening::Ports { listeners, reachable, .. } = ports;
        service.call(async move |service| service.listen(protocol, listeners, reachable)).await;
    }
    Ok(metrics)
}

/// Tries again while something is in use, for as long as a killed server could be the cause.
async fn patiently<T>(mut attempt: impl AsyncFnMut() -> Result<T, Error>) -> Result<T, Error> {
    let deadline = Instant::now() + LINGER;
    loop {
        match attempt().await {
            Err(error) if error.code == Code::InUse && Instant::now() < deadline => {
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
            outcome => return outcome,
        }
    }
}

fn failed(what: &str) -> impl Fn(io::Error) -> Error + '_ {
    move |error| Code::Failed.error(format!("{what}: {error}"))
}
