//! A blocking client of the management API.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use poller::timers::Path;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Access, Error, Lun, LunName, NewLun, NewPool, Pool, Protocol, ReadPath, Stats};
use super::{Import, NewSpare, OldSpare, Replacement, check_name, socket};
use super::{NewClone, NewSnapshot, Snapshot, SnapshotName};

/// Longer than a change takes even when drives time out under it.
const PATIENCE: Duration = Duration::from_secs(120);

#[derive(Debug, thiserror::Error)]
pub enum ClientError {
    #[error("no server is running on {0:?}: start `stroop serve`, or give its folder with --dir")]
    NoServer(PathBuf),
    #[error("only the user who runs the server on {0:?} may control it: run this as that user")]
    Denied(PathBuf),
    #[error("cannot reach the server on {0:?}: {1}")]
    Connect(PathBuf, io::Error),
    #[error(
        "no answer from the server ({0}): see its log, and check whether the request took effect"
    )]
    NoAnswer(String),
    #[error("cannot use this JSON ({0}): use the same version of stroop as the server")]
    Json(serde_json::Error),
    #[error(transparent)]
    Refused(#[from] Error),
}

type Result<T> = std::result::Result<T, ClientError>;

/// Each call makes a connection of its own, so a client outlives restarts of the server.
#[derive(Clone, Debug)]
pub struct Client {
    dir: PathBuf,
}

impl Client {
    /// `dir` is the server's `--dir`.
    pub fn new(dir: impl Into<PathBuf>) -> Client {
        Client { dir: dir.into() }
    }

    pub fn pools(&self) -> Result<Vec<Pool>> {
        self.call(Method::GET, "pools", None::<()>)
    }

    pub fn pool(&self, name: &str) -> Result<Pool> {
        self.on_pool(Method::GET, name, "", None::<()>)
    }

    pub fn create_pool(&self, pool: &NewPool) -> Result<Pool> {
        self.call(Method::POST, "pools", Some(pool))
    }

    /// Gives the pool as it last was.
    pub fn destroy_pool(&self, name: &str) -> Result<Pool> {
        self.on_pool(Method::DELETE, name, "", None::<()>)
    }

    /// Gives the pool as it last was.
    pub fn export_pool(&self, name: &str) -> Result<Pool> {
        self.on_pool(Method::POST, name, "/export", None::<()>)
    }

    pub fn import_pool(&self, name: &str, import: &Import) -> Result<Pool> {
        self.on_pool(Method::POST, name, "/import", Some(import))
    }

