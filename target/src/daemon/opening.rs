//! Finding the known pools' drives by their labels, and opening the pools.

use std::collections::{BTreeMap, BTreeSet};
use std::io::ErrorKind;
use std::path::{Path, PathBuf};

use poller::{Drive, DriveError};
use uuid::Uuid;

use super::known::{Folder, KnownDrive, KnownPool};
use super::{demo, machine, patiently};
use crate::api::{self, Code, DriveState, Error, PoolState};
use crate::service::Service;

/// Drives that carry the label of one pool, whose creation was finished.
#[derive(Clone)]
pub struct Sighting {
    pub name: String,
    pub uuid: Uuid,
    pub paths: Vec<PathBuf>,
}

/// Reads labels, without locking or changing anything. A drive with several names keeps its first.
pub async fn survey(service: &Service, paths: &[PathBuf]) -> Vec<Sighting> {
    let mut seen = BTreeSet::new();
    let new = |path: &&PathBuf| machine::identity(path).is_ok_and(|identity| seen.insert(identity));
    let drives = paths.iter().filter(new).filter_map(|path| machine::peek(path).ok()).collect();
    let sighting = |found: &raid::Found| Sighting {
        name: found.name().into(),
        uuid: found.uuid(),
        paths: found.drives().iter().map(|drive| drive.name().into()).collect(),
    };
    let pools = service.call(async |_| raid::scan(drives).await.pools).await;
    pools.iter().filter(|found| !found.is_unfinished()).map(sighting).collect()
}

/// Opens a drive for writing, and locks it.
pub async fn lock(path: &Path) -> Result<Drive, Error> {
    let explain = |error: DriveError| match error {
        DriveError::InUse(_) => Code::InUse.error(format!("{error}; stop whatever is using it")),
        _ => Code::Invalid.error(error.to_string()),
    };
    patiently(async || Drive::open(path).map_err(explain)).await
}

/// Opens and serves every known pool, and gives those that are faulted. It fails only where a pool
/// is in use, or the list cannot be written.
pub async fn open_known(
    service: &Service,
    folder: &mut Folder,
) -> Result<BTreeMap<String, api::Pool>, Error> {
    let mut sought = Vec::new();
    for known in folder.known().pools.clone() {
        match find(service, folder, &known).await {
            Some(seen) => sought.push((missing(folder, &known, &seen.paths), known, seen)),
            None => abandon(folder, &known)?,
        }
    }
    // All in one step, since each pool's old places may be where another's drives are now.
    let mut listed = Vec::new();
    for (missing, known, seen) in &mut sought {
        let found = seen.paths.iter().map(|path| folder.describe(path));
        known.drives = found.chain(missing.iter().cloned()).collect();
        listed.push(known.clone());
    }
    // The old list found them, so a full system disk need not keep them down.
    if let Err(error) = folder.update(|known| known.pools = listed) {
        tracing::warn!("{error}");
    }

    let mut unopened = BTreeMap::new();
    for (missing, known, seen) in sought {
        let name = known.name.clone();
        let absent: Vec<PathBuf> = missing.iter().map(|drive| folder.locate(drive)).collect();
        match open(service, &seen, &absent, false).await {
            Ok(pool) => {
                if known.uuid.is_none() {
                    folder.remember(KnownPool { uuid: Some(seen.uuid), ..known })?;
                }
                serve(service, folder, pool).await;
            }
            Err(error) if error.code == Code::InUse => {
                return Err(Code::InUse.error(format!("cannot open the pool {name}: {error}")));
            }
            Err(_) if known.uuid.is_none() => abandon(folder, &known)?,
            Err(error) => {
                tracing::error!(pool = name, missing = ?absent, "faulted: {error}");
                unopened.insert(name, faulted(&seen, &absent, &error));
            }
        }
    }
    Ok(unopened)
}

/// Gives an opened pool, which must be listed, to its hosts.
pub async fn serve(service: &Service, folder: &mut Folder, pool: wafl::Pool) {
    if let Err(error) = folder.follow(pool.array()) {
        tracing::warn!("{error}");
    }
    let (name, mut out) = (pool.name().to_owned(), pool.array().status().drives);
    out.retain(|drive| drive.state != raid::DriveState::Online);
    service.call(async |service| service.add_pool(pool).await).await;
    match Vec::from_iter(out.iter().map(|drive| &drive.path)) {
        out if out.is_empty() => tracing::info!(pool = name, "online"),
        out => tracing::warn!(pool = name, ?out, "degraded"),
    }
}

/// Nobody has been told that this pool exists, so it holds nothing.
fn abandon(folder: &mut Folder, known: &KnownPool) -> Result<(), Error> {
    tracing::warn!(pool = known.name, "its creation was cut short, so it does not exist");
    folder.forget(&known.name)
}

