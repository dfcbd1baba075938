//! The demo pool: six sparse files, and a LUN for each protocol.

use std::fs::{File, OpenOptions};
use std::io;
use std::os::unix::fs::OpenOptionsExt;
use std::path::PathBuf;

use super::known::{Folder, KnownPool, create_durably};
use super::{creation, failed, machine, opening};
use crate::api::{Access, Code, Error, Hosts, IscsiAccess, LunName, NewLun, NewPool, NvmeAccess};
use crate::service::Service;

pub const POOL: &str = "demo";
const DRIVES: usize = 6;
const DRIVE_BYTES: u64 = 1 << 30;
const LUN_BYTES: u64 = 1 << 30;

pub fn drives_dir(folder: &Folder) -> PathBuf {
    folder.path().join("drives")
}

fn drive_paths(folder: &Folder) -> Vec<PathBuf> {
    (0..DRIVES).map(|index| drives_dir(folder).join(format!("demo{index}.img"))).collect()
}

/// Before pools open, decides whether the demo is to be made: only if nothing is left of it.
pub async fn review(service: &Service, folder: &mut Folder) -> Result<(), Error> {
    let (dir, paths) = (drives_dir(folder), drive_paths(folder));
    let files = machine::entries(&dir);
    if let Some(known) = folder.pool(POOL) {
        let all_here = known.drives.iter().all(|drive| folder.locate(drive).starts_with(&dir));
        if !all_here || !is_empty(&dir) {
            return Ok(());
        }
        tracing::warn!("no drive of the demo pool is left: making it again");
        return folder.update(|known| {
            known.pools.retain(|pool| pool.name != POOL);
            known.demo_unfinished = true;
        });
    }
    // The list of drives may have been lost, or the files brought from elsewhere.
    if let Some(seen) = opening::survey(service, &files).await.iter().find(|seen| seen.name == POOL)
    {
        let gone = paths.iter().filter(|path| !seen.paths.contains(path));
        let all = seen.paths.iter().chain(gone).take(DRIVES.max(seen.paths.len()));
        let drives = all.map(|path| folder.describe(path)).collect();
        return folder.remember(KnownPool { name: POOL.into(), uuid: Some(seen.uuid), drives });
    }
    if !folder.known().demo_unfinished
        && let Some(path) = paths.iter().find(|path| files.contains(path))
    {
        return Err(Code::Exists.error(format!(
            "{path:?} is there, but has no readable label of the demo pool: to begin afresh, move \
             the demo's files out of {dir:?}"
        )));
    }
    folder.update(|known| known.demo_unfinished = true)
}

/// A folder that cannot be read may still hold drives.
fn is_empty(dir: &std::path::Path) -> bool {
    match dir.read_dir() {
        Ok(mut entries) => entries.next().is_none(),
        Err(error) => error.kind() == io::ErrorKind::NotFound && !dir.is_symlink(),
    }
}

/// After pools open, makes whatever the demo's first start has yet to make.
pub async fn finish(service: &Service, folder: &mut Folder) -> Result<(), Error> {
    if !folder.known().demo_unfinished {
        return Ok(());
    }
    if folder.pool(POOL).is_none() {
        let what = format!("cannot make the demo's files in {:?}", drives_dir(folder));
        make_files(folder).map_err(failed(&what))?;
        // The files can hold only the labels of an attempt that was cut short.
        let new = NewPool {
            name: POOL.into(),
            drives: drive_paths(folder),
            force: true,
            ..NewPool::default()
        };
        creation::create_pool(service, folder, &new).await?;
    }
    let nvme = Some(NvmeAccess { hosts: Hosts::Any });
    let iscsi = Some(IscsiAccess { hosts: Hosts::Any, chap: None, mutual_chap: None });
    for (lun, block_size, access) in
        [("nvme", 4096, Access { nvme, iscsi: None }), ("iscsi", 512, Access { nvme: None, iscsi })]
    {
        let name = LunName {
            pool: Some(POOL.into()),
            volume: "vol".into(),
            lun: lun.into(),
            snapshot: None,
        };
        let make = async move |service: Service| {
            let new =
                NewLun { name: name.clone(), size_bytes: LUN_BYTES, block_size, reserved: false };
            let lun = match service.lun(&name) {
                Ok(lun) => lun,
                Err(_) => service.create_lun(new).await?,
            };
            if lun.nvme.is_none() && lun.iscsi.is_none() {
                service.export(&name, access).await?;
            }
            Ok::<(), Error>(())
        };
        service.call(make).await?;
    }
    folder.update(|known| known.demo_unfinished = false)
}

fn make_files(folder: &Folder) -> io::Result<()> {
    let dir = create_durably(&drives_dir(folder))?;
    for path in drive_paths(folder) {
        let file =
            OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(path)?;
        if file.metadata()?.len() < DRIVE_BYTES {
            file.set_len(DRIVE_BYTES)?;
        }
        file.sync_all()?;
    }
    File::open(dir)?.sync_all()
}
