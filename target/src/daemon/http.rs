//! HTTP on the control socket, with bounds on connections, size and time.

use std::convert::Infallible;
use std::fs;
use std::io::{self, ErrorKind};
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::pin::pin;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::{Either, join, select};
use http_body_util::{BodyExt, Full, LengthLimitError, Limited};
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Request, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use nix::sys::stat::{Mode, fchmod};
use socket2::{Domain, SockAddr, Socket, Type};
use tokio::io::{AsyncReadExt, AsyncWriteExt, DuplexStream};
use tokio::sync::Semaphore;
use tokio::time::{sleep, timeout};
use tokio_uring::net::UnixStream;

use super::control::Control;
use super::{retries, router};
use crate::api::{Code, Error, socket};

/// More than this wait in the backlog.
const MAX_CLIENTS: usize = 32;
const MAX_HEAD: usize = 16 << 10;
const MAX_BODY: usize = crate::api::CHUNK;
/// For the head, for the body, and for taking each piece of the answer.
const PATIENCE: Duration = Duration::from_secs(5);
const PIECE: usize = 256 << 10;

/// Binds the control socket, in place of any that a killed server left. The folder must be locked.
pub fn bind(dir: &Path) -> io::Result<UnixListener> {
    match fs::remove_file(dir.join(socket::NAME)) {
        Err(error) if error.kind() != ErrorKind::NotFound => return Err(error),
        _ => {}
    }
    let listener = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    // Linux gives the file the socket's own mode, so it is never open to others.
    fchmod(&listener, Mode::S_IRUSR | Mode::S_IWUSR)?;
    socket::with_path(dir, |path| listener.bind(&SockAddr::unix(path)?))?;
    listener.listen(128)?;
    listener.set_nonblocking(true)?;
    Ok(listener.into())
}

/// The listener is tokio's, since tokio-uring's cannot be made from a socket that is already bound.
pub async fn serve(listener: tokio::net::UnixListener, control: Rc<Control>) {
    let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let accepted = listener.accept().await.and_then(|(stream, _)| stream.into_std());
        match accepted.and_then(|stream| stream.set_nonblocking(false).map(|()| stream)) {
            Ok(stream) => {
                let control = control.clone();
                tokio_uring::spawn(async move {
                    converse(UnixStream::from_std(stream), control).await;
                    drop(seat);
                });
            }
            Err(error) => {
                tracing::warn!("cannot accept on the control socket: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

/// Answers one request.
async fn converse(stream: UnixStream, control: Rc<Control>) {
    let (ours, theirs) = tokio::io::duplex(PIECE);
    let http = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_HEAD)
        .timer(TokioTimer::new())
        .header_read_timeout(PATIENCE)
        .serve_connection(
            TokioIo::new(theirs),
            service_fn(|request| answer(request, control.clone())),
        );
    // A client that speaks badly or leaves early harms only itself.
    let _ = join(http, relay(&stream, ours)).await;
    let _ = stream.shutdown(std::net::Shutdown::Both);
}

/// Carries bytes between the ring, which owns its buffers, and hyper, which lends them.
async fn relay(stream: &UnixStream, pipe: DuplexStream) -> io::Result<()> {
    let (mut from_http, mut to_http) = tokio::io::split(pipe);
    let inward = async {
        while let (Ok(count @ 1..), bytes) = stream.read(Vec::with_capacity(PIECE)).await {
            to_http.write_all(&bytes[..count]).await?;
        }
        to_http.shutdown().await
    };
    let outward = async {
        loop {
            let mut bytes = Vec::with_capacity(PIECE);
            if from_http.read_buf(&mut bytes).await? == 0 {
                return Ok(());
            }
            timeout(PATIENCE, stream.write_all(bytes)).await?.0?;
        }
    };
    match select(pin!(inward), pin!(outward)).await {
        Either::Left((_, outward)) => outward.await,
        Either::Right((result, _)) => result,
    }
}

async fn answer(
    request: Request<Incoming>,
    control: Rc<Control>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let (head, body) = request.into_parts();
    let invalid = |status, message: String| Err((status, Code::Invalid.error(message)));
    let outcome = match timeout(PATIENCE, Limited::new(body, MAX_BODY).collect()).await {
        Ok(Ok(body)) => {
            // In a task of its own, so that a change runs to its end though the client leaves.
            let work = retries::answer_once(control, head, body.to_bytes());
            let outcome = tokio_uring::spawn(work).await;
            let stopped = |_| Err(Code::Unavailable.error("the server is stopping"));
            outcome.unwrap_or_else(stopped).map_err(|error| (status_of(&error), error))
        }
        Ok(Err(error)) if error.is::<LengthLimitError>() => invalid(
            StatusCode::PAYLOAD_TOO_LARGE,
            format!("a request may have up to {MAX_BODY} bytes"),
        ),
        Ok(Err(error)) => {
            invalid(StatusCode::BAD_REQUEST, format!("cannot read the request: {error}"))
        }
        Err(_) => {
            invalid(StatusCode::REQUEST_TIMEOUT, format!("send the request within {PATIENCE:?}"))
        }
    };
    let (status, (kind, body)) = match outcome {
        Ok(reply) => (StatusCode::OK, reply),
        Err((status, error)) => {
            (status, (router::JSON, format!("{}\n", serde_json::json!(error)).into()))
        }
    };
    let response = Response::builder().status(status).header(header::CONTENT_TYPE, kind);
    Ok(response.body(Full::new(body)).expect("the head is well formed"))
}

fn status_of(error: &Error) -> StatusCode {
    match error.code {
        Code::Invalid => StatusCode::BAD_REQUEST,
        Code::NotFound => StatusCode::NOT_FOUND,
        Code::Exists | Code::InUse | Code::NotBlank | Code::Done => StatusCode::CONFLICT,
        Code::NoSpace => StatusCode::INSUFFICIENT_STORAGE,
        Code::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
        Code::Failed => StatusCode::INTERNAL_SERVER_ERROR,
    }
}