    /// Returns once the rebuild has begun.
    pub fn replace(&self, pool: &str, replacement: &Replacement) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/replace", Some(replacement))
    }

    /// Returns once the scrub has begun.
    pub fn scrub(&self, pool: &str) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/scrub", None::<()>)
    }

    pub fn add_spare(&self, pool: &str, spare: &NewSpare) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/add-spare", Some(spare))
    }

    pub fn remove_spare(&self, pool: &str, spare: &OldSpare) -> Result<Pool> {
        self.on_pool(Method::POST, pool, "/remove-spare", Some(spare))
    }

    pub fn luns(&self) -> Result<Vec<Lun>> {
        self.call(Method::GET, "luns", None::<()>)
    }

    pub fn lun(&self, name: &LunName) -> Result<Lun> {
        self.call(Method::GET, &format!("luns/{name}"), None::<()>)
    }

    pub fn create_lun(&self, lun: &NewLun) -> Result<Lun> {
        self.call(Method::POST, "luns", Some(lun))
    }

    /// Gives the LUN as it last was.
    pub fn delete_lun(&self, name: &LunName) -> Result<Lun> {
        self.call(Method::DELETE, &format!("luns/{name}"), None::<()>)
    }

    pub fn clone_lun(&self, clone: &NewClone) -> Result<Lun> {
        self.call(Method::POST, "clones", Some(clone))
    }

    pub fn snapshots(&self) -> Result<Vec<Snapshot>> {
        self.call(Method::GET, "snapshots", None::<()>)
    }

    pub fn snapshot(&self, name: &SnapshotName) -> Result<Snapshot> {
        self.call(Method::GET, &format!("snapshots/{name}"), None::<()>)
    }

    pub fn create_snapshot(&self, snapshot: &NewSnapshot) -> Result<Snapshot> {
        self.call(Method::POST, "snapshots", Some(snapshot))
    }

    /// Gives the snapshot as it last was.
    pub fn delete_snapshot(&self, name: &SnapshotName) -> Result<Snapshot> {
        self.call(Method::DELETE, &format!("snapshots/{name}"), None::<()>)
    }

    pub fn export(&self, name: &LunName, access: &Access) -> Result<Lun> {
        self.call(Method::PATCH, &format!("exports/{name}"), Some(access))
    }

    /// Withdraws the LUN from one protocol, or from all.
    pub fn unexport(&self, name: &LunName, protocol: Option<Protocol>) -> Result<Lun> {
        let query = protocol.map_or(String::new(), |only| format!("?protocol={}", only.name()));
        self.call(Method::DELETE, &format!("exports/{name}{query}"), None::<()>)
    }

    pub fn read_path(&self) -> Result<ReadPath> {
        self.call(Method::GET, "read-path", None::<()>)
    }

    pub fn set_read_path(&self, read_path: Path) -> Result<ReadPath> {
        self.call(Method::PUT, "read-path", Some(ReadPath { read_path }))
    }

    pub fn stats(&self) -> Result<Stats> {
        self.call(Method::GET, "stats", None::<()>)
    }

    /// With each LUN's histograms, for [`Traffic::since`](super::Traffic::since).
    pub fn stats_with_histograms(&self) -> Result<Stats> {
        self.call(Method::GET, "stats?histograms=true", None::<()>)
    }

    fn on_pool(
        &self,
        method: Method,
        name: &str,
        action: &str,
        body: Option<impl Serialize>,
    ) -> Result<Pool> {
        check_name("pool", name)?;
        self.call(method, &format!("pools/{name}{action}"), body)
    }

    fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: Option<impl Serialize>,
    ) -> Result<T> {
        let body = body.map(|body| serde_json::to_vec(&body)).transpose();
        let body = body.map_err(ClientError::Json)?.unwrap_or_default();
        let answer = exchange(self.connect()?, method, route, body)
            .map_err(|cause| ClientError::NoAnswer(cause.to_string()))?;
        if answer.status().is_success() {
            return serde_json::from_slice(answer.body()).map_err(ClientError::Json);
        }
        Err(serde_json::from_slice(answer.body())
            .map_or_else(ClientError::Json, ClientError::Refused))
    }

    fn connect(&self) -> Result<UnixStream> {
        socket::with_path(&self.dir, |path| UnixStream::connect(path)).map_err(|error| {
            let dir = self.dir.clone();
            match error.kind() {
                ErrorKind::NotFound | ErrorKind::ConnectionRefused => ClientError::NoServer(dir),
                ErrorKind::PermissionDenied => ClientError::Denied(dir),
                _ => ClientError::Connect(dir, error),
            }
        })
    }
}

fn exchange(
    stream: UnixStream,
    method: Method,
    route: &str,
    body: Vec<u8>,
) -> std::result::Result<Response<Bytes>, Box<dyn std::error::Error>> {
    let request = Request::builder()
        .method(method)
        .uri(format!("/v1/{route}"))
        .header(header::HOST, "localhost")
        .header(header::CONTENT_TYPE, "application/json")
        .body(Full::new(Bytes::from(body)))?;
    stream.set_nonblocking(true)?;
    let talk = async {
        let stream = TokioIo::new(tokio::net::UnixStream::from_std(stream)?);
        let (mut sender, connection) = hyper::client::conn::http1::handshake(stream).await?;
        tokio::spawn(connection);
        let (head, body) = sender.send_request(request).await?.into_parts();
        Ok(Response::from_parts(head, body.collect().await?.to_bytes()))
    };
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(async { tokio::time::timeout(PATIENCE, talk).await })?
}
