//! The groups whose members are in a server's open pools.

use std::collections::BTreeMap;
use std::sync::Arc;

use parking_lot::Mutex;
use uuid::Uuid;
use wafl::{Change, Pool, is_hidden, random_uuid};

use crate::error::{Error, Result};
use crate::group::{Group, check_pools};
use crate::member::{Apply, Member};
use crate::record::{LABEL, Label, Record};

/// Large enough that few commands cross an edge, and small enough that 4 GiB is 256 parts.
pub const PART_BYTES: u64 = 16 << 20;

/// Its `async` methods need a core, and no two may run at once.
#[derive(Default)]
pub struct Groups(Mutex<BTreeMap<String, Group>>);

/// Whether a volume belongs to a group, served or not.
pub fn is_member(pool: &Pool, volume: &str) -> bool {
    pool.label(volume, LABEL).is_some()
}

#[derive(Default)]
struct Sighting {
    record: Option<Record>,
    members: BTreeMap<Uuid, Arc<Member>>,
}

fn survey(pools: &[Pool]) -> BTreeMap<Uuid, Sighting> {
    let mut sightings = BTreeMap::<Uuid, Sighting>::new();
    for pool in pools {
        for volume in pool.volume_names().into_iter().filter(|name| !is_hidden(name)) {
            let label = match pool.label(&volume, LABEL).map(Label::decode) {
                None => continue,
                Some(Ok(label)) => label,
                Some(Err(error)) => {
                    tracing::error!(pool = pool.name(), volume, "not served: {error}");
                    continue;
                }
            };
            let sighting = sightings.entry(label.record.uuid).or_default();
            sighting.members.insert(label.member, Arc::new(Member::new(pool.clone(), volume)));
            let is_newer =
                sighting.record.as_ref().is_none_or(|it| it.serial < label.record.serial);
            if is_newer && !label.candidate {
                sighting.record = Some(label.record);
            }
        }
    }
    sightings
}

/// Deletes the empty volume that a creation may have left, if it was cut short.
async fn clear_candidate(pool: &Pool, volume: String) -> Result<()> {
    let label = pool.label(&volume, LABEL).and_then(|label| Label::decode(label).ok());
    if label.is_some_and(|label| label.candidate) {
        pool.change(Change::DeleteVolume { volume }).await?;
    }
    Ok(())
}

impl Groups {
    pub fn get(&self, name: &str) -> Option<Group> {
        self.0.lock().get(name).cloned()
    }

    pub fn all(&self) -> Vec<Group> {
        self.0.lock().values().cloned().collect()
    }

    /// Brings the groups into line with the pools that are open now, and finishes or undoes whatever
    /// was cut short. A group stays for as long as one of its members does.
    pub async fn reconcile(&self, pools: &[Pool]) {
        for group in self.all() {
            let hold = group.hold().await;
            let sighting = survey(pools).remove(&group.record().uuid).unwrap_or_default();
            let is_gone = sighting.members.is_empty();
            {
                let found = &mut group.0.state.lock().found;
                let mut before = std::mem::replace(found, sighting.members);
                for (uuid, member) in found {
                    let same = before.remove(uuid).filter(|old| old.pool == member.pool);
                    *member = same.unwrap_or_else(|| member.clone());
                }
            }
            let _ = hold.settle(false).await;
            group.0.common.want_scrub();
            if is_gone || group.record().doomed {
                self.forget(&group);
            }
        }
        for (uuid, Sighting { record, members }) in survey(pools) {
            let Some(record) = record else { continue };
            if let Some(known) = self.get(&record.name).filter(|_| !record.doomed) {
                if known.record().uuid == uuid {
                    continue;
                }
                // What is left of a deleted group must not keep a whole one from being served.
                let is_whole = record.members.iter().all(|member| members.contains_key(member));
                let gives_way =
                    is_whole && known.0.state.lock().members().iter().any(Option::is_none);
                tracing::error!(
                    group = record.name,
                    "two groups have this name, and one is not served"
                );
                if !gives_way {
                    continue;
                }
                self.forget(&known);
                known.hold().await.bind().await;
            }
            let group = Group::new(record);
            group.0.state.lock().found = members;
            let _ = group.hold().await.settle(false).await;
            group.0.common.want_scrub();
            if !group.record().doomed {
                self.0.lock().insert(group.name(), group);
            }
        }
    }

    /// Lets go of its pools, though handles to it may live on.
    fn forget(&self, group: &Group) {
        let state = &mut *group.0.state.lock();
        state.found.clear();
        state.settled = false;
        self.0.lock().remove(&state.record.name);
    }

    /// Makes a group with a member in each pool. `part_bytes` is a power of two, of 4 KiB or more.
    pub async fn create(&self, name: &str, pools: &[Pool], part_bytes: u64) -> Result<Group> {
        assert!(part_bytes.is_power_of_two() && part_bytes >= poller::PAGE_SIZE as u64);
        if self.get(name).is_some() {
            return Err(Error::Exists(format!("the group {name}")));
        }
        // It starts with one member, and doomed, so that a crash before the commit leaves nothing.
        let (uuid, first) = (random_uuid(), random_uuid());
        let (name, members) = (name.to_owned(), vec![first]);
        let record = Record { uuid, name, part_bytes, members, doomed: true, ..Record::default() };
        check_pools(&record, &mut Vec::new(), pools)?;
        for (number, pool) in pools.iter().enumerate() {
            clear_candidate(pool, record.volume(number)).await?;
        }
        let volume = record.volume(0);
        let member = Arc::new(Member::new(pools[0].clone(), volume.clone()));
        let label = Label::new(first, &record).store(&volume);
        member.ask(Apply(vec![Change::CreateVolume { volume }, label])).await?;
        let mut draft = crate::draft::Draft::new(&record);
        draft.record.doomed = false;
        pools[1..].iter().for_each(|_| draft.add_member());
        let group = Group::new(record);
        group.0.state.lock().found.insert(first, member);
        let committed = group.hold().await.commit(draft, &pools[1..]).await;
        if !group.record().doomed {
            self.0.lock().insert(group.name(), group.clone());
        }
        committed.map(|()| group)
    }

    /// Deletes a group with all that is in it. A member that is away comes back as a group of which
    /// the rest are missing, and can be deleted then.
    pub async fn destroy(&self, group: &Group) -> Result<()> {
        let destroyed = group.hold().await.destroy().await;
        if group.record().doomed {
            self.forget(group);
        }
        destroyed
    }
}
