//! A group as the server uses it, and what it does each second.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::Duration;

use futures_util::future::join_all;
use parking_lot::Mutex;
use uuid::Uuid;
use wafl::{Change, Period, Pool};

use crate::error::{Error, Result};
use crate::heat::Heat;
use crate::ingest::Ingest;
use crate::links::Number;
use crate::lun::{Backing, Lun};
use crate::member::{Member, Refresh};
use crate::parts::Parts;
use crate::quota::Quota;
use crate::rebalance::Rebalance;
use crate::record::{Entry, Record, Stem, keeps};
use crate::settle::Hold;

pub const MAX_MEMBERS: usize = 64;
const TICK: Duration = Duration::from_secs(1);
/// After a scrub that could not finish.
const SCRUB_PAUSE: Duration = Duration::from_secs(30);

/// A handle to a FlexGroup. Its `async` methods need a core, and must be awaited to their end.
#[derive(Clone)]
pub struct Group(pub(crate) Arc<Inner>);

pub(crate) struct Inner {
    pub common: Arc<Common>,
    pub state: Mutex<State>,
    admin: tokio::sync::Mutex<()>,
}

#[derive(Default)]
pub(crate) struct State {
    pub record: Arc<Record>,
    /// The members whose pools are open, and any candidates.
    pub found: BTreeMap<Uuid, Arc<Member>>,
    /// Every member has the record, and nothing else.
    pub settled: bool,
    pub doubted: Vec<Stem>,
    /// By identity: every live LUN, and those of snapshots that have been asked for.
    pub luns: BTreeMap<Uuid, Lun>,
    pub mended: u64,
    pub rebalance: Option<Rebalance>,
}

/// What a group's LUNs share.
pub(crate) struct Common {
    pub part_bytes: u64,
    pub ingest: Mutex<Ingest>,
    pub heat: Heat,
    pub quota: Quota,
    scrub_wanted: AtomicBool,
    group: Weak<Inner>,
}

/// A member that has been chosen for a part. It counts as having it until this is dropped.
pub(crate) struct Placement<'a> {
    common: &'a Common,
    pub member: Number,
}

impl Placement<'_> {
    pub fn confirm(self) {
        self.common.count(self.member, 1);
    }

    /// The member does not answer, so it gets nothing more until it does.
    pub fn pass_over(self) {
        self.common.ingest.lock().members[usize::from(self.member)].online = false;
    }
}

impl Drop for Placement<'_> {
    fn drop(&mut self) {
        self.common.ingest.lock().members[usize::from(self.member)].pending -= 1;
    }
}

impl Common {
    pub fn group(&self) -> Option<Group> {
        self.group.upgrade().map(Group)
    }

    pub fn want_scrub(&self) {
        self.scrub_wanted.store(true, Relaxed);
    }

    pub fn count(&self, number: Number, parts: i64) {
        if let Some(member) = self.ingest.lock().members.get_mut(usize::from(number)) {
            member.usage.parts = member.usage.parts.saturating_add_signed(parts);
        }
    }

    pub async fn choose(&self, lun: &Parts) -> Option<Placement<'_>> {
        let choose = || self.ingest.lock().choose(lun.home);
        let mut chosen = choose();
        if chosen.is_none() {
            join_all(lun.present().map(|(number, it)| self.refresh(number, &it.member))).await;
            chosen = choose();
        }
        chosen.map(|member| Placement { common: self, member })
    }

    pub async fn refresh(&self, number: Number, member: &Member) {
        let (answer, members) = (member.ask(Refresh).await, &mut self.ingest.lock().members);
        let number = usize::from(number);
        members.resize(members.len().max(number + 1), Default::default());
        members[number].online = answer.is_ok();
        members[number].usage = answer.unwrap_or(members[number].usage);
    }
}

impl State {
    /// By number.
    pub fn members(&self) -> Vec<Option<Arc<Member>>> {
        self.record.members.iter().map(|uuid| self.found.get(uuid).cloned()).collect()
    }

