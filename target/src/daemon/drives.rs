//! Looking after an open pool's drives: new groups, replacements, spares and scrubs.

use std::path::{Path, PathBuf};

use poller::Drive;
use raid::DriveState::{Failed, Missing, Online, Rebuilding};

use super::control::Control;
use super::known::Folder;
use super::{machine, vetting};
use crate::api::{Code, Error, NewRaidGroup, NewSpare, OldSpare, Replacement};
use crate::service::Service;

pub async fn scrub(control: &Control, name: &str) -> Result<(), Error> {
    working_pool(control, name).await?.scrub().await.map_err(refusal)
}

pub async fn add_group(control: &Control, name: &str, new: &NewRaidGroup) -> Result<(), Error> {
    let folder = &mut *control.folder.lock().await;
    let pool = working_pool(control, name).await?;
    if !raid::GROUP_DRIVES.contains(&new.drives.len()) {
        return Err(Code::Invalid.error(format!(
            "{}: each `pool add` makes one group, with two drives' worth of parity",
            raid::Error::GroupSize(new.drives.len())
        )));
    }
    // Two members under one path would leave `pool replace` no way to tell them apart.
    let members = pool.array().status().drives;
    let mut out = members.iter().filter(|it| matches!(it.state, Failed | Missing));
    if let Some(old) = out.find(|old| new.drives.iter().any(|path| is_same(&old.path, path))) {
        return Err(Code::InUse.error(format!(
            "{:?} is the place of a drive that the pool {name} has lost: mend that first, with \
             `stroop pool replace`",
            old.path
        )));
    }
    let drives = admit(&control.service, folder, &pool, &new.drives, new.force).await?;
    let added = pool.add_group(drives, new.medium.for_raid()).await.map_err(refusal);
    follow(folder, &pool);
    added.inspect(|()| tracing::info!(pool = name, drives = new.drives.len(), "added a RAID group"))
}

pub async fn replace(control: &Control, name: &str, change: Replacement) -> Result<(), Error> {
    let Replacement { old, new, force } = change;
    let folder = &mut *control.folder.lock().await;
    let pool = working_pool(control, name).await?;
    let members = pool.array().status().drives.into_iter().map(|drive| drive.path);
    let old = last_known(name, "drive", &old, members.collect())?;
    let spare = pool.array().spares().into_iter().find(|spare| is_same(spare.name(), &new));
    let drive = match spare {
        Some(spare) => spare,
        None => admit(&control.service, folder, &pool, &[new], force).await?.remove(0),
    };
    let new = drive.name().to_owned();
    let replaced = pool.replace(old.clone(), drive).await.map_err(refusal);
    follow(folder, &pool);
    replaced.inspect(|()| tracing::info!(pool = name, old, new, "replacing a drive"))
}

pub async fn add_spare(control: &Control, name: &str, spare: NewSpare) -> Result<(), Error> {
    let folder = &mut *control.folder.lock().await;
    let pool = working_pool(control, name).await?;
    let paths = std::slice::from_ref(&spare.drive);
    let drive = admit(&control.service, folder, &pool, paths, spare.force).await?.remove(0);
    let added = pool.add_spare(drive).await.map_err(refusal);
    follow(folder, &pool);
    added.inspect(|()| tracing::info!(pool = name, drive = ?spare.drive, "added a spare"))
}

pub async fn remove_spare(control: &Control, name: &str, spare: OldSpare) -> Result<(), Error> {
    let folder = &mut *control.folder.lock().await;
    let pool = working_pool(control, name).await?;
    let spares = pool.array().status().spares.into_iter().map(|spare| spare.path);
    let drive = last_known(name, "spare", &spare.drive, spares.collect())?;
    let removed = pool.remove_spare(drive.clone()).await.map_err(refusal);
    follow(folder, &pool);
    removed.inspect(|()| tracing::info!(pool = name, drive, "removed a spare"))
}

async fn working_pool(control: &Control, name: &str) -> Result<wafl::Pool, Error> {
    control.check_opened(name)?;
    let pool = control.service.open_pool(name)?;
    match pool.status().await.fault {
        None => Ok(pool),
        Some(fault) => Err(Code::Unavailable.error(format!(
            "the pool {name} is faulted: {fault}; see `stroop pool status {name}`"
        ))),
    }
}

fn is_same(a: impl AsRef<Path>, b: impl AsRef<Path>) -> bool {
    let [a, b] = [a.as_ref(), b.as_ref()].map(|path| machine::identity(path).ok());
    a.is_some() && a == b
}

/// The one of `paths` that is `given`, or that is another name for the same drive.
fn last_known(pool: &str, kind: &str, given: &str, paths: Vec<String>) -> Result<String, Error> {
    let exact = paths.iter().find(|path| *path == given);
    exact.or_else(|| paths.iter().find(|path| is_same(path, given))).cloned().ok_or_else(|| {
        Code::NotFound.error(format!(
            "the pool {pool} has no {kind} {given:?}: give its path as `stroop pool status {pool}` \
             shows it"
        ))
    })
}

/// Locks drives that are to join `pool`, and lists them, so that no crash leaves a member that the
/// next server does not look for. They may be ones that the pool has failed.
async fn admit(
    service: &Service,
    folder: &mut Folder,
    pool: &wafl::Pool,
    paths: &[PathBuf],
    force: bool,
) -> Result<Vec<Drive>, Error> {
    let (name, own, status) = (pool.name(), Some(pool.uuid()), pool.array().status());
    let working = status.drives.iter().filter(|drive| matches!(drive.state, Online | Rebuilding));
    let spares = status.spares.iter().filter(|spare| spare.present).map(|spare| &spare.path);
    let held: Vec<&String> = working.map(|drive| &drive.path).chain(spares).collect();
    if let Some(path) = paths.iter().find(|path| held.iter().any(|held| is_same(held, path))) {
        return Err(
            Code::InUse.error(format!("{path:?} is in use by the pool {name}: give another drive"))
        );
    }
    vetting::refuse_known(service, folder, paths, own).await?;
    let mut drives = Vec::new();
    for path in paths {
        drives.push(vetting::take(path).await?);
    }
    match vetting::refuse_contents(service, paths, drives.clone(), own).await {
        Err(error) if force && error.code == Code::NotBlank => {
            for drive in &drives {
                vetting::erase(service, drive.clone()).await?;
            }
        }
        vetted => vetted?,
    }
    paths.iter().try_for_each(|path| folder.add_place(name, path)).map(|()| drives)
}

/// The list already has every place that matters, so failing to tidy it is no reason to fail.
fn follow(folder: &mut Folder, pool: &wafl::Pool) {
    // A pool that has just faulted may have recorded a change that it does not show.
    if !pool.array().is_faulted()
        && let Err(error) = folder.follow(pool.array())
    {
        tracing::warn!("{error}");
    }
}

fn refusal(error: wafl::Error) -> Error {
    use raid::Error::{Busy, Faulted, InPool, Io, NoSuchDrive};
    let code = match &error {
        wafl::Error::Faulted(_) | wafl::Error::Raid(Faulted(_)) => Code::Unavailable,
        wafl::Error::Raid(NoSuchDrive(_)) => Code::NotFound,
        wafl::Error::Raid(InPool { .. } | Busy(_)) => Code::InUse,
        wafl::Error::Raid(Io { .. }) => Code::Failed,
        _ => Code::Invalid,
    };
    code.error(error.to_string())
}
