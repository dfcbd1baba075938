//! The hidden names that a move uses, and what they mean after a crash.
//!
//! The copy is `+in`, and then `+last`. The original then becomes `+out`, and the move takes effect
//! when `+last` gets the volume's own name. So an `+out` is the true copy exactly while its `+last`
//! exists, and a `+last` is deleted only once there is known to be no `+out`.

use flexgroup::{Error, Result};
use uuid::Uuid;
use wafl::{Change, Pool};

/// Begins the names of the clones that hold a live LUN still while it is copied.
pub const MARK: &str = "+mark.";

#[derive(Clone, Copy)]
pub enum Stage {
    In,
    Last,
    Out,
}

impl Stage {
    fn prefix(self) -> &'static str {
        ["+in.", "+last.", "+out."][self as usize]
    }

    /// `peer` is the pool at the move's other end.
    pub fn name(self, peer: &Pool, volume: &str) -> String {
        format!("{}{}.{volume}", self.prefix(), peer.uuid())
    }

    /// A pool's volumes at this stage: their hidden names, peers and own names.
    fn volumes(self, pool: &Pool) -> Vec<(String, Uuid, String)> {
        let parse = |hidden: String| {
            let (peer, volume) = hidden.strip_prefix(self.prefix())?.split_once('.')?;
            Some((hidden.clone(), peer.parse().ok()?, volume.into()))
        };
        pool.volume_names().into_iter().filter_map(parse).collect()
    }
}

pub fn has(pool: &Pool, volume: &str) -> bool {
    pool.volume_names().iter().any(|name| name == volume)
}

/// What a pool that has stopped shows may not be what its drives hold.
pub async fn is_sound(pool: &Pool) -> bool {
    pool.status().await.fault.is_none()
}

pub async fn rename(pool: &Pool, volume: &str, name: &str) -> Result<()> {
    Ok(pool.change(Change::RenameVolume { volume: volume.into(), name: name.into() }).await?)
}

/// Whether a volume is hidden until the pool that it was moving to can say if it has arrived.
pub fn is_stranded(pool: &Pool, volume: &str) -> bool {
    !has(pool, volume) && Stage::Out.volumes(pool).iter().any(|(_, _, own)| own == volume)
}

/// Brings a stranded volume back, for an operator who knows that the other pool is gone for good.
pub async fn reclaim(pool: &Pool, volume: &str) -> Result<()> {
    match Stage::Out.volumes(pool).into_iter().find(|(_, _, own)| own == volume) {
        Some((hidden, ..)) => rename(pool, &hidden, volume).await,
        None => Err(Error::Invalid("no move has left it waiting for another pool".into())),
    }
}

/// Finishes or undoes the moves that were cut short, as far as the open pools allow. It spares the
/// one that is `running`, which is named by its source.
pub async fn recover(open: &[Pool], running: Option<(Uuid, &str)>) {
    let mut pools = Vec::new();
    for pool in open {
        pools.extend(is_sound(pool).await.then_some(pool));
    }
    let is_over = |source: Uuid, volume: &str| running != Some((source, volume));
    let find = |uuid: Uuid| pools.iter().find(|pool| pool.uuid() == uuid);
    let report = |pool: &Pool, volume: &str, outcome: Result<()>| match outcome {
        Ok(()) => tracing::info!(pool = pool.name(), volume, "tidied up after a move"),
        Err(error) => {
            tracing::error!(pool = pool.name(), volume, "cannot tidy up after a move: {error}")
        }
    };
    for pool in &pools {
        for (hidden, peer, volume) in Stage::Out.volumes(pool) {
            let Some(target) = find(peer).filter(|_| is_over(pool.uuid(), &volume)) else {
                continue;
            };
            let outcome = match has(target, &Stage::Last.name(pool, &volume)) {
                true => rename(pool, &hidden, &volume).await,
                false => destroy(pool, &hidden).await,
            };
            report(pool, &volume, outcome);
        }
    }
    for pool in &pools {
        let is_needless = |(_, peer, volume): &(String, Uuid, String)| {
            find(*peer).is_some_and(|source| !has(source, &Stage::Out.name(pool, volume)))
        };
        let last = Stage::Last.volumes(pool).into_iter().filter(is_needless);
        for (hidden, peer, volume) in last.chain(Stage::In.volumes(pool)) {
            if is_over(peer, &volume) {
                report(pool, &volume, destroy(pool, &hidden).await);
            }
        }
        let mut marks = pool.luns();
        marks.retain(|lun| lun.name().starts_with(MARK) && is_over(pool.uuid(), lun.volume()));
        if let Some(first) = marks.first() {
            let deleted = pool.change_all(marks.iter().map(deletion).collect()).await;
            report(pool, first.volume(), deleted.map_err(Error::from));
        }
    }
}

pub fn deletion(lun: &wafl::Lun) -> Change {
    Change::DeleteLun { volume: lun.volume().into(), name: lun.name().into() }
}

async fn destroy(pool: &Pool, volume: &str) -> Result<()> {
    let snapshots = pool.snapshots_of(volume).into_iter();
    let mut changes: Vec<Change> = snapshots
        .map(|it| Change::DeleteSnapshot { volume: volume.into(), name: it.name })
        .collect();
    changes.extend(pool.luns().iter().filter(|lun| lun.volume() == volume).map(deletion));
    changes.push(Change::DeleteVolume { volume: volume.into() });
    Ok(pool.change_all(changes).await?)
}
