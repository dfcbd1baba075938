//! A scratch server that can be killed, robbed of drives, and started again.

use std::fs::{self, File};
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use target::api::{Access, Client, Hosts, LunName, NewLun, NewPool, NvmeAccess};
use target::api::{Pool, PoolState, Replacement};

use crate::initiator::{Address, Protocol};
use crate::rig::{Folder, Process, Site};

const POOL: &str = "bench";
const DRIVES: usize = 6;

pub struct Scratch {
    pub process: Process,
    api: Client,
    folder: Folder,
    cpu: usize,
    cache: u64,
    drive_bytes: u64,
    lun: LunName,
}

fn serve(folder: &Folder, cpu: usize, cache: u64) -> Result<Process> {
    let dir = folder.join("server");
    let mut process = Process::spawn(&std::env::current_exe()?, cpu, folder.join("log"), |it| {
        it.args(["serve", "--nvme-port", "0", "--iscsi-port", "0"])
            .args(["--cores", &cpu.to_string(), "--cache", &cache.to_string(), "--dir"])
            .arg(&dir)
    })?;
    process.await_start(|| Ok(Client::new(&dir).read_path()?))?;
    Ok(process)
}

impl Scratch {
    pub fn start(site: &Site, cache: u64, drive_bytes: u64, lun_bytes: u64) -> Result<Scratch> {
        let (folder, cpu) = (site.folder()?, site.server_cpu);
        let (process, api) = (serve(&folder, cpu, cache)?, Client::new(folder.join("server")));
        let lun = format!("{POOL}/scratch/lun").parse()?;
        let this = Scratch { process, api, folder, cpu, cache, drive_bytes, lun };
        let drives = (0..DRIVES).map(|index| this.blank(index)).collect::<Result<_>>()?;
        this.api.create_pool(&NewPool { name: POOL.into(), drives, ..NewPool::default() })?;
        let (name, size_bytes) = (this.lun.clone(), lun_bytes);
        this.api.create_lun(&NewLun { name, size_bytes, block_size: 4096, reserved: true })?;
        this.settle()?;
        Ok(this)
    }

    fn path(&self, drive: usize) -> PathBuf {
        self.folder.join(&format!("drive{drive}"))
    }

    /// A file whose space is allocated, as a drive's is.
    fn blank(&self, drive: usize) -> Result<PathBuf> {
        let path = self.path(drive);
        File::create(&path)
            .and_then(|file| Ok(nix::fcntl::posix_fallocate(&file, 0, self.drive_bytes as i64)?))
            .with_context(|| {
                format!("cannot make {path:?}: use smaller drives or another --dir")
            })?;
        Ok(path)
    }

    /// Exports the LUN, which takes a consistency point, so that reads find it clean.
    pub fn settle(&self) -> Result<()> {
        let access = Access { nvme: Some(NvmeAccess { hosts: Hosts::Any }), iscsi: None };
        Ok(self.api.export(&self.lun, &access).map(drop)?)
    }

    /// The port is new after each start.
    pub fn address(&self) -> Result<Address> {
        let export = self.api.lun(&self.lun)?.nvme.context("the LUN has lost its export")?;
        let portal = export.nvme_address.context("the server does not say where it listens")?;
        Ok(Address { protocol: Protocol::Nvme, portal, name: export.nqn, unit: export.nsid })
    }

    /// Sends SIGKILL, puts blank files in place of the drives `lost`, and starts a new server.
    pub fn restart(self, lost: &[usize]) -> Result<Scratch> {
        let Scratch { process, api, folder, cpu, cache, drive_bytes, lun } = self;
        drop(process);
        for drive in lost {
            fs::remove_file(folder.join(&format!("drive{drive}")))?;
        }
        let process = serve(&folder, cpu, cache)?;
        let this = Scratch { process, api, folder, cpu, cache, drive_bytes, lun };
        lost.iter().try_for_each(|drive| this.blank(*drive).map(drop))?;
        this.expect(if lost.is_empty() { PoolState::Online } else { PoolState::Degraded })?;
        Ok(this)
    }

    pub fn replace(&self, drive: usize) -> Result<()> {
        let (old, new) = (self.path(drive).display().to_string(), self.path(drive));
        Ok(self.api.replace(POOL, &Replacement { old, new, force: false }).map(drop)?)
    }

    pub fn pool(&self) -> Result<Pool> {
        Ok(self.api.pool(POOL)?)
    }

    pub fn expect(&self, state: PoolState) -> Result<()> {
        let Pool { state: found, lost_blocks, .. } = self.pool()?;
        ensure!(found == state, "the scratch pool is {found:?}, not {state:?}");
        ensure!(lost_blocks == 0, "the scratch pool has lost {lost_blocks} blocks");
        Ok(())
    }

    /// What the log holds for the next consistency points.
    pub fn dirty_bytes(&self) -> Result<u64> {
        Ok(self.api.stats()?.pools.iter().map(|pool| pool.dirty_bytes).sum())
    }

    pub fn written_bytes(&self) -> Result<u64> {
        Ok(self.api.stats()?.drives.iter().map(|drive| drive.write_bytes).sum())
    }
}
