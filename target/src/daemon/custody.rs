//! Taking pools in and letting them go: import, reopening, export and destruction.

use std::path::PathBuf;

use super::control::Control;
use super::known::{Folder, KnownPool};
use super::opening::{self, Sighting};
use super::{demo, machine};
use crate::api::{self, Code, Error, Import, PoolState};

/// Each is opened at once to have its labels read.
const MOST_PLACES: usize = 1024;

/// Takes in a pool from elsewhere, or tries a faulted one again.
pub async fn import(control: &Control, name: &str, import: Import) -> Result<(), Error> {
    let (service, folder) = (&control.service, &mut *control.folder.lock().await);
    let mut places = places(folder, &import.drives)?;
    if let Some(known) = folder.pool(name).cloned() {
        if control.pool(name).await?.state != PoolState::Faulted {
            return Err(Code::Exists.error(format!(
                "a pool {name} is open here already: export it before importing another"
            )));
        }
        let mut seen = sighting(control, folder, &known).await?;
        places.splice(..0, seen.paths);
        let all = opening::survey(service, &places).await;
        seen.paths =
            all.into_iter().filter(|it| it.uuid == seen.uuid).flat_map(|it| it.paths).collect();
        return reopen(control, folder, &seen, import.force).await;
    }
    let mut found = opening::survey(service, &places).await;
    let names: Vec<String> = found.iter().map(|seen| seen.name.clone()).collect();
    found.retain(|seen| seen.name == name);
    let seen = match &found[..] {
        [seen] => seen,
        [] => {
            return Err(Code::NotFound.error(format!(
                "no drive there belongs to a pool {name} (pools seen: {names:?}): give its drives, \
                 or their folder"
            )));
        }
        [a, b, ..] => {
            return Err(Code::Invalid.error(format!(
                "{:?} and {:?} belong to different pools named {name}: give the drives of one",
                a.paths[0], b.paths[0]
            )));
        }
    };
    let pool = opening::open(service, seen, &import.drives, import.force).await?;
    if let Err(error) = folder.follow(pool.array()) {
        crate::service::close(&pool).await;
        return Err(error);
    }
    opening::serve(service, folder, pool).await;
    Ok(())
}

/// With nothing given, the machine's block devices and the demo's folder.
fn places(folder: &Folder, given: &[PathBuf]) -> Result<Vec<PathBuf>, Error> {
    if given.is_empty() {
        return Ok([machine::block_devices(), machine::entries(&demo::drives_dir(folder))].concat());
    }
    let mut places = Vec::new();
    for path in given {
        if !path.is_absolute() {
            return Err(Code::Invalid.error(format!("give {path:?} as an absolute path")));
        } else if path.is_dir() {
            places.extend(machine::entries(path));
        } else {
            // A slip of the finger must not cost a drive its place.
            machine::peek(path)
                .map_err(|error| Code::Invalid.error(format!("cannot use {path:?}: {error}")))?;
            places.push(path.clone());
        }
        if places.len() > MOST_PLACES {
            return Err(Code::Invalid
                .error(format!("that is more than {MOST_PLACES} files: name the pool's drives")));
        }
    }
    Ok(places)
}

pub async fn sighting(
    control: &Control,
    folder: &Folder,
    known: &KnownPool,
) -> Result<Sighting, Error> {
    opening::find(&control.service, folder, known).await.ok_or_else(|| {
        Code::Failed.error(format!("the creation of {} was cut short: export it", known.name))
    })
}

/// Closes a faulted pool if it is open, and opens it afresh.
pub async fn reopen(
    control: &Control,
    folder: &mut Folder,
    seen: &Sighting,
    force: bool,
) -> Result<(), Error> {
    let (service, absent) = (&control.service, opening::absent(folder, seen));
    seen.paths.iter().try_for_each(|path| folder.add_place(&seen.name, path))?;
    let _held = service.hold_connections().await;
    close(control, &seen.name, "it is being opened again").await?;
    match opening::open(service, seen, &absent, force).await {
        Ok(pool) => {
            opening::serve(service, folder, pool).await;
            control.unopened.borrow_mut().remove(&seen.name);
            Ok(())
        }
        Err(error) => {
            let shown = opening::faulted(seen, &absent, &error);
            control.unopened.borrow_mut().insert(seen.name.clone(), shown);
            Err(error)
        }
    }
}

/// Cuts off a pool's hosts, and shows it as faulted for `reason`. Gives it as it was before.
async fn close(control: &Control, name: &str, reason: &str) -> Result<api::Pool, Error> {
    let last = control.pool(name).await?;
    if control.check_opened(name).is_ok() {
        let shown =
            api::Pool { state: PoolState::Faulted, fault: Some(reason.into()), ..last.clone() };
        control.unopened.borrow_mut().insert(name.into(), shown);
        let name = name.to_owned();
        control.service.call(async move |service| service.remove_pool(&name).await).await;
    }
    Ok(last)
}

fn forget(control: &Control, folder: &mut Folder, name: &str) -> Result<(), Error> {
    folder.forget(name)?;
    control.unopened.borrow_mut().remove(name);
    Ok(())
}

/// Closes a pool and forgets it. Its drives keep everything.
pub async fn export(control: &Control, name: &str) -> Result<api::Pool, Error> {
    let folder = &mut *control.folder.lock().await;
    let last = close(control, name, "it is being exported").await?;
    forget(control, folder, name)?;
    tracing::info!(pool = name, "exported");
    Ok(last)
}

/// Wipes the labels of every drive of the pool that can be found, failed ones too.
pub async fn destroy(control: &Control, name: &str) -> Result<api::Pool, Error> {
    let (service, folder) = (&control.service, &mut *control.folder.lock().await);
    let last = close(control, name, "it is being destroyed").await?;
    let known = folder.pool(name).cloned().expect("every pool is listed");
    let seen = sighting(control, folder, &known).await?;
    let mut drives = Vec::new();
    for path in &seen.paths {
        drives.push(opening::lock(path).await?);
    }
    // The labels are read again, since only now can nobody else be writing them.
    let wipe = async move |_| {
        let found = raid::scan(drives).await.pools.into_iter().find(|it| it.uuid() == seen.uuid);
        raid::wipe(found.as_ref().map_or(&[], raid::Found::drives)).await
    };
    // It has tried them all, so the pool is gone even if a failed drive keeps its label.
    let wiped = service.call(wipe).await;
    forget(control, folder, name)?;
    tracing::warn!(pool = name, "destroyed");
    wiped.map(|()| last).map_err(|error| {
        Code::Failed.error(format!("the pool {name} is gone, but not all its labels are: {error}"))
    })
}
