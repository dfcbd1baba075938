//! Changing a group's record on all its members, and finding out what it is after a crash.
//!
//! A change is prepared on every member, and then committed on each. One commit anywhere decides it.
//! So if a member that is here has not prepared, nobody has committed. Only if all that are here have
//! prepared, and another is away, is the change in doubt, and what it puts at stake is not served.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::join_all;
use tokio::sync::MutexGuard;
use uuid::Uuid;
use wafl::{Change, Pool};

use crate::draft::Draft;
use crate::error::{Error, Result};
use crate::group::Group;
use crate::lun::{Backing, Fence, Lun};
use crate::member::{Apply, Contents, Member, Survey};
use crate::record::{Label, Record};

/// The longest that a snapshot holds new writes back while it waits for those in flight.
const DRAIN: Duration = Duration::from_secs(5);

/// The right to change a group's record and members.
pub struct Hold<'a> {
    pub(crate) group: &'a Group,
    pub(crate) _admin: MutexGuard<'a, ()>,
}

async fn apply_all(work: impl Iterator<Item = (Arc<Member>, Vec<Change>)>) -> Result<()> {
    let asks = work.map(async |(member, changes)| member.ask(Apply(changes)).await);
    join_all(asks).await.into_iter().collect()
}

impl Hold<'_> {
    /// Those of snapshots too, as far as they have been asked for.
    pub fn luns(&self) -> Vec<Lun> {
        self.group.0.state.lock().luns.values().cloned().collect()
    }

    /// Takes note that the member `volume` is now in `pool`. The fence is on [`Hold::luns`].
    pub fn relocate(&self, fence: &Fence, volume: &str, pool: &Pool) {
        for member in self.group.0.state.lock().found.values_mut() {
            if member.volume == volume {
                *member = Arc::new(Member::new(pool.clone(), volume.into()));
            }
        }
        self.outdated().into_iter().for_each(|(lun, backing)| lun.replace(fence, backing));
        self.group.0.common.want_scrub();
    }

    /// A draft of the next record. It needs every member to be here, with nothing left over.
    pub(crate) async fn draft(&self) -> Result<Draft> {
        if !self.group.0.state.lock().settled {
            self.settle(false).await?;
        }
        let record = self.group.record();
        match record.doomed {
            true => Err(Error::NotFound(format!("the group {}", record.name))),
            false => Ok(Draft::new(&record)),
        }
    }

    /// `joining` has a pool for each member that the draft adds.
    pub(crate) async fn commit(&self, draft: Draft, joining: &[Pool]) -> Result<()> {
        let (last, next) = (self.group.record(), &draft.record);
        let members: Vec<Arc<Member>> = {
            let mut state = self.group.0.state.lock();
            state.settled = false;
            for (number, pool) in (last.members.len()..).zip(joining) {
                let member = Member::new(pool.clone(), next.volume(number));
                state.found.insert(next.members[number], Arc::new(member));
            }
            next.members.iter().map(|uuid| state.found[uuid].clone()).collect()
        };
        if let Err(refusal) = self.prepare(&draft, &last, &members).await {
            let _ = self.settle(true).await;
            return Err(refusal);
        }
        let commits = members.into_iter().zip(&last.members).map(|(member, uuid)| {
            let changes =
                [vec![Label::new(*uuid, next).store(&member.volume)], draft.notes.clone()];
            (member, changes.concat())
        });
        tracing::debug!(group = next.name, next.serial, "a group's change is being committed");
        let committed = apply_all(commits).await;
        // What this leaves undone is done before the next change.
        let _ = self.settle(false).await;
        if draft.at_stake.is_some_and(|stems| !stems.is_empty()) {
            self.group.0.common.want_scrub();
        }
        committed
    }

    async fn prepare(&self, draft: &Draft, last: &Record, members: &[Arc<Member>]) -> Result<()> {
        let is_bare = draft.preparations.iter().all(Vec::is_empty) && draft.at_stake.is_none();
        if is_bare && members.len() == last.members.len() {
            return Ok(());
        }
        let work = members.iter().enumerate().map(|(number, member)| {
            let (uuid, volume) = (draft.record.members[number], member.volume.clone());
            let mut changes = draft.preparations[number].clone();
            if number < last.members.len() {
                let at_stake = Some(draft.at_stake.clone().unwrap_or_default());
                changes.push(Label { at_stake, ..Label::new(uuid, last) }.store(&volume));
            } else {
                let label = Label { candidate: true, ..Label::new(uuid, &draft.record) };
                let label = label.store(&volume);
                changes.splice(..0, [Change::CreateVolume { volume }, label]);
            }
            (member.clone(), changes)
        });
        let live = self.group.live_luns();
        let _fence = match draft.needs_fence {
            true => Some(Fence::raise_within(DRAIN, &live).await?),
            false => None,
        };
        tracing::debug!(group = last.name, "a group's change is being prepared");
        apply_all(work).await
    }

    /// Has every member that is here marked as doomed, and then deleted.
    pub(crate) async fn destroy(&self) -> Result<()> {
        let last = self.group.record();
        let record = Record { doomed: true, serial: last.serial + 1, ..Record::clone(&last) };
        let found = self.group.0.state.lock().found.clone();
        self.group.0.state.lock().settled = false;
        let marks = found.into_iter().map(async |(uuid, member)| {
            member.ask(Apply(vec![Label::new(uuid, &record).store(&member.volume)])).await
        });
        let marked = join_all(marks).await.into_iter().reduce(Result::or);
        let _ = self.settle(false).await;
        marked.unwrap_or(Ok(()))
    }

    /// Finds the true record, serves it, and brings the members into line with it. `abandoned` says
    /// that what was being prepared has not been committed anywhere.
    pub(crate) async fn settle(&self, abandoned: bool) -> Result<()> {
        let found = self.group.0.state.lock().found.clone();
        let asks = found.iter().map(async |(uuid, member)| {
            let contents = member.ask(Survey).await.ok()?;
            (contents.label.member == *uuid).then_some((*uuid, contents))
        });
        let surveys: BTreeMap<Uuid, Contents> =
            join_all(asks).await.into_iter().flatten().collect();
        let labels = || surveys.values().map(|it| &it.label).filter(|label| !label.candidate);
        let mut record = self.group.record();
        for label in labels() {
            if (label.record.serial, label.record.doomed) > (record.serial, record.doomed) {
                record = Arc::new(label.record.clone());
            }
        }
        let away = record.members.iter().position(|uuid| !surveys.contains_key(uuid));
        let prepared =
            |label: &Label| label.record.serial == record.serial && label.at_stake.is_some();
        let in_doubt = !abandoned && away.is_some() && labels().all(prepared);
        {
            let mut state = self.group.0.state.lock();
            state.record = record.clone();
            state.settled = false;
            match labels().next() {
                Some(label) if in_doubt => {
                    state.doubted = label.at_stake.clone().unwrap_or_default()
                }
                _ if in_doubt => {}
                _ => {
                    state.doubted.clear();
                    state.found.retain(|uuid, _| record.members.contains(uuid));
                }
            }
        }
        self.group.0.common.quota.set(record.quota).await;
        self.bind().await;
        let chores = surveys.iter().filter(|_| !in_doubt).map(|(uuid, contents)| {
            let member = &found[uuid];
            (member.clone(), sweep(&record, &member.volume, contents))
        });
        let swept = apply_all(chores.filter(|(_, changes)| !changes.is_empty())).await;
        self.group.refresh().await;
        if let Some(number) = away {
            return Err(Error::Unavailable(format!(
                "the member {} is offline, and a group changes only with all its members: see \
                 `stroop group status {}`",
                record.volume(number),
                record.name
            )));
        }
        self.group.0.state.lock().settled = swept.is_ok();
        swept
    }

    /// Puts what the record says behind each handle, and makes handles for new LUNs.
    pub(crate) async fn bind(&self) {
        let outdated = self.outdated();
        let replacements = outdated.into_iter().map(async |(lun, backing)| {
            lun.replace(&Fence::raise(std::slice::from_ref(&lun)).await, backing);
        });
        join_all(replacements).await;
    }

    fn outdated(&self) -> Vec<(Lun, Backing)> {
        let (state, common) = (&mut *self.group.0.state.lock(), &self.group.0.common);
        let (record, mut outdated) = (state.record.clone(), Vec::new());
        let mut old = std::mem::take(&mut state.luns);
        for (snapshot, _, entry, members) in record.entries().filter(|_| !record.doomed) {
            let parts = || state.parts(common, snapshot, entry, members);
            let lun = match old.remove(&entry.uuid) {
                None if snapshot.is_some() => continue,
                None => Lun::new(Backing::Parts(parts())),
                Some(lun) => {
                    let new = parts();
                    if !matches!(&*lun.backing(), Backing::Parts(now) if now.is_same(&new)) {
                        outdated.push((lun.clone(), Backing::Parts(new)));
                    }
                    lun
                }
            };
            state.luns.insert(entry.uuid, lun);
        }
        let gone = |lun: Lun| (Backing::Gone(block::Lun::info(&lun), block::Error::Deleted), lun);
        outdated.extend(old.into_values().map(gone).map(|(backing, lun)| (lun, backing)));
        outdated
    }
}

