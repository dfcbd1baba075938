//! The steps of a consistency point.

use std::collections::BTreeMap;
use std::rc::Rc;

use zerocopy::IntoBytes;

use super::changes::Administration;
use super::chores::Chores;
use super::cleaner::{Cleaner, Goal, most_moved};
use super::free_log::MOST_WAITING;
use super::lun_tree::TreeUpdate;
use super::{FlexVol, Metadata, Task};
use crate::alloc::{Reserve, Stream, Writer};
use crate::error::{Error, Fault};
use crate::format::{BlockPointer, LunId};
use crate::home::Home;
use crate::maintenance::SCRUB_INTERVAL;
use crate::write::Space;

/// Indirect blocks that one CP drops of what was deleted, each with up to 128 children.
const REAPED: usize = 1024;

pub struct ConsistencyPoint {
    pub home: Rc<Home>,
    pub(super) metadata: Metadata,
    pub(super) writer: Writer,
    /// For each LUN that this CP has written, the new pointers to its L1s.
    pub(super) l1s: BTreeMap<LunId, Vec<(u64, BlockPointer)>>,
    pub(super) chores: Chores,
    reserve: Reserve,
    /// No CP has run since the start.
    pub(super) first: bool,
    /// Blocks written for each block admitted, lately, but for the cleaner's.
    amplification: f64,
}

impl ConsistencyPoint {
    /// Shows `metadata`, which `cp` wrote, to readers.
    pub async fn new(
        home: Rc<Home>,
        mut metadata: Metadata,
        mut writer: Writer,
        cp: u64,
    ) -> Result<Self, Error> {
        writer.cp = cp;
        metadata.changed.catalog = true;

        for &id in metadata.catalog.luns.keys() {
            let tree = metadata.lun(&writer.store, id).await?.tree;
            metadata.changed.trees.insert(id, tree);
        }
        let ((l1s, chores), reserve) =
            (Default::default(), Reserve::new(writer.store.array.geometry()));
        let mut this = ConsistencyPoint {
            home,
            metadata,
            writer,
            l1s,
            chores,
            reserve,
            first: true,
            amplification: 1.25,
        };
        this.publish(0).await;
        Ok(this)
    }

    /// Runs one CP. If it fails, the pool stops writing, and the drives keep the last one and the log.
    /// With `ahead`, the cleaner does more than it must.
    pub async fn run(&mut self, ahead: bool) {
        let (tasks, answers): (Vec<Task>, Vec<_>) = self.home.schedule.begin().into_iter().unzip();
        let outcomes = self.take(tasks, ahead).await.unwrap_or_else(|fault| {
            let fault = self.home.stop(fault);
            answers.iter().map(|_| Err(fault.into())).collect()
        });
        answers.into_iter().zip(outcomes).for_each(|(answer, outcome)| drop(answer.send(outcome)));
    }

    async fn take(
        &mut self,
        tasks: Vec<Task>,
        ahead: bool,
    ) -> Result<Vec<Result<(), Error>>, Fault> {
        let home = self.home.clone();
        home.fault().map_or(Ok(()), Err)?;
        let began = poller::now();
        home.admission.fenced.set(tasks.iter().any(Task::needs_fence));
        let (luns, admitted) = home.freeze();
        let (last_commit, log) = home.log.switch_halves();
        let (reserve, before) = (self.prepare(admitted), self.writer.areas.tally);
        self.take_runs();
        tracing::debug!(cp = self.writer.cp, admitted, "a consistency point begins");

        self.metadata.space.fold_emptied(&mut self.writer, std::mem::take(&mut self.first)).await?;
        self.metadata.bury_volumes(&mut self.writer).await?;
        self.write_luns(luns).await?;
        let outcomes = self.administer(tasks, &reserve).await?;
        self.drop_references().await?;
        let promised = self.metadata.promised(&self.writer.store, None).await?;
        self.metadata.space.settle(&mut self.writer).await?;
        let (overhead, generation) = (self.overhead(), home.generation_limit());
        let goal = Goal { reserve, overhead, generation, lease: self.to_clean_for_lease(), ahead };
        Cleaner::new(&mut self.metadata, &mut self.writer).run(goal).await?;
        let superblock = self.metadata.flush(&mut self.writer, log).await?;
        self.writer.drain().await?;
        // The next CP reuses this half of the log, so no write to it may still be in flight.
        home.log.wait_for(last_commit).await?;
        self.writer.store.array.commit_root(self.writer.cp, superblock.as_bytes()).await?;
        self.publish(promised).await;

        let (written, moved) = (home.progress.end(), self.writer.areas.tally.moved - before.moved);
        if admitted * 4 > home.generation_limit() {
            let amplification = (written - moved) as f64 / admitted as f64;
            self.amplification = self.amplification.midpoint(amplification);
        }
        tracing::debug!(cp = self.writer.cp, written, moved, "a consistency point ends");
        home.count_cp(poller::now() - began, written, moved);
        Ok(outcomes)
    }

