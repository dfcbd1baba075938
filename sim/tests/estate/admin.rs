//! An administrator, who changes volumes, groups and replicas while hosts work.

use std::time::Duration;

use block::Lun as _;
use fastrand::Rng;
use replica::{Frame, Head};
use target::api::{AbortQuery, Code, Error, Expansion, NewClone, NewLun, NewMove, Resize, Restore};
use target::api::{SnapshotName, SnapshotQuery, StreamQuery, VolumeName};
use target::service::Service;

use crate::campaign::count;
use crate::model::{CLOCK, Catalog, Entry, Life, Pending, Place, VOLUMES};
use crate::site::{BLOCK, pool_name, until};

/// In a volume, besides the clock.
const MOST_LUNS: usize = 3;
const MOST_SNAPSHOTS: usize = 3;
/// The parts whose links share a block.
const PAGE_OF_PARTS: u64 = 2048;

#[derive(Clone)]
pub struct Stream {
    source: &'static str,
    snapshot: String,
    base: Option<String>,
    target: &'static str,
}

pub struct Admin<'a> {
    pub life: &'a Life,
    pub dice: Rng,
}

/// Waits for calm, finds out what became of any change that was cut off, and compares the server's
/// catalog with the model's.
pub async fn settle(life: &Life) {
    let service = &life.server.service;
    let volumes = loop {
        until(|| life.lost.borrow().is_empty() && !life.server.is_moving()).await;
        let troubled = life.watch();
        let snapshots = service.snapshots(SnapshotQuery::default()).await;
        if !troubled() {
            break snapshots.unwrap();
        }
    };
    let model = &mut *life.model.borrow_mut();
    if let Some(Pending { key, after, .. }) = model.pending.take() {
        let was_made = service.recall(&key).is_some();
        count(if was_made { "changes cut off, and made" } else { "changes cut off, and not made" });
        if was_made {
            model.catalog = after;
        }
    }
    let catalog = &model.catalog;
    for volume in VOLUMES {
        let found = volumes.iter().filter(|it| it.name.volume == volume);
        let found = Vec::from_iter(found.map(|it| it.name.snapshot.clone()));
        assert_eq!(found, catalog.snapshots_of(volume), "the snapshots of {volume}");
        assert!(life.volume(volume).is_some(), "{volume} is in no pool");
    }
    let live = catalog.luns.keys().filter(|place| place.snapshot.is_none());
    let mut due = Vec::from_iter(live.map(|place| life.name(place).unwrap()));
    due.sort();
    assert_eq!(Vec::from_iter(service.luns().into_iter().map(|lun| lun.name)), due);
    life.handles.borrow_mut().retain(|place, _| catalog.luns.contains_key(place));
    for (place, entry) in &catalog.luns {
        let size = life.open(place).map(|lun| lun.info().size);
        assert_eq!(size, Some(entry.size()), "the size of {place:?}");
    }
}

