//! `stroop serve`.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::path::PathBuf;

use anyhow::Result;
use poller::timers::Path;
use target::api::parse_size;
use target::daemon::{self, Options};

use crate::connect;
use crate::output::Output;

const SMALLEST_CACHE: u64 = 1 << 20;
const LARGEST_CACHE: u64 = 16 << 40;

#[derive(clap::Args)]
pub struct Serve {
    /// Serve a pool on six sparse files in DIR/drives, with a LUN for each protocol
    #[arg(long)]
    demo: bool,
    /// An IP address that hosts connect to; repeat it for each path, or give 0.0.0.0 or :: for all
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1", value_parser = address)]
    #[arg(value_delimiter = ',')]
    listen: Vec<IpAddr>,
    /// The port for NVMe/TCP; 0 for any free one
    #[arg(long, value_name = "PORT", default_value_t = 4420)]
    nvme_port: u16,
    /// The port for iSCSI; 0 for any free one
    #[arg(long, value_name = "PORT", default_value_t = 3260)]
    iscsi_port: u16,
    /// The CPUs to poll on, as in 0,2-3 [default: half of those allowed, up to four]
    #[arg(long, value_name = "LIST", value_parser = cpus)]
    cores: Option<BTreeSet<u16>>,
    /// How reads reach the drives
    #[arg(long, value_name = "PATH", default_value = "topspin")]
    #[arg(value_parser = crate::read_path_parser(), ignore_case = true)]
    read_path: Path,
    /// Memory for the block cache [default: an eighth of memory, up to 4G]
    #[arg(long, value_name = "SIZE", value_parser = cache_size)]
    cache: Option<u64>,
    /// Serve Prometheus's metrics at /metrics there, to anyone who can reach it
    #[arg(long, value_name = "ADDR:PORT", value_parser = address_and_port)]
    metrics: Option<SocketAddr>,
    /// How to write the log on standard error
    #[arg(long, value_name = "FORMAT", value_enum, default_value_t = LogFormat::Text)]
    log_format: LogFormat,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum LogFormat {
    /// A message, and then KEY=VALUE pairs
    Text,
    /// One object on each line
    Json,
}

fn address_and_port(text: &str) -> Result<SocketAddr, &'static str> {
    let numeric = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    let parsed = numeric.as_deref().unwrap_or(text).parse();
    parsed.or(Err("give an IP address and a port, as in 127.0.0.1:9420 or [::]:9420"))
}

fn address(text: &str) -> Result<IpAddr, &'static str> {
    let text = text.trim();
    if text == "localhost" {
        return Ok(Ipv4Addr::LOCALHOST.into());
    }
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    bare.parse().or(Err("give an IP address alone; the ports are --nvme-port and --iscsi-port"))
}

fn cpus(text: &str) -> Result<BTreeSet<u16>, &'static str> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        let range = first.trim().parse().ok()?..=last.trim().parse().ok()?;
        (!range.is_empty()).then_some(range)
    };
    let ranges: Option<Vec<_>> = text.split(',').map(range).collect();
    Ok(ranges
        .ok_or("list CPUs and rising ranges of them, as in 0,2-3")?
        .into_iter()
        .flatten()
        .collect())
}

fn cache_size(text: &str) -> Result<u64, String> {
    match parse_size(text) {
        Ok(bytes @ SMALLEST_CACHE..=LARGEST_CACHE) => Ok(bytes),
        Ok(_) => Err("the cache takes from 1M to 16T; give a unit, as in 512M".into()),
        Err(error) => Err(error.message),
    }
}

pub fn run(serve: Serve, dir: PathBuf, output: Output) -> Result<()> {
    // A closed standard error must not stop the server.
    let log = tracing_subscriber::fmt().with_writer(std::io::stderr).log_internal_errors(false);
    match (serve.log_format, log.with_target(false)) {
        (LogFormat::Text, log) => log.init(),
        (LogFormat::Json, log) => log.json().flatten_event(true).init(),
    }
    // In every profile, a broken invariant stops all cores before another of them can write.
    let describe = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        describe(panic);
        std::process::abort();
    }));
    let chosen = serve.cores.map(|cpus| cpus.into_iter().map(usize::from).collect());
    let options = Options {
        dir,
        demo: serve.demo,
        listen: serve.listen,
        metrics: serve.metrics,
        nvme_port: serve.nvme_port,
        iscsi_port: serve.iscsi_port,
        cpus: chosen.unwrap_or_else(daemon::default_cpus),
        read_path: serve.read_path,
        cache_bytes: serve.cache.unwrap_or_else(daemon::default_cache_bytes),
    };
    Ok(daemon::serve(&options, |demo| {
        if !demo.is_empty()
            && let Err(error) = output.report(demo, connect::demo)
        {
            tracing::warn!("{error:#}");
        }
    })?)
}
