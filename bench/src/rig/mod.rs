//! Scratch targets on this machine: their files, processes and CPUs.

pub mod local;
mod process;
mod spdk;
mod stroop;
mod tgt;

use std::fs::File;
use std::io::Write;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::PathBuf;
use std::sync::LazyLock;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use nix::fcntl::posix_fallocate;
pub use process::{Launch, Process, pin};
use serde::Serialize;
pub use spdk::{Backing, Spdk};
pub use stroop::{Interval, Stroop, export};
use tempfile::TempDir;
pub use tgt::Tgt;

use crate::initiator::Address;
use crate::interrupt;

/// Where a benchmark puts its targets.
#[derive(Clone, Debug, clap::Args, Serialize)]
pub struct Rig {
    /// Where to make a folder for the scratch drives; it is removed afterwards
    #[arg(long, value_name = "DIR", default_value = "/dev/shm")]
    pub dir: PathBuf,
    /// Do not write the drive files once before they are used
    #[arg(long)]
    pub unwritten: bool,
    /// The CPU for the target [default: the first]
    #[arg(long, value_name = "CPU")]
    pub server_cpu: Option<usize>,
    /// The CPU for the client [default: the last]
    #[arg(long, value_name = "CPU")]
    pub client_cpu: Option<usize>,
}

/// A [`Rig`] with its CPUs chosen.
#[derive(Clone, Debug, Serialize)]
pub struct Site {
    pub dir: PathBuf,
    pub unwritten: bool,
    pub server_cpu: usize,
    pub client_cpu: usize,
}

impl Rig {
    /// Pins this thread to the client's CPU, and runs `benchmark` with it as a core.
    pub fn run<T: 'static>(
        self,
        benchmark: impl AsyncFnOnce(Site) -> Result<T> + 'static,
    ) -> Result<T> {
        // An earlier run has pinned this thread.
        static ALLOWED: LazyLock<Vec<usize>> = LazyLock::new(poller::allowed_cpus);
        let allowed = &*ALLOWED;
        let choose =
            |given: Option<usize>, default: Option<&usize>| match given.or(default.copied()) {
                Some(cpu) if allowed.contains(&cpu) => Ok(cpu),
                _ => bail!("this process may use only the CPUs {allowed:?}: choose among them"),
            };
        let mut others = allowed.iter().filter(|cpu| Some(**cpu) != self.client_cpu);
        let server_cpu = choose(self.server_cpu, others.next().or(allowed.first()))?;
        let mut others = allowed.iter().filter(|cpu| **cpu != server_cpu);
        let client_cpu = choose(self.client_cpu, others.next_back().or(allowed.first()))?;
        if server_cpu == client_cpu {
            eprintln!("warning: target and client share CPU {server_cpu}, so speeds mean little");
        }
        interrupt::catch()?;
        pin(client_cpu)?;
        let site = Site { dir: self.dir, unwritten: self.unwritten, server_cpu, client_cpu };
        let outcome = poller::block_on(async move { benchmark(site).await })?;
        // A terminal's Ctrl-C stops the targets too, and their errors would only confuse.
        outcome.or_else(|error| interrupt::check().and(Err(error)))
    }
}

impl Site {
    pub fn folder(&self) -> Result<Folder> {
        let made = std::path::absolute(&self.dir)
            .and_then(|dir| tempfile::Builder::new().prefix("stroop-bench.").tempdir_in(dir));
        let hint = || format!("cannot make a folder in {:?}; choose another with --dir", self.dir);
        made.map(|dir| Folder { dir, unwritten: self.unwritten }).with_context(hint)
    }
}

/// Goes, with all that is in it, when it is dropped.
pub struct Folder {
    dir: TempDir,
    unwritten: bool,
}

impl Folder {
    pub fn join(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Files that take space only as they are written.
    pub fn sparse_drives(&self, count: usize, bytes: u64) -> Result<Vec<PathBuf>> {
        let make = |index| {
            let path = self.join(&format!("drive{index}"));
            File::create(&path)
                .and_then(|file| file.set_len(bytes))
                .with_context(|| format!("cannot make the drive {path:?}"))?;
            Ok(path)
        };
        (0..count).map(make).collect()
    }

    /// Files whose space is allocated, as a drive's is.
    pub fn drives(&self, count: usize, bytes: u64) -> Result<Vec<PathBuf>> {
        let space = nix::sys::statvfs::statvfs(self.dir.path())?;
        let (free, needed) =
            (space.blocks_available() * space.fragment_size(), bytes * count as u64);
        ensure!(
            needed <= free,
            "the drives need {} MiB, and {:?} has {} MiB free: use smaller sizes or another --dir",
            needed >> 20,
            self.dir.path(),
            free >> 20
        );
        let make = |index| {
            let path = self.join(&format!("drive{index}"));
            interrupt::check()?;
            File::create(&path)
                .and_then(|mut file| {
                    posix_fallocate(&file, 0, bytes as i64)?;
                    let (zeros, end) = (vec![0; 1 << 20], if self.unwritten { 0 } else { bytes });
                    for at in (0..end).step_by(zeros.len()) {
                        file.write_all(&zeros[..zeros.len().min((end - at) as usize)])?;
                    }
                    file.sync_data()
                })
                .with_context(|| format!("cannot make the drive {path:?}"))?;
            Ok(path)
        };
        (0..count).map(make).collect()
    }
}

/// A loopback port that was free a moment ago, for programs that cannot pick their own.
fn free_portal() -> Result<SocketAddr> {
    Ok(TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?.local_addr()?)
}

/// A running target with one LUN.
pub trait Target {
    fn address(&self) -> &Address;

    fn process(&self) -> &Process;

    /// How long its core has worked, as opposed to polling in vain, if it can tell.
    fn busy(&self) -> Result<Option<Duration>>;

    fn as_stroop(&self) -> Option<&Stroop> {
        None
    }
}
