//! Creating a pool, on drives that hold nothing that anyone wants.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use poller::{Drive, PAGE_SIZE};

use super::known::{Folder, KnownPool};
use super::machine::{self, Identity};
use super::{opening, signature};
use crate::api::{Code, Error, NewPool, check_name};
use crate::service::{self, Service};

const MIN_DRIVES: usize = *raid::GROUP_DRIVES.start();
const WIDEST_GROUP: usize = *raid::GROUP_DRIVES.end();

pub async fn create_pool(
    service: &Service,
    folder: &mut Folder,
    new: &NewPool,
) -> Result<(), Error> {
    let NewPool { name, drives: paths, force } = new;
    check_name("pool", name)?;
    if folder.pool(name).is_some() {
        return Err(Code::Exists.error(format!(
            "the pool {name} exists: choose another name, or see `stroop pool status {name}`"
        )));
    }
    if paths.len() < MIN_DRIVES {
        return Err(Code::Invalid.error(format!(
            "a pool needs {MIN_DRIVES} or more drives, not {}: two drives of each RAID \
             group hold parity",
            paths.len()
        )));
    }
    let identities = identify(paths)?;
    refuse_known(service, folder, paths, &identities).await?;
    let mut drives = Vec::new();
    for path in paths {
        drives.push(take(path).await?);
    }
    if !force {
        refuse_contents(service, paths, drives.clone()).await?;
    }

    // Listed first, so that no crash leaves a pool that the next server does not look for.
    let listed = paths.iter().map(|path| folder.describe(path)).collect();
    let known = KnownPool { name: name.clone(), uuid: None, drives: listed };
    folder.remember(known.clone())?;
    let pool = match format(service, name, drives, *force).await {
        Ok(pool) => pool,
        Err(error) => return folder.forget(name).and(Err(error)),
    };
    if let Err(error) = folder.remember(KnownPool { uuid: Some(pool.uuid()), ..known }) {
        service::close(&pool).await;
        return Err(error);
    }
    service.call(async |service| service.add_pool(pool).await).await;
    tracing::info!(pool = name, drives = paths.len(), "created");
    Ok(())
}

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

/// Refuses the drives of this server's pools, even under `force`.
async fn refuse_known(
    service: &Service,
    folder: &Folder,
    paths: &[PathBuf],
    identities: &BTreeMap<Identity, &Path>,
) -> Result<(), Error> {
    let sightings = opening::survey(service, paths).await;
    for known in &folder.known().pools {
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
                "{path:?} belongs to the faulted pool {name}: give another drive. To give that \
                 pool up for good, stop the server and take it out of {:?}",
                folder.list_path()
            )));
        }
    }
    Ok(())
}

async fn take(path: &Path) -> Result<Drive, Error> {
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
async fn refuse_contents(
    service: &Service,
    paths: &[PathBuf],
    drives: Vec<Drive>,
) -> Result<(), Error> {
    let sightings = opening::survey(service, paths).await;
    let mut findings = Vec::new();
    for (path, drive) in paths.iter().zip(drives) {
        let signature = service.call(async move |_| signature::identify(&drive).await).await;
        let signature = signature
            .map_err(|error| Code::Failed.error(format!("cannot read {path:?}: {error}")))?;
        let label = sightings.iter().find(|seen| seen.paths.contains(path));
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

async fn format(
    service: &Service,
    name: &str,
    drives: Vec<Drive>,
    force: bool,
) -> Result<wafl::Pool, Error> {
    for drive in drives.iter().filter(|_| force).cloned() {
        let path = drive.name().to_owned();
        let erase = async move |_| {
            signature::erase(&drive).await.map_err(|error| error.to_string())?;
            raid::wipe(&[drive]).await.map_err(|error| error.to_string())
        };
        let erased = service.call(erase).await;
        erased.map_err(|cause| Code::Failed.error(format!("cannot erase {path:?}: {cause}")))?;
    }
    let (groups, layout) = (groups(drives), raid::Layout::default());
    let plan = raid::Plan { name: name.into(), groups, log: Vec::new(), layout };
    let created = service.engine().create_pool(plan).await;
    created.map_err(|error| Code::Failed.error(format!("cannot create the pool {name}: {error}")))
}

/// As few RAID groups as will do, of widths that differ by at most one.
fn groups<T>(mut drives: Vec<T>) -> Vec<Vec<T>> {
    let left = (1..=drives.len().div_ceil(WIDEST_GROUP)).rev();
    left.map(|left| drives.drain(..drives.len().div_ceil(left)).collect()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_wide_shelf_is_split_into_even_groups() {
        let widths = |count| groups(vec![(); count]).iter().map(Vec::len).collect::<Vec<_>>();
        assert_eq!(widths(4), [4]);
        assert_eq!(widths(28), [28]);
        assert_eq!(widths(29), [15, 14]);
        assert_eq!(widths(59), [20, 20, 19]);
    }
}