/// What makes a member agree with the record.
fn sweep(record: &Record, volume: &str, contents: &Contents) -> Vec<Change> {
    let (label, volume) = (&contents.label, || volume.to_owned());
    let belongs = record.members.contains(&label.member) && !record.doomed;
    let is_current =
        label.record.serial == record.serial && !label.candidate && label.at_stake.is_none();
    let mut changes = Vec::new();
    if belongs && !is_current {
        changes.push(Label::new(label.member, record).store(&volume()));
    }
    let orphans =
        contents.snapshots.iter().filter(|name| !belongs || record.snapshot(name).is_err());
    changes.extend(
        orphans.map(|name| Change::DeleteSnapshot { volume: volume(), name: name.clone() }),
    );
    let pairs = record.luns.values().filter(|_| belongs).flat_map(|entry| record.pair(entry));
    let due: BTreeMap<String, u64> = pairs.collect();
    for (name, size) in contents.luns.iter().cloned() {
        match due.get(&name) {
            None => changes.push(Change::DeleteLun { volume: volume(), name }),
            Some(&due) if due < size => {
                changes.push(Change::ResizeLun { volume: volume(), name, size: due })
            }
            Some(_) => {}
        }
    }
    changes.extend((!belongs).then(|| Change::DeleteVolume { volume: volume() }));
    changes
}
