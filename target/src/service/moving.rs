//! Moving a volume to another pool, one at a time, while its hosts stay connected.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use block::Lun as _;
use flexgroup::Volume;
use replica::{Receiver, Users};
use uuid::Uuid;

use super::{Service, refusal};
use crate::api::{self, Code, Error, LunName, NewMove, VolumeName, check_name, show_size};

/// The latest move.
pub struct Moving {
    report: api::Move,
    source: Uuid,
    copied: Arc<AtomicU64>,
}

impl Service {
    /// The latest since the server started, if any. It works on any executor.
    pub fn moves(&self) -> Vec<api::Move> {
        let report =
            |it: &Moving| api::Move { copied_bytes: it.copied.load(Relaxed), ..it.report.clone() };
        self.0.moving.lock().iter().map(report).collect()
    }

    /// Returns once it has begun.
    pub async fn move_volume(
        &self,
        NewMove { volume: name, pool }: NewMove,
    ) -> Result<api::Move, Error> {
        check_name("pool", &pool)?;
        let _changing = self.0.changing.lock().await;
        let (volume, target) = (self.locate_any(&name)?, self.open_pool(&pool)?);
        let Volume::Plain(source, _) = &volume else {
            return Err(Code::Invalid.error(format!(
                "a group moves one member at a time: `stroop group status {name}` names them"
            )));
        };
        let volume_bytes = self.volume(&name).await?.used_bytes;
        self.check_move(&name, &volume, &target, volume_bytes).await?;
        let (copied, note) = (Arc::default(), self.to_note(&format!("volume move {name} {pool}")));
        let begun =
            replica::Move::begin((source, &name.volume), &target, Arc::clone(&copied), note);
        let work = begun.await.map_err(|error| refusal(&name, error))?;
        let (volume, pause_ns, error) = (name.clone(), None, None);
        let report = api::Move {
            volume,
            pool,
            running: true,
            copied_bytes: 0,
            volume_bytes,
            pause_ns,
            error,
        };
        *self.0.moving.lock() =
            Some(Moving { report: report.clone(), source: source.uuid(), copied });
        let (service, source) = (self.keyed(None), source.clone());
        poller::spawn(async move { service.carry(work, name, source, target).await });
        Ok(report)
    }

    /// Brings back a volume whose move was cut short, and whose other pool will never return.
    pub async fn reclaim(&self, name: &VolumeName) -> Result<api::Volume, Error> {
        let _changing = self.0.changing.lock().await;
        self.check_still(name)?;
        let pool =
            name.pool.as_deref().ok_or_else(|| Code::Invalid.error("name it as POOL/VOLUME"))?;
        let reclaimed = replica::reclaim(&self.open_pool(pool)?, &name.volume).await;
        reclaimed.map_err(|error| refusal(name, error))?;
        self.note(pool, format!("volume reclaim {name}")).await;
        self.survey().await;
        self.volume(name).await
    }

    /// Refuses a volume that is being moved.
    pub(super) fn check_still(&self, name: &VolumeName) -> Result<(), Error> {
        match self.moves().into_iter().find(|it| it.running && it.volume == *name) {
            None => Ok(()),
            Some(api::Move { pool, .. }) => {
                Err(Code::InUse.error(format!("{name} is being moved to {pool}: wait for that")))
            }
        }
    }

    /// Settles what moves have left in the pools that are open. The caller holds `changing`.
    pub(super) async fn recover_moves(&self) {
        let source =
            |it: &Moving| it.report.running.then(|| (it.source, it.report.volume.volume.clone()));
        let running = self.0.moving.lock().as_ref().and_then(source);
        let running = running.as_ref().map(|(pool, volume)| (*pool, &**volume));
        replica::recover(&self.open_pools(), running).await;
    }

    async fn check_move(
        &self,
        name: &VolumeName,
        volume: &Volume,
        target: &wafl::Pool,
        used: u64,
    ) -> Result<(), Error> {
        self.moves().iter().try_for_each(|other| self.check_still(&other.volume))?;
        let new = VolumeName { pool: Some(target.name().into()), ..name.clone() };
        if self.locate_any(&new)?.exists() {
            return Err(Code::Exists.error(format!("{new} exists: choose another pool")));
        }
        if Receiver::find(volume).is_some() {
            return Err(Code::InUse.error(format!(
                "{name} has part of a stream: finish that, or run `stroop snapshot abort {name}`"
            )));
        }
        let reserved = volume.names(None).into_iter().filter_map(|lun| volume.lun(None, &lun));
        let promised =
            reserved.filter(|lun| lun.is_reserved()).map(|lun| lun.info().size - lun.used_bytes());
        let (needed, space) = (used + promised.sum::<u64>(), target.status().await);
        let free = space.size_bytes.saturating_sub(space.used_bytes + space.reserved_bytes);
        if space.fault.is_none() && needed > free {
            let [needed, free] = [needed, free].map(show_size);
            let pool = target.name();
            return Err(
                Code::NoSpace.error(format!("{name} needs {needed}, and {pool} has {free} free"))
            );
        }
        Ok(())
    }

    async fn carry(
        &self,
        mut work: replica::Move,
        name: VolumeName,
        source: wafl::Pool,
        target: wafl::Pool,
    ) {
        let volume = Volume::Plain(source, name.volume.clone());
        let users = || match self.group_of(&volume) {
            Some(group) => Users::Member(group),
            None => {
                let luns = &self.0.catalog.lock().luns;
                let inside = luns.iter().filter(|(lun, _)| lun.is_in(&name));
                Users::Plain(inside.map(|(_, served)| served.unit.lun().clone()).collect())
            }
        };
        let mut ready = Ok(false);
        while ready == Ok(false) {
            ready = work.advance(&users()).await;
        }
        let _changing = self.0.changing.lock().await;
        let outcome: flexgroup::Result<Duration> = async {
            ready?;
            work.finish(&users()).await
        }
        .await;
        match &outcome {
            Ok(pause) => {
                tracing::info!(volume = %name, pool = target.name(), ?pause, "moved");
                self.rename_served(&name, target.name());
            }
            Err(error) => tracing::error!(volume = %name, "the move has failed: {error}"),
        }
        drop((volume, target));
        // Only now may what it leaves be deleted, and only after that is it seen to be over.
        replica::recover(&self.open_pools(), None).await;
        self.survey().await;
        if let Some(Moving { report, .. }) = &mut *self.0.moving.lock() {
            report.running = false;
            report.pause_ns = outcome.as_ref().ok().map(|pause| pause.as_nanos() as u64);
            report.error = outcome.err().map(|error| error.to_string());
        }
    }

    /// The protocols know LUNs by their exports' names, which stay.
    fn rename_served(&self, volume: &VolumeName, pool: &str) {
        let luns = &mut self.0.catalog.lock().luns;
        let renamed = |name: LunName| match name.is_in(volume) {
            true => LunName { pool: Some(pool.into()), ..name },
            false => name,
        };
        *luns = std::mem::take(luns).into_iter().map(|(name, it)| (renamed(name), it)).collect();
    }
}
