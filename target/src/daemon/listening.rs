//! Binding the ports for hosts and for metrics.

use std::io::{self, ErrorKind};
use std::net::{IpAddr, SocketAddr};

use poller::net::Listener;

use super::{machine, patiently};
use crate::api::{Code, Error, Protocol};

/// One protocol's ports.
pub struct Ports {
    pub listeners: Vec<Listener>,
    pub bound: Vec<SocketAddr>,
    /// What to tell hosts. Addresses that other machines can use come first.
    pub reachable: Vec<SocketAddr>,
}

/// Whether a listener on `wide` takes the connections to `narrow` too, and so would clash with one.
fn covers(wide: IpAddr, narrow: IpAddr) -> bool {
    wide == narrow || (wide.is_unspecified() && (wide.is_ipv6() || narrow.is_ipv4()))
}

pub async fn bind(protocol: Protocol, ips: &[IpAddr], port: u16) -> Result<Ports, Error> {
    let mut ports = Ports { listeners: Vec::new(), bound: Vec::new(), reachable: Vec::new() };
    let flag = format!("--{}-port", protocol.name());
    for &ip in ips {
        let widest =
            ips.iter().fold(ip, |best, &other| if covers(other, best) { other } else { best });
        if !ports.bound.iter().any(|bound| bound.ip() == widest) {
            let address = SocketAddr::new(widest, port);
            let explain = |error| explain(error, address, "--listen", &flag);
            let listener = patiently(async || Listener::bind(address).map_err(explain)).await?;
            let port = listener.local_addr().map_err(explain)?.port();
            ports.bound.push((widest, port).into());
            ports.listeners.push(listener);
        }
        let bound = ports.bound.iter().find(|bound| bound.ip() == widest).expect("it is bound now");
        let reachable = machine::reachable((ip, bound.port()).into());
        if !ports.reachable.contains(&reachable) {
            ports.reachable.push(reachable);
        }
    }
    ports.reachable.sort_by_key(|address| address.ip().is_loopback());
    Ok(ports)
}

pub async fn bind_metrics(address: SocketAddr) -> Result<tokio::net::TcpListener, Error> {
    let explain = |error| explain(error, address, "--metrics", "--metrics");
    let listener =
        patiently(async || tokio::net::TcpListener::bind(address).await.map_err(explain));
    let listener = listener.await?;
    tracing::info!(metrics = %listener.local_addr().map_err(explain)?, "serving metrics");
    Ok(listener)
}

fn explain(error: io::Error, address: SocketAddr, ip_flag: &str, port_flag: &str) -> Error {
    let (code, advice) = match error.kind() {
        ErrorKind::AddrInUse => {
            (Code::InUse, format!("stop what uses the port, or change {port_flag}"))
        }
        ErrorKind::PermissionDenied => {
            (Code::Failed, format!("give {port_flag} a port above 1023"))
        }
        _ => (Code::Failed, format!("give {ip_flag} one of this machine's addresses")),
    };
    code.error(format!("cannot listen on {address}: {error}; {advice}"))
}