/// Looks where drives were last seen, and further only if some are not there. Gives nothing for a
/// pool whose creation did not label every drive.
pub async fn find(service: &Service, folder: &Folder, known: &KnownPool) -> Option<Sighting> {
    let mut places: Vec<PathBuf> = known.drives.iter().map(|drive| folder.locate(drive)).collect();
    let Some(uuid) = known.uuid else {
        let whole = |seen: &Sighting| seen.name == known.name && seen.paths.len() == places.len();
        return survey(service, &places).await.into_iter().find(whole);
    };
    let look = async |places: &[PathBuf]| {
        let ours = survey(service, places).await.into_iter().find(|seen| seen.uuid == uuid);
        let paths = ours.map(|seen| seen.paths).unwrap_or_default();
        Sighting { name: known.name.clone(), uuid, paths }
    };
    let seen = look(&places).await;
    let missing = missing(folder, known, &seen.paths);
    if missing.is_empty() {
        return Some(seen);
    }
    let others = folder.known().pools.iter().flat_map(|pool| &pool.drives);
    places.extend(others.map(|drive| folder.locate(drive)));
    places.extend(machine::entries(&demo::drives_dir(folder)));
    if missing.iter().any(|drive| drive.block_device) {
        places.extend(machine::block_devices());
    }
    Some(look(&places).await)
}

/// As many of the listed drives as were not found, out of those whose place holds no member now.
fn missing(folder: &Folder, known: &KnownPool, found: &[PathBuf]) -> Vec<KnownDrive> {
    let vacant = known.drives.iter().filter(|drive| !found.contains(&folder.locate(drive)));
    vacant.take(known.drives.len().saturating_sub(found.len())).cloned().collect()
}

/// Where the drives were that have not been found.
pub fn absent(folder: &Folder, seen: &Sighting) -> Vec<PathBuf> {
    let gone = folder.pool(&seen.name).map(|known| missing(folder, known, &seen.paths));
    gone.iter().flatten().map(|drive| folder.locate(drive)).collect()
}

/// `force` opens a group of which only half the drives are here.
pub async fn open(
    service: &Service,
    Sighting { name, uuid, paths }: &Sighting,
    absent: &[PathBuf],
    force: bool,
) -> Result<wafl::Pool, Error> {
    // A drive that is left out once needs a rebuild, which is too high a price for a wrong mode.
    let denied = |path: &&PathBuf| {
        machine::peek(path).is_err_and(|error| error.kind() == ErrorKind::PermissionDenied)
    };
    if let Some(path) = absent.iter().find(denied) {
        return Err(Code::Failed.error(format!("this user may not read {path:?}")));
    }
    let mut drives = Vec::new();
    for path in paths {
        drives.push(lock(path).await?);
    }
    // The labels are read again, since only now can nobody else be writing them.
    let found = service.call(async |_| raid::scan(drives).await.pools).await;
    let found = found.into_iter().find(|found| found.uuid() == *uuid);
    let found = found.ok_or_else(no_drives)?;
    if found.name() != name {
        return Err(Code::Failed.error(format!("its labels name it {:?}", found.name())));
    }
    service.engine().open_pool(found, force).await.map_err(|error| match error {
        wafl::Error::Raid(raid::Error::NoMajority { .. }) => {
            Code::Failed.error(format!("{error}, with `stroop pool import {name} --force`"))
        }
        _ => Code::Failed.error(error.to_string()),
    })
}

/// Whether enough current drives are there. It locks nothing and writes nothing.
pub async fn rehearse(service: &Service, seen: &Sighting) -> Result<(), Error> {
    let drives = seen.paths.iter().filter_map(|path| machine::peek(path).ok()).collect();
    let uuid = seen.uuid;
    let elect = async move |_| {
        let found = raid::scan(drives).await.pools.into_iter().find(|it| it.uuid() == uuid);
        let opened = raid::Array::open_read_only(found.ok_or_else(no_drives)?).await;
        opened.map(drop).map_err(|error| Code::Failed.error(error.to_string()))
    };
    service.call(elect).await
}

fn no_drives() -> Error {
    Code::Failed.error("none of its drives is there")
}

/// How a pool that is not open is shown.
pub fn faulted(seen: &Sighting, absent: &[PathBuf], error: &Error) -> api::Pool {
    let drive = |path: &PathBuf, state| api::Drive {
        path: path.display().to_string(),
        state,
        ..api::Drive::default()
    };
    let found = seen.paths.iter().map(|path| drive(path, DriveState::Online));
    let absent = absent.iter().map(|path| drive(path, DriveState::Missing));
    api::Pool {
        name: seen.name.clone(),
        uuid: seen.uuid,
        state: PoolState::Faulted,
        fault: Some(error.to_string()),
        drives: found.chain(absent).collect(),
        ..api::Pool::default()
    }
}
