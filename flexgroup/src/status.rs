//! A group's members, tables and balance.

use uuid::Uuid;

use crate::directory::Route;
use crate::group::Group;
use crate::ingest::Standing;
use crate::rebalance::Rebalance;

#[derive(Clone, Debug)]
pub struct Status {
    pub name: String,
    pub uuid: Uuid,
    pub part_bytes: u64,
    pub quota: Option<u64>,
    pub tolerance: f64,
    /// The coefficient of variation of the members' fullness, with each part at its full size.
    pub imbalance: f64,
    /// Of the live LUNs, as far as their homes are online.
    pub parts: u64,
    /// The parts that are not on their LUN's home.
    pub remote_parts: u64,
    /// Records that scrubs have mended since the start.
    pub mended: u64,
    pub rebalance: Option<Rebalance>,
    pub members: Vec<MemberStatus>,
}

#[derive(Clone, Debug)]
pub struct MemberStatus {
    /// `None` while it is not open.
    pub pool: Option<String>,
    pub volume: String,
    pub online: bool,
    pub size: u64,
    pub used: u64,
    /// With each part at its full size, and what other volumes leave no room for.
    pub committed: u64,
    pub parts: u64,
    /// Commands a second.
    pub load: f64,
    pub urgency: f64,
    pub rp: f64,
    pub at: f64,
}

/// The standard deviation over the mean.
pub fn variation(values: &[f64]) -> f64 {
    let mean = |sum: f64| sum / values.len().max(1) as f64;
    let middle = mean(values.iter().sum());
    let spread = mean(values.iter().map(|value| (value - middle).powi(2)).sum()).sqrt();
    if middle > 0.0 { spread / middle } else { 0.0 }
}

impl Group {
    pub async fn status(&self) -> Status {
        let (mut parts, mut remote_parts) = (0, 0);
        for lun in self.live_luns() {
            let backing = lun.backing();
            let crate::lun::Backing::Parts(lun) = &*backing else { continue };
            for page in lun.used_pages().await {
                for route in lun.routes(page).await {
                    let Route::On(number) = route else { continue };
                    parts += 1;
                    remote_parts += u64::from(number != lun.home);
                }
            }
        }
        self.refresh().await;
        let (state, ingest) = (self.0.state.lock(), self.0.common.ingest.lock());
        let (record, tables) = (&state.record, ingest.tables());
        let standings = state.members().into_iter().zip(&ingest.members).enumerate();
        let members = standings.map(|(number, (member, standing))| MemberStatus {
            pool: member.map(|member| member.pool.name().into()),
            volume: record.volume(number),
            online: standing.online,
            size: standing.usage.size,
            used: standing.usage.used,
            committed: standing.committed(record.part_bytes),
            parts: standing.usage.parts,
            load: standing.load,
            urgency: tables.urgency[number],
            rp: tables.rp[number],
            at: tables.at[number],
        });
        let fullness = |member: &Standing| member.fullness(record.part_bytes);
        let fullness: Vec<_> = ingest.members.iter().filter(|it| it.online).map(fullness).collect();
        Status {
            name: record.name.clone(),
            uuid: record.uuid,
            part_bytes: record.part_bytes,
            quota: record.quota,
            tolerance: tables.tolerance,
            imbalance: variation(&fullness),
            parts,
            remote_parts,
            mended: state.mended,
            rebalance: state.rebalance.clone(),
            members: members.collect(),
        }
    }
}
