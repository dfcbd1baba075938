//! Making sure that a drive holds nothing that anyone wants, before a pool takes it.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use poller::{Drive, PAGE_SIZE};
use uuid::Uuid;

use super::known::Folder;
use super::machine::{self, Identity};
use super::{opening, signature};
use crate::api::{Code, Error};
use crate::service::Service;

/// Refuses what is not a drive, and a drive that is given twice or lies behind a loop device.
fn identify(paths: &[PathBuf]) -> Result<BTreeMap<Identity, &Path>, Error> {
    let mut identities = BTreeMap::new();
    for path in paths {
        if !path.is_absolute() {
            return Err(Code::Invalid.error(format!("give {path:?} as an absolute path")));
        }
        let identity = machine::identity(path).map_err(|error| {
            Code::Invalid.error(format!(
                "cannot use {path:?}: {error}; give a block device or an existing file \
                 (`truncate -s 1G FILE` makes one)"
            ))
        })?;
        if let Some(first) = identities.insert(identity, path.as_path()) {
            return Err(Code::Invalid.error(format!(
                "one drive is given twice, as {first:?} and {path:?}: give each drive once"
            )));
        }
    }
    for (device, file) in machine::loop_devices() {
        if let Some(path) = identities.get(&file) {
            return Err(Code::InUse
                .error(format!("{path:?} is in use behind {device:?}: detach that first")));
        }
    }
    Ok(identities)
}

/// Refuses the drives of this server's pools, even under `force`, but for those of `own`.
pub async fn refuse_known(
    service: &Service,
    folder: &Folder,
    paths: &[PathBuf],
    own: Option<Uuid>,
) -> Result<(), Error> {
    let identities = identify(paths)?;
    let sightings = opening::survey(service, paths).await;
    for known in folder.known().pools.iter().filter(|known| own.is_none() || known.uuid != own) {
        let name = &known.name;
        let labelled = sightings.iter().find(|seen| Some(seen.uuid) == known.uuid);
        let labelled = labelled.and_then(|seen| seen.paths.first()).map(PathBuf::as_path);
        if service.pool(name).await.is_ok() {
            let Some(path) = labelled else { continue };
            return Err(Code::InUse
                .error(format!("{path:?} is in use by the pool {name}: give another drive")));
        }
        // An unreadable label may be the very reason for the fault, so its places count too.
        let listed = known.drives.iter().find_map(|drive| {
            identities.get(&machine::identity(&folder.locate(drive)).ok()?).copied()
        });
        if let Some(path) = labelled.or(listed) {
            return Err(Code::InUse.error(format!(
                "{path:?} belongs to the faulted pool {name}: give another drive, or give that \
                 pool up with `stroop pool destroy {name}`"
            )));
        }
    }
    Ok(())
}

pub async fn take(path: &Path) -> Result<Drive, Error> {
    let drive = opening::lock(path).await?;
    let least = raid::Layout::default().min_drive_blocks;
    if drive.blocks() < least {
        let [has, needs] = [drive.blocks(), least].map(|blocks| (blocks * PAGE_SIZE as u64) >> 20);
        return Err(Code::Invalid.error(format!(
            "{path:?} is too small: it has {has} MiB, and a drive needs {needs} MiB or more"
        )));
    }
    Ok(drive)
}

/// Names everything that would be lost, since `force` covers all the drives at once.
pub async fn refuse_contents(
    service: &Service,
    paths: &[PathBuf],
    drives: Vec<Drive>,
    own: Option<Uuid>,
) -> Result<(), Error> {
    let sightings = opening::survey(service, paths).await;
    let mut findings = Vec::new();
    for (path, drive) in paths.iter().zip(drives) {
        let signature = service.call(async move |_| signature::identify(&drive).await).await;
        let signature = signature
            .map_err(|error| Code::Failed.error(format!("cannot read {path:?}: {error}")))?;
        let label = sightings.iter().find(|seen| seen.paths.contains(path));
        if label.is_some_and(|seen| Some(seen.uuid) == own) {
            continue;
        }
        let label = label.map(|seen| format!("the label of the pool {:?}", seen.name));
        let contents = label.or(signature.map(String::from));
        findings.extend(contents.map(|contents| format!("{path:?} carries {contents}\n")));
    }
    if findings.is_empty() {
        return Ok(());
    }
    Err(Code::NotBlank
        .error(findings.concat() + "give other drives, or use --force to erase these"))
}

/// Erases other software's signatures, and any pool's labels.
pub async fn erase(service: &Service, drive: Drive) -> Result<(), Error> {
    let path = drive.name().to_owned();
    let erase = async move |_| {
        signature::erase(&drive).await.map_err(|error| error.to_string())?;
        raid::wipe(&[drive]).await.map_err(|error| error.to_string())
    };
    let erased = service.call(erase).await;
    erased.map_err(|cause| Code::Failed.error(format!("cannot erase {path:?}: {cause}")))
}
