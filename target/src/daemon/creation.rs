//! Creating a pool.

use poller::Drive;

use super::known::{Folder, KnownPool};
use super::vetting;
use crate::api::{Code, Error, NewPool, check_name};
use crate::service::{self, Service};

const MIN_DRIVES: usize = *raid::GROUP_DRIVES.start();
const WIDEST_GROUP: usize = *raid::GROUP_DRIVES.end();
const LOG_DRIVES: std::ops::RangeInclusive<usize> = 3..=WIDEST_GROUP;
const MAX_DRIVES: usize = 256;

pub async fn create_pool(
    service: &Service,
    folder: &mut Folder,
    new: &NewPool,
) -> Result<(), Error> {
    let NewPool { name, force, .. } = new;
    check_name("pool", name)?;
    if folder.pool(name).is_some() {
        return Err(Code::Exists.error(format!(
            "the pool {name} exists: choose another name, or see `stroop pool status {name}`"
        )));
    }
    if service.has_group(name) {
        return Err(Code::Exists.error(format!("{name} is a group: choose another name")));
    }
    let paths = [&new.drives[..], &new.log, &new.spares].concat();
    check_counts(new, paths.len())?;
    vetting::refuse_known(service, folder, &paths, None).await?;
    let mut drives = Vec::new();
    for path in &paths {
        drives.push(vetting::take(path).await?);
    }
    let (members, spares) = drives.split_at(paths.len() - new.spares.len());
    let smallest = members.iter().map(Drive::blocks).min().unwrap_or(0);
    if let Some(spare) = spares.iter().find(|spare| spare.blocks() < smallest) {
        return Err(Code::Invalid.error(format!(
            "the spare {:?} is smaller than every drive that it could replace: give a larger one",
            spare.name()
        )));
    }
    if !force {
        vetting::refuse_contents(service, &paths, drives.clone(), None).await?;
    }

    // Listed first, so that no crash leaves a pool that the next server does not look for.
    let listed: Vec<_> = paths.iter().map(|path| folder.describe(path)).collect();
    let known =
        KnownPool { name: name.clone(), uuid: None, drives: listed[..members.len()].into() };
    folder.remember(known.clone())?;
    let pool = match format(service, new, &drives).await {
        Ok(pool) => pool,
        Err(error) => return folder.forget(name).and(Err(error)),
    };
    if let Err(error) =
        folder.remember(KnownPool { uuid: Some(pool.uuid()), drives: listed, ..known })
    {
        service::close(&pool).await;
        return Err(error);
    }
    let served = pool.clone();
    service.call(async |service| service.add_pool(served).await).await;
    tracing::info!(pool = name, drives = members.len(), "created");
    for spare in spares {
        pool.add_spare(spare.clone()).await.map_err(|error| {
            Code::Failed.error(format!("the pool {name} was made, but lacks spares: {error}"))
        })?;
    }
    Ok(())
}

fn check_counts(NewPool { drives, log, .. }: &NewPool, all: usize) -> Result<(), Error> {
    let refusal = if drives.len() < MIN_DRIVES {
        format!(
            "a pool needs {MIN_DRIVES} or more drives, not {}: two drives of each RAID \
             group hold parity",
            drives.len()
        )
    } else if !log.is_empty() && !LOG_DRIVES.contains(&log.len()) {
        format!("{}: it too must survive the loss of two", raid::Error::LogSize(log.len()))
    } else if all > MAX_DRIVES {
        raid::Error::TooManyDrives(all).to_string()
    } else {
        return Ok(());
    };
    Err(Code::Invalid.error(refusal))
}

/// `drives` are those for data, then the log's, and then the spares.
async fn format(service: &Service, new: &NewPool, drives: &[Drive]) -> Result<wafl::Pool, Error> {
    for drive in drives.iter().filter(|_| new.force) {
        vetting::erase(service, drive.clone()).await?;
    }
    let (name, (data, rest)) = (&new.name, drives.split_at(new.drives.len()));
    let (groups, log) = (groups(data.to_vec()), rest[..new.log.len()].to_vec());
    let layout = raid::Layout { medium: new.medium.for_raid(), ..raid::Layout::default() };
    let plan = raid::Plan { name: name.clone(), groups, log, layout };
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