    pub fn parts(
        &self,
        common: &Arc<Common>,
        snapshot: Option<&str>,
        entry: &Entry,
        members: usize,
    ) -> Box<Parts> {
        let mut members = self.members()[..members].to_vec();
        if snapshot.is_none() && self.doubted.contains(&entry.stem) {
            members.fill(None);
        }
        Box::new(Parts::new(common.clone(), snapshot, entry, &members))
    }
}

impl Group {
    /// It has no members until they are found, and it has been settled.
    pub(crate) fn new(record: Record) -> Group {
        let part_bytes = record.part_bytes;
        let inner = Arc::new_cyclic(|group| Inner {
            common: Arc::new(Common {
                part_bytes,
                ingest: Mutex::new(Ingest::new(part_bytes, poller::random())),
                heat: Heat::default(),
                quota: Quota::default(),
                scrub_wanted: AtomicBool::new(false),
                group: group.clone(),
            }),
            state: Mutex::new(State { record: Arc::new(record), ..State::default() }),
            admin: tokio::sync::Mutex::default(),
        });
        // Apart, so that a long scrub or a snapshot holds up no refresh.
        each_second(&inner, async |group| {
            group.0.common.heat.cool();
            group.refresh().await;
        });
        each_second(&inner, async |group| group.run_schedule().await);
        let mut not_before = Duration::ZERO;
        each_second(&inner, async move |group| {
            let due =
                poller::now() >= not_before && group.0.common.scrub_wanted.swap(false, Relaxed);
            if due && group.scrub().await.is_err() {
                group.0.common.want_scrub();
                not_before = poller::now() + SCRUB_PAUSE;
            }
        });
        Group(inner)
    }

    pub(crate) fn record(&self) -> Arc<Record> {
        self.0.state.lock().record.clone()
    }

    pub fn name(&self) -> String {
        self.record().name.clone()
    }