impl Admin<'_> {
    pub async fn run(mut self) {
        while !self.life.stopped.get() {
            if self.life.model.borrow().pending.is_some() || self.dice.u8(..12) == 0 {
                settle(self.life).await;
            }
            let source = VOLUMES[usize::from(self.dice.u8(..3) == 0)];
            let any = VOLUMES[self.dice.usize(..4)];
            match self.dice.u8(..20) {
                0..2 => self.create(source).await,
                2..5 => self.snapshot(source).await,
                5 => self.delete_snapshot(any).await,
                6 => self.delete(any).await,
                7 => self.revive(source, true).await,
                8 => self.revive(source, false).await,
                9 => self.resize(source).await,
                10 => self.expand().await,
                11..13 => self.rebalance().await,
                13..16 => self.start_move().await,
                _ => self.replicate(source).await,
            };
            self.life.server.site.world.progress();
            poller::sleep(Duration::from_micros(self.dice.u64(..3000))).await;
        }
    }

    fn catalog(&self) -> Catalog {
        self.life.model.borrow().catalog.clone()
    }

    fn fresh(&self, stem: &str) -> String {
        let names = &mut self.life.model.borrow_mut().names;
        *names += 1;
        format!("{stem}{names}")
    }

    fn luns(&self, volume: &str, snapshot: Option<&str>) -> Vec<(Place, Entry)> {
        let mut luns = self.catalog().of(volume, snapshot);
        luns.retain(|(place, _)| place.name != CLOCK);
        luns
    }

    /// A refusal needs a cause: a lost pool, a move that has renamed the volume, or other work.
    async fn ask<T>(&self, request: impl Future<Output = Result<T, Error>>) -> Option<T> {
        let (troubled, was_moving) = (self.life.watch(), self.life.server.is_moving());
        match request.await {
            Ok(answer) => return Some(answer),
            Err(_) if troubled() => count("requests refused while a pool was out"),
            Err(Error { code: Code::InUse, .. }) => {}
            Err(Error { code: Code::NotFound | Code::Exists | Code::Unavailable, .. })
                if was_moving => {}
            Err(error) => panic!("a request is refused: {error}"),
        }
        None
    }

    /// Makes a change, once hosts have left the LUNs that it replaces.
    async fn change<T>(
        &self,
        (what, after): (&'static str, Catalog),
        request: impl AsyncFnOnce(Service) -> Result<T, Error>,
    ) -> Option<()> {
        let (life, key, before) = (self.life, self.fresh("key"), self.catalog());
        let (troubled, was_moving) = (life.watch(), life.server.is_moving());
        let keyed = life.server.service.keyed(Some(&key));
        let pending = Pending { key, after: after.clone(), views: Vec::new() };
        life.model.borrow_mut().pending = Some(pending);
        let stays = |place: &Place| after.luns.get(place) == before.luns.get(place);
        until(|| life.busy.borrow().iter().all(stays)).await;
        self.fill_in(what, &before);
        tracing::debug!(what, "a change begins");
        // Its names were looked up before the wait.
        let is_stale = troubled() || was_moving && !life.server.is_moving();
        let answer = if is_stale { None } else { self.ask(request(keyed)).await };
        let model = &mut *life.model.borrow_mut();
        model.seal();
        answer?;
        model.catalog = model.pending.take().unwrap().after;
        life.handles.borrow_mut().retain(|place, _| stays(place));
        count(what);
        Some(())
    }

    /// Makes the images that depend on what hosts have written up to now.
    fn fill_in(&self, what: &str, before: &Catalog) {
        let model = &mut *self.life.model.borrow_mut();
        let (oracle, pending) = (&mut model.oracle, model.pending.as_mut().unwrap());
        for (place, entry) in &mut pending.after.luns {
            let (Some(image), old) = (entry.image, before.luns.get(place)) else { continue };
            if what == "snapshots" && old.is_none() {
                pending.views.push((place.clone(), oracle.view(image, 0..entry.most_cells)));
            } else if let Some(old) = old.filter(|old| what == "resizes" && entry.cells < old.cells)
            {
                let cut = oracle.clone_of(image);
                let version = oracle.zero(cut, entry.cells..old.cells);
                oracle.acknowledge(version).unwrap();
                entry.image = Some(cut);
            }
        }
    }

    pub async fn create(&mut self, volume: &'static str) -> Option<()> {
        (self.luns(volume, None).len() < MOST_LUNS).then_some(())?;
        let (part, block_size) = (self.life.part_bytes, [512, 4096, 4096][self.dice.usize(..3)]);
        let start = [0, 0, (PAGE_OF_PARTS - 3) * part][self.dice.usize(..3)];
        let cells = (self.dice.u64(4..(12 * part / BLOCK).min(64)) * BLOCK / u64::from(block_size))
            as usize;
        let image = Some(self.life.model.borrow_mut().oracle.create(cells, block_size));
        let place = Place { volume, snapshot: None, name: self.fresh("lun") };
        self.add(place, Entry { image, start, cells, most_cells: cells, block_size, era: 0 }).await
    }

    pub async fn add(&mut self, place: Place, entry: Entry) -> Option<()> {
        let (name, mut after) = (self.life.name(&place)?, self.catalog());
        // By a name from before a move, it would make the volume again.
        (name.pool.is_none() || !self.life.server.is_moving()).then_some(())?;
        let reserved = name.pool.is_some() && entry.start == 0 && self.dice.bool();
        let new = NewLun { name, size_bytes: entry.size(), block_size: entry.block_size, reserved };
        after.luns.insert(place, entry);
        self.change(("LUNs made", after), async |service| service.create_lun(new).await).await
    }

    async fn delete(&mut self, volume: &'static str) -> Option<()> {
        let (place, mut after) = (self.dice.choice(self.luns(volume, None))?.0, self.catalog());
        let name = self.life.name(&place)?;
        after.luns.remove(&place);
        self.change(("LUNs deleted", after), async |service| service.delete_lun(&name).await).await
    }

    async fn resize(&mut self, volume: &'static str) -> Option<()> {
        let ((place, old), mut after) =
            (self.dice.choice(self.luns(volume, None))?, self.catalog());
        let per_block = (BLOCK / u64::from(old.block_size)) as usize;
        let entry =
            Entry { cells: self.dice.usize(1..=old.most_cells / per_block) * per_block, ..old };
        let (name, resize) =
            (self.life.name(&place)?, Resize { size_bytes: entry.size(), shrink: true });
        after.luns.insert(place, entry);
        self.change(("resizes", after), async |service| service.resize_lun(&name, resize).await)
            .await
    }

    async fn snapshot(&mut self, volume: &'static str) -> Option<()> {
        let (snapshot, mut after) = (self.fresh("snap"), self.catalog());
        if after.snapshots_of(volume).len() >= MOST_SNAPSHOTS {
            return self.delete_snapshot(volume).await;
        }
        let name = self.life.volume(volume)?.snapshot(&snapshot);
        for (place, entry) in after.of(volume, None) {
            let era = self.life.model.borrow().names;
            after.luns.insert(place.at(Some(&snapshot)), Entry { era, ..entry });
        }
        after.snapshots.push((volume, snapshot));
        self.change(("snapshots", after), async |service| service.create_snapshot(&name).await)
            .await
    }

    async fn delete_snapshot(&mut self, volume: &'static str) -> Option<()> {
        let mut after = self.catalog();
        let snapshot = self.dice.choice(after.snapshots_of(volume))?;
        let name = self.life.volume(volume)?.snapshot(&snapshot);
        after.luns.retain(|it, _| (it.volume, it.snapshot.as_ref()) != (volume, Some(&snapshot)));
        after.snapshots.retain(|it| (it.0, &it.1) != (volume, &snapshot));
        self.change(("snapshots deleted", after), async |it| it.delete_snapshot(&name).await).await
    }

    /// Restores or clones a LUN of a snapshot.
    async fn revive(&mut self, volume: &'static str, in_place: bool) -> Option<()> {
        let mut after = self.catalog();
        let snapshot = self.dice.choice(after.snapshots_of(volume))?;
        let (source, entry) = self.dice.choice(self.luns(volume, Some(&snapshot)))?;
        let name = if in_place { source.name.clone() } else { self.fresh("clone") };
        let (place, of) = (Place { volume, snapshot: None, name }, self.life.volume(volume)?);
        (after.luns.contains_key(&place) || self.luns(volume, None).len() < MOST_LUNS)
            .then_some(())?;
        let image = entry.image.map(|image| self.life.model.borrow_mut().oracle.clone_of(image));
        after.luns.insert(place.clone(), Entry { image, ..entry });
        if in_place {
            let restore =
                Restore { snapshot: of.snapshot(&snapshot), lun: Some(place.name), force: false };
            return self.change(("restores", after), async |it| it.restore(restore).await).await;
        }
        let clone = NewClone { source: self.life.name(&source)?, name: of.lun(None, &place.name) };
        self.change(("clones", after), async |service| service.clone_lun(clone).await).await
    }

    async fn expand(&mut self) -> Option<()> {
        let service = &self.life.server.service;
        let members = self.ask(service.group("group")).await?.members;
        let pool = pool_name(self.dice.usize(..self.life.server.site.pools.len()));
        let is_new = members.iter().all(|member| member.pool.as_ref() != Some(&pool));
        (is_new && members.len() < 5 && !self.life.server.is_moving()).then_some(())?;
        self.ask(service.expand_group("group", Expansion { pools: vec![pool] })).await?;
        count("expansions");
        Some(())
    }

    /// It first changes the size of a member, so that there is something to level.
    async fn rebalance(&mut self) -> Option<()> {
        let (service, group) =
            (&self.life.server.service, VOLUMES[2 * usize::from(self.dice.u8(..4) == 0)]);
        let member = self.dice.choice(self.ask(service.group(group)).await?.members)?;
        let name = VolumeName { pool: Some(member.pool?), volume: member.volume };
        let quota = self.dice.bool().then_some(12 << 20);
        self.ask(service.set_quota(&name, quota)).await?;
        self.ask(service.rebalance(group)).await.map(drop)
    }

    async fn start_move(&mut self) -> Option<()> {
        let (server, chosen) = (&self.life.server, VOLUMES[self.dice.usize(..4)]);
        (!server.is_moving()).then_some(())?;
        let mut volume = self.life.volume(chosen)?;
        if volume.pool.is_none() {
            let member = self.dice.choice(self.ask(server.service.group(chosen)).await?.members)?;
            volume = VolumeName { pool: Some(member.pool?), volume: member.volume };
        }
        let pool = pool_name(self.dice.usize(..server.site.pools.len()));
        (volume.pool.as_ref() != Some(&pool)).then_some(())?;
        self.ask(server.service.move_volume(NewMove { volume, pool })).await.map(drop)
    }

    /// Takes up an unfinished stream, or begins another.
    async fn replicate(&mut self, source: &'static str) -> Option<()> {
        let (catalog, unfinished) = (self.catalog(), self.life.model.borrow().stream.clone());
        let has = |volume: &str, snapshot: &String| catalog.snapshots_of(volume).contains(snapshot);
        let is_possible = |it: &Stream| {
            has(it.source, &it.snapshot)
                && !has(it.target, &it.snapshot)
                && it.base.iter().all(|base| has(it.source, base) && has(it.target, base))
        };
        let stream = match unfinished.filter(is_possible) {
            Some(stream) => stream,
            None => {
                let (target, all) = (VOLUMES[self.dice.usize(2..4)], catalog.snapshots_of(source));
                let base = all
                    .iter()
                    .rfind(|it| has(target, it))
                    .filter(|_| self.dice.u8(..6) > 0)
                    .cloned();
                let snapshot = all.into_iter().rfind(|it| !has(target, it))?;
                Stream { source, snapshot, base, target }
            }
        };
        if catalog.snapshots_of(stream.target).len() >= MOST_SNAPSHOTS {
            return self.delete_snapshot(stream.target).await;
        } else if self.luns(stream.target, None).len() > 2 * MOST_LUNS {
            return self.delete(stream.target).await;
        }
        // By a name from before a move, it would make the volume again.
        let target = self.life.volume(stream.target)?;
        (target.pool.is_none() || !self.life.server.is_moving()).then_some(())?;
        self.life.model.borrow_mut().stream = Some(stream.clone());
        let name = self.life.volume(stream.source)?.snapshot(&stream.snapshot);
        self.pump(&stream, name, target).await
    }

    async fn pump(
        &mut self,
        stream: &Stream,
        name: SnapshotName,
        target: VolumeName,
    ) -> Option<()> {
        let (service, (after, force)) = (&self.life.server.service, self.outcome_of(stream));
        let mut token = None;
        loop {
            let query = StreamQuery { from: stream.base.clone(), token: token.clone() };
            let bytes = self.ask(service.send(&name, query)).await?.encode();
            let (head, frame) = (Head::parse(&bytes).unwrap(), Frame::decode(&bytes).unwrap());
            if head.is_last() {
                let what =
                    if stream.base.is_some() { "incremental streams" } else { "full streams" };
                let finish = async |it: Service| it.receive(&target, frame, force).await;
                return self.change((what, after), finish).await;
            }
            token = self.ask(service.receive(&target, frame, force)).await?.token;
            if head.is_first() && token != Some(head.next().to_string()) {
                count("streams resumed");
            }
            match self.dice.u8(..24) {
                0 => return None,
                1 => {
                    count("streams aborted");
                    return self
                        .ask(service.abort_receiving(&target, AbortQuery { token }))
                        .await
                        .map(drop);
                }
                _ => {}
            }
        }
    }

    /// The catalog after a stream, and whether that destroys a LUN which no snapshot holds. A replica
    /// shares its source's images, so reads of the two must agree.
    fn outcome_of(&self, stream: &Stream) -> (Catalog, bool) {
        let (before, volume) = (self.catalog(), stream.target);
        let mut after = before.clone();
        for (place, _) in stream.base.iter().flat_map(|base| before.of(volume, Some(base))) {
            after.luns.remove(&place.at(None));
        }
        for (place, entry) in before.of(stream.source, Some(&stream.snapshot)) {
            let place = Place { volume, ..place };
            after.luns.extend([(place.at(None), entry), (place, entry)]);
        }
        after.snapshots.push((volume, stream.snapshot.clone()));
        let copies = [stream.base.clone(), before.snapshots_of(volume).pop()];
        let is_kept = |(place, entry): &(Place, Entry)| {
            let in_copy = |copy: &String| before.luns.get(&place.at(Some(copy))) == Some(entry);
            let is_spared = after.luns.contains_key(place)
                && !after.luns.contains_key(&place.at(Some(&stream.snapshot)));
            is_spared || copies.iter().flatten().any(in_copy)
        };
        let force = !before.of(volume, None).iter().all(is_kept);
        (after, force)
    }
}
