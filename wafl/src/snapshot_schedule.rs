//! Snapshots that a pool takes and drops by itself (*WAFL* §2.2).

use std::rc::Rc;
use std::time::{Duration, UNIX_EPOCH};

use serde::{Deserialize, Serialize};

use crate::catalog::Catalog;
use crate::cp::Task;
use crate::home::Home;

/// How late a snapshot may be.
const TICK: Duration = Duration::from_secs(2);
const DAY: u64 = 24 * 3600;

/// How many snapshots of each kind to keep. With zero, none is taken, and none is dropped.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct SnapshotSchedule {
    pub hourly: u32,
    pub daily: u32,
    pub weekly: u32,
}

impl SnapshotSchedule {
    pub(crate) fn keeps(&self, period: Period) -> u32 {
        [self.hourly, self.daily, self.weekly][period as usize]
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Period {
    Hourly,
    Daily,
    Weekly,
}

impl Period {
    pub const ALL: [Period; 3] = [Period::Hourly, Period::Daily, Period::Weekly];

    /// Numbers the hours, days or weeks of UTC, from 1. Weeks begin on Monday, and 1970 on a Thursday.
    pub fn turn(self, now: u64) -> u64 {
        1 + [now / 3600, now / DAY, (now + 3 * DAY) / (7 * DAY)][self as usize]
    }

    /// As in `daily-2026-03-01-0000`.
    pub fn snapshot_name(self, now: u64) -> String {
        let time = humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_secs(now));
        let minute = time.to_string()[..16].replace('T', "-").replace(':', "");
        format!("{}-{minute}", ["hourly", "daily", "weekly"][self as usize])
    }
}

impl Catalog {
    /// By the volume's name. A turn that was missed, or a clock that was set back, makes one due.
    pub fn snapshots_due(&self, now: u64) -> Vec<(String, Period)> {
        let mut due = Vec::new();
        for (volume, period) in self.volumes().flat_map(|(_, it)| Period::ALL.map(|at| (it, at))) {
            if volume.schedule.keeps(period) > 0
                && volume.turns[period as usize] != period.turn(now)
            {
                due.push((volume.name.clone(), period));
            }
        }
        due
    }
}

/// Days and weeks begin on the hour, so it is enough to look when the hour or the catalog changes.
pub async fn serve(home: Rc<Home>) {
    while home.fault().is_none() {
        let hour = Period::Hourly.turn(poller::wall_clock().as_secs());
        if home.schedules_served.get().is_some_and(|served| served != hour) {
            // Its only errors are the pool's faults, which are logged where they arise.
            drop(home.shared.perform(Task::RunSchedules).await);
        }
        poller::timeout(TICK, home.stopped.next()).await;
    }
}

/// The hour up to which `catalog` has its snapshots, or `None` if it has no schedule.
pub fn served(catalog: &Catalog) -> Option<u64> {
    let now = poller::wall_clock().as_secs();
    let any = catalog.volumes().any(|(_, volume)| volume.schedule != SnapshotSchedule::default());
    any.then(|| if catalog.snapshots_due(now).is_empty() { Period::Hourly.turn(now) } else { 0 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_week_begins_at_midnight_on_monday() {
        let monday = 1_772_409_600;
        assert_eq!(Period::Weekly.snapshot_name(monday + 3720), "weekly-2026-03-02-0102");
        let turns = [monday - 1, monday, monday + 7 * DAY - 1].map(|at| Period::Weekly.turn(at));
        assert_eq!(turns.map(|turn| turn - turns[0]), [0, 1, 1]);
    }
}