    /// Keeps the group from changing in any other way.
    pub async fn hold(&self) -> Hold<'_> {
        Hold { group: self, _admin: self.0.admin.lock().await }
    }

    pub fn lun(&self, snapshot: Option<&str>, name: &str) -> Option<Lun> {
        let state = &mut *self.0.state.lock();
        let record = state.record.clone();
        let entry = record.entry(snapshot, name).ok()?;
        if snapshot.is_some() && !state.luns.contains_key(&entry.uuid) {
            let parts =
                state.parts(&self.0.common, snapshot, entry, record.luns_of(snapshot).ok()?.1);
            state.luns.insert(entry.uuid, Lun::new(Backing::Parts(parts)));
        }
        state.luns.get(&entry.uuid).cloned()
    }

    pub(crate) fn live_stems(&self) -> BTreeMap<Stem, Lun> {
        let state = self.0.state.lock();
        let with_handle = |entry: &Entry| Some((entry.stem, state.luns.get(&entry.uuid)?.clone()));
        state.record.luns.values().filter_map(with_handle).collect()
    }

    pub fn live_luns(&self) -> Vec<Lun> {
        self.live_stems().into_values().collect()
    }

    /// Whether this volume is one of its members.
    pub fn has_member(&self, pool: &Pool, volume: &str) -> bool {
        let members = self.0.state.lock().members();
        members.iter().flatten().any(|it| it.pool.uuid() == pool.uuid() && it.volume == volume)
    }

    /// Makes all the changes, or none. After `Error::Unavailable`, it may be either.
    pub async fn change_all(&self, changes: Vec<Change>) -> Result<()> {
        let hold = self.hold().await;
        let mut draft = hold.draft().await?;
        changes.into_iter().try_for_each(|change| draft.apply(change))?;
        hold.commit(draft, &[]).await
    }

    /// Adds a member in each pool. New parts favour them, and old ones stay where they are.
    pub async fn expand(&self, pools: &[Pool]) -> Result<()> {
        let hold = self.hold().await;
        let mut draft = hold.draft().await?;
        let members = self.0.state.lock().members();
        let mut all: Vec<_> = members.into_iter().flatten().map(|it| it.pool.clone()).collect();
        check_pools(&draft.record, &mut all, pools)?;
        pools.iter().for_each(|_| draft.add_member());
        hold.commit(draft, pools).await
    }

    pub(crate) fn reservations(&self, lun: Uuid) -> Option<String> {
        let record = self.record();
        let (_, _, entry, _) = record.entries().find(|(_, _, entry, _)| entry.uuid == lun)?;
        entry.settings.reservations.clone()
    }

    pub(crate) async fn save_reservations(&self, lun: Uuid, state: Option<String>) -> Result<()> {
        let hold = self.hold().await;
        let (mut draft, record) = (hold.draft().await?, self.record());
        let found = record.entries().find(|(_, _, entry, _)| entry.uuid == lun);
        let (snapshot, name, ..) = found.ok_or_else(|| Error::NotFound("the LUN".into()))?;
        draft.record.entry_mut(snapshot, name)?.settings.reservations = state;
        hold.commit(draft, &[]).await
    }

    /// Asks the members for their use (*FlexGroup* §3.5.1).
    pub async fn refresh(&self) {
        let (common, members) = (&self.0.common, self.0.state.lock().members());
        let heat = common.heat.counts().members;
        {
            let standings = &mut common.ingest.lock().members;
            standings.resize(standings.len().max(members.len()), Default::default());
            for ((number, standing), member) in (0..).zip(standings).zip(&members) {
                standing.load = heat.get(&number).copied().unwrap_or(0.0);
                standing.online &= member.is_some();
            }
        }
        let present = (0..).zip(&members).filter_map(|(number, it)| Some((number, it.as_ref()?)));
        join_all(present.map(|(number, member)| common.refresh(number, member))).await;
    }

    /// As in a plain volume, a snapshot that is refused waits for its next turn, and none expires for it.
    async fn run_schedule(&self) {
        for period in Period::ALL {
            let (record, now) = (self.record(), poller::wall_clock().as_secs());
            let keeps = keeps(&record.schedule)[period as usize];
            if keeps == 0 || record.turns[period as usize] == period.turn(now) {
                continue;
            }
            let hold = self.hold().await;
            let taken = async |with_snapshot: bool| {
                let mut draft = hold.draft().await?;
                draft.record.turns[period as usize] = period.turn(now);
                if with_snapshot {
                    draft.snapshot(period.snapshot_name(now), Some(period))?;
                    let all = draft.record.snapshots.clone();
                    for old in all.iter().rev().filter(|it| it.period == Some(period)).skip(keeps) {
                        if old.luns.values().all(|lun| lun.settings.export.is_none()) {
                            draft.delete_snapshot(&old.name)?;
                        }
                    }
                }
                hold.commit(draft, &[]).await
            };
            if let Err(error) = taken(true).await
                && taken(false).await.is_ok()
            {
                tracing::error!(group = record.name, "a scheduled snapshot was not taken: {error}");
            }
        }
    }
}

/// Checks that members can be added to `all`, in these pools.
pub(crate) fn check_pools(record: &Record, all: &mut Vec<Pool>, pools: &[Pool]) -> Result<()> {
    if pools.is_empty() || all.len() + pools.len() > MAX_MEMBERS {
        return Err(Error::Invalid(format!("a group has from 1 to {MAX_MEMBERS} members")));
    }
    for pool in pools {
        if all.iter().any(|other| other.uuid() == pool.uuid()) {
            return Err(Error::Invalid(format!(
                "the pool {} would have two members of {}: name each pool once",
                pool.name(),
                record.name
            )));
        }
        all.push(pool.clone());
    }
    Ok(())
}

/// It ends with the group.
fn each_second(inner: &Arc<Inner>, mut chore: impl AsyncFnMut(&Group) + 'static) {
    let inner = Arc::downgrade(inner);
    poller::spawn(async move {
        loop {
            poller::sleep(TICK).await;
            let Some(group) = inner.upgrade().map(Group) else { return };
            chore(&group).await;
        }
    });
}
