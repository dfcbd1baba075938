//! The port for Prometheus. Anyone who can reach it may ask, so it only reads, and at a bounded rate.

use std::convert::Infallible;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use http_body_util::Full;
use hyper::body::{Bytes, Incoming};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper::{Method, Request, Response, StatusCode, header};
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::TcpListener;
use tokio::sync::{Mutex, Semaphore};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::control::Control;
use super::metrics::Sample;

/// More than this wait in the backlog.
const MAX_CLIENTS: usize = 16;
const MAX_HEAD: usize = 16 << 10;
const HEAD_TIME: Duration = Duration::from_secs(2);
const WHOLE_TIME: Duration = Duration::from_secs(30);
/// Each scrape has every core copy its histograms.
const BETWEEN_SCRAPES: Duration = Duration::from_millis(100);

pub async fn serve(listener: TcpListener, control: Rc<Control>) {
    let seats = Arc::new(Semaphore::new(MAX_CLIENTS));
    let next = Rc::new(Mutex::new(Instant::now()));
    while let Ok(seat) = seats.clone().acquire_owned().await {
        let stream = match listener.accept().await {
            Ok((stream, _)) => TokioIo::new(stream),
            Err(error) => {
                tracing::warn!("cannot accept on the port for metrics: {error}");
                sleep(Duration::from_secs(1)).await;
                continue;
            }
        };
        let (control, next) = (control.clone(), next.clone());
        tokio_uring::spawn(async move {
            let http = http1::Builder::new()
                .keep_alive(false)
                .half_close(true)
                .max_buf_size(MAX_HEAD)
                .timer(TokioTimer::new())
                .header_read_timeout(HEAD_TIME)
                .serve_connection(stream, service_fn(|request| answer(request, &control, &next)));
            // A client that speaks badly or leaves early harms only itself.
            let _ = timeout(WHOLE_TIME, http).await;
            drop(seat);
        });
    }
}

async fn answer(
    request: Request<Incoming>,
    control: &Control,
    next: &Mutex<Instant>,
) -> Result<Response<Full<Bytes>>, Infallible> {
    let reads = [Method::GET, Method::HEAD].contains(request.method());
    let (status, text) = if reads && request.uri().path() == "/metrics" {
        let mut next = next.lock().await;
        sleep_until(*next).await;
        let text = Sample::take(control).await.to_text();
        *next = Instant::now() + BETWEEN_SCRAPES;
        (StatusCode::OK, text)
    } else {
        (StatusCode::NOT_FOUND, "This port has only GET /metrics.\n".into())
    };
    let kind = "text/plain; version=0.0.4; charset=utf-8";
    let response = Response::builder().status(status).header(header::CONTENT_TYPE, kind);
    Ok(response.body(text.into()).expect("the head is well formed"))
}
