//! A blocking client of the management API.

use std::io::{self, ErrorKind};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;

use http_body_util::{BodyExt, Full};
use hyper::body::Bytes;
use hyper::{Method, Request, Response, header};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::{Error, socket};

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

pub(super) type Result<T> = std::result::Result<T, ClientError>;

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

    pub(super) fn call<T: DeserializeOwned>(
        &self,
        method: Method,
        route: &str,
        body: Option<impl Serialize>,
    ) -> Result<T> {
        let body = body.map(|body| serde_json::to_vec(&body)).transpose();
        let body = body.map_err(ClientError::Json)?.unwrap_or_default();
        let answer = self.send(method, route, ("application/json", body.into()))?;
        serde_json::from_slice(&answer).map_err(ClientError::Json)
    }

    /// `body` is a media type and its bytes.
    pub(super) fn send(&self, method: Method, route: &str, body: (&str, Bytes)) -> Result<Bytes> {
        let answer = exchange(self.connect()?, method, route, body)
            .map_err(|cause| ClientError::NoAnswer(cause.to_string()))?;
        if answer.status().is_success() {
            return Ok(answer.into_body());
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
    (kind, body): (&str, Bytes),
) -> std::result::Result<Response<Bytes>, Box<dyn std::error::Error>> {
    let request = Request::builder()
        .method(method)
        .uri(format!("/v1/{route}"))
        .header(header::HOST, "localhost")
        .header(header::CONTENT_TYPE, kind)
        .body(Full::new(body))?;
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