    /// Takes in any new RAID group, sets the CP's limits, and says how much it expects to write.
    fn prepare(&mut self, admitted: u64) -> Reserve {
        let (home, store) = (&self.home, self.writer.store.clone());
        let geometry = store.array.geometry();
        self.writer.areas.grow(&store, geometry);
        self.reserve = Reserve::new(geometry);
        let memory = home.shared.engine.memory_share() as usize;
        (self.writer.window, self.writer.spill_at) = (memory / 8, home.spill_at() as usize);
        self.writer.plenty = self.target();
        self.writer.cp += 1;
        let (own, areas) = ((admitted as f64 * self.amplification) as u64, &self.writer.areas);
        let short = (self.writer.plenty + own).saturating_sub(areas.room());
        let moves = areas.next_victim().and_then(|(live, size)| {
            Some(short.div_ceil((size > live).then_some(size - live)?) * live)
        });
        home.progress.begin(
            own + moves.unwrap_or(0).min(most_moved(&self.reserve, home.generation_limit())),
        );
        self.reserve
    }

    async fn write_luns(&mut self, luns: Vec<LunId>) -> Result<(), Fault> {
        let frozen: Vec<_> =
            luns.into_iter().filter_map(|id| Some((id, self.home.frozen(id)?))).collect();
        for blocks in frozen.iter().flat_map(|(_, (_, dirty))| dirty.blocks()) {
            let unplaced = blocks.iter().filter(|block| !self.writer.placed.holds(&block.page));
            self.writer.expect(Stream::Data, unplaced.count());
            self.writer.expect(Stream::Metadata, 1);
            self.writer.slice.pause().await;
        }
        for (id, (lun, dirty)) in frozen {
            let mut record = self.metadata.lun(&self.writer.store, id).await?;
            let volume = self.metadata.touch(lun.volume_id()).expect("a LUN has a volume");
            let mut update =
                TreeUpdate::new(volume, &mut self.writer, Some(lun.attributes().space), &dirty);
            update.apply(&mut record).await?;
            self.l1s.insert(id, update.l1s);
            self.metadata.set_lun(&mut self.writer, id, record).await?;
        }
        self.writer.identify_runs().await
    }

    async fn administer(
        &mut self,
        tasks: Vec<Task>,
        reserve: &Reserve,
    ) -> Result<Vec<Result<(), Error>>, Fault> {
        if self.metadata.catalog.scrub_due == 0 {
            self.metadata.catalog.scrub_due = poller::wall_clock().as_secs() + SCRUB_INTERVAL;
            self.metadata.changed.catalog = true;
        }
        let mut outcomes = Vec::new();
        for task in tasks {
            let (metadata, writer) = (&mut self.metadata, &mut self.writer);
            match (Administration { metadata, writer, reserve }).perform(task).await {
                Err(Error::Faulted(fault)) => return Err(fault),
                outcome => outcomes.push(outcome),
            }
        }
        if self.metadata.changed.catalog {
            // A LUN that was just written may have been deleted, and reaping will read it back.
            self.writer.drain().await?;
        }
        Ok(outcomes)
    }

    async fn drop_references(&mut self) -> Result<(), Fault> {
        let Metadata { volumes, changed, .. } = &mut self.metadata;
        let mut budget = REAPED;
        for volume in volumes.values_mut() {
            if volume.record.reap_len > 0 && budget > 0 {
                changed.volumes.insert(volume.id);
                volume.reap(&mut self.writer, &mut budget).await?;
            }
            if changed.volumes.contains(&volume.id) {
                volume.apply_references(&mut self.writer).await?;
            }
        }
        let waiting = |volume: &FlexVol| volume.frees.waiting();
        while let Some(excess @ 1..) =
            volumes.values().map(waiting).sum::<u64>().checked_sub(MOST_WAITING)
        {
            let volume = volumes.values_mut().max_by_key(|it| waiting(it)).expect("some wait");
            changed.volumes.insert(volume.id);
            volume.fold_down_to(&mut self.writer, waiting(volume).saturating_sub(excess)).await?;
        }
        Ok(())
    }

    /// The room that keeps writes from waiting.
    pub(super) fn target(&self) -> u64 {
        self.reserve.target(self.overhead(), self.home.generation_limit())
    }

    fn overhead(&self) -> u64 {
        self.reserve.overhead(
            self.metadata.blocks(),
            self.metadata.volumes.len() as u64,
            self.home.spill_at(),
        )
    }

    /// What admission needs to know of the tree that is being published.
    pub(super) fn space(&self, promised: u64) -> Space {
        Space {
            reserve: self.reserve,
            promised,
            live: self.writer.areas.live(),
            room: self.writer.areas.room(),
            overhead: self.overhead(),
            reaping: self.metadata.volumes.values().any(|volume| volume.record.reap_len > 0),
        }
    }
}
