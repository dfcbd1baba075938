//! FlexGroups: making, growing, levelling and deleting them.

use flexgroup::Volume;

use super::{Service, refusal};
use crate::api::{self, Code, Error, Expansion, LONGEST_NAME, NewGroup, VolumeName, check_name};

/// Its members' names have a dot and up to two digits more.
const LONGEST_GROUP: usize = LONGEST_NAME - 3;

async fn describe(group: &flexgroup::Group) -> api::Group {
    let status = group.status().await;
    let member = |member: flexgroup::MemberStatus| api::Member {
        pool: member.pool,
        volume: member.volume,
        online: member.online,
        size_bytes: member.size,
        used_bytes: member.used,
        committed_bytes: member.committed,
        parts: member.parts,
        load: member.load,
        urgency: member.urgency,
        rp: member.rp,
        at: member.at,
    };
    let rebalance = |it: flexgroup::Rebalance| api::Rebalance {
        running: it.running,
        moved_parts: it.moved,
        planned_parts: it.planned,
        error: it.error,
    };
    api::Group {
        name: status.name,
        uuid: status.uuid,
        part_bytes: status.part_bytes,
        quota_bytes: status.quota,
        tolerance: status.tolerance,
        imbalance: status.imbalance,
        parts: status.parts,
        remote_parts: status.remote_parts,
        mended_links: status.mended,
        rebalance: status.rebalance.map(rebalance),
        members: status.members.into_iter().map(member).collect(),
    }
}

impl Service {
    pub async fn groups(&self) -> Vec<api::Group> {
        futures_util::future::join_all(self.0.groups.all().iter().map(describe)).await
    }

    pub async fn group(&self, name: &str) -> Result<api::Group, Error> {
        Ok(describe(&self.open_group(name)?).await)
    }

    pub fn has_group(&self, name: &str) -> bool {
        self.0.groups.get(name).is_some()
    }

    /// `part_bytes` is [`flexgroup::PART_BYTES`] but in the simulator.
    pub async fn create_group(&self, new: NewGroup, part_bytes: u64) -> Result<api::Group, Error> {
        let NewGroup { name, pools: names } = new;
        check_name("group", &name)?;
        if name.len() > LONGEST_GROUP {
            let text = format!("a group's name has at most {LONGEST_GROUP} characters");
            return Err(Code::Invalid.error(text));
        }
        let _changing = self.0.changing.lock().await;
        if self.open_pool(&name).is_ok() {
            return Err(Code::Exists.error(format!("{name} is a pool: choose another name")));
        }
        let created = self.0.groups.create(&name, &self.named_pools(&names)?, part_bytes).await;
        let group = created.map_err(|error| refusal(&name, error))?;
        self.note_in(
            &Volume::Group(group),
            format!("group create {name} --pools {}", names.join(",")),
        )
        .await;
        self.group(&name).await
    }

    pub async fn expand_group(&self, name: &str, more: Expansion) -> Result<api::Group, Error> {
        let _changing = self.0.changing.lock().await;
        let (group, pools) = (self.open_group(name)?, self.named_pools(&more.pools)?);
        group.expand(&pools).await.map_err(|error| refusal(name, error))?;
        let command = format!("group expand {name} --pools {}", more.pools.join(","));
        self.note_in(&Volume::Group(group), command).await;
        self.group(name).await
    }

    /// Returns once it has begun.
    pub async fn rebalance(&self, name: &str) -> Result<api::Group, Error> {
        let _changing = self.0.changing.lock().await;
        let group = self.open_group(name)?;
        let command = format!("group rebalance {name}");
        self.commit((&VolumeName::group(name), name), [], command).await?;
        group.start_rebalance();
        self.group(name).await
    }

    /// Destroys its LUNs and snapshots too, even if members are away. Gives it as it last was.
    pub async fn delete_group(&self, name: &str) -> Result<api::Group, Error> {
        let _changing = self.0.changing.lock().await;
        let (group, last) = (self.open_group(name)?, self.group(name).await?);
        for member in &last.members {
            self.check_still(&VolumeName {
                pool: member.pool.clone(),
                volume: member.volume.clone(),
            })?;
        }
        for lun in self.names(|lun| lun.is_in(&VolumeName::group(name))) {
            self.withdraw(&lun).await;
        }
        let outcome = self.0.groups.destroy(&group).await;
        self.survey().await;
        outcome.map_err(|error| refusal(name, error))?;
        for pool in last.members.iter().flat_map(|member| &member.pool) {
            self.note(pool, format!("group delete {name}")).await;
        }
        Ok(last)
    }

    pub(super) fn open_group(&self, name: &str) -> Result<flexgroup::Group, Error> {
        self.0.groups.get(name).ok_or_else(|| {
            Code::NotFound.error(format!(
                "there is no group {name}: see `stroop group list`. In a pool, names are \
                 POOL/VOLUME, POOL/VOLUME/LUN and POOL/VOLUME@NAME"
            ))
        })
    }

    /// The group that a volume belongs to.
    pub(super) fn group_of(&self, volume: &Volume) -> Option<flexgroup::Group> {
        let Volume::Plain(pool, name) = volume else { return None };
        self.0.groups.all().into_iter().find(|group| group.has_member(pool, name))
    }

    fn named_pools(&self, names: &[String]) -> Result<Vec<wafl::Pool>, Error> {
        names
            .iter()
            .map(|name| check_name("pool", name).and_then(|()| self.open_pool(name)))
            .collect()
    }
}
