//! Work that goes over a group's parts: the scrub of their links, and moving them between members.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::directory::Route;
use crate::error::{Error, Result};
use crate::group::Group;
use crate::heat::Counts;
use crate::links::{LINKS_PER_PAGE, Number};
use crate::lun::Lun;
use crate::record::Stem;

/// A member is hot if it has this many times the mean load,
const HOT: f64 = 1.25;
/// and at least this many commands a second.
const WARM: f64 = 100.0;

/// How the latest rebalance has gone.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Rebalance {
    pub running: bool,
    pub moved: u64,
    pub planned: u64,
    pub error: Option<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
struct Shift {
    stem: Stem,
    part: u64,
    from: Number,
    to: Number,
}

/// The group as it would be after the shifts so far.
struct Plan {
    /// For each member, in parts: its size, and what it has committed.
    space: Vec<(f64, f64)>,
    heat: Counts,
    /// For each LUN and member, the parts that have not been shifted, with the coldest last.
    held: BTreeMap<Stem, Vec<Vec<u64>>>,
    /// For each LUN and member, all its parts.
    counts: BTreeMap<Stem, Vec<i64>>,
    shifts: Vec<Shift>,
}

impl Plan {
    fn new(space: Vec<(f64, f64)>, heat: Counts, held: BTreeMap<Stem, Vec<Vec<u64>>>) -> Plan {
        let count = |members: &Vec<Vec<u64>>| members.iter().map(|it| it.len() as i64).collect();
        let counts = held.iter().map(|(stem, members)| (*stem, count(members))).collect();
        let mut plan = Plan { space, heat, held, counts, shifts: Vec::new() };
        for (stem, members) in &mut plan.held {
            let heat = |part: &u64| plan.heat.parts.get(&(*stem, *part)).copied().unwrap_or(0.0);
            members.iter_mut().for_each(|parts| parts.sort_by(|a, b| heat(b).total_cmp(&heat(a))));
        }
        while plan.cool().or_else(|| plan.level()).is_some() {}
        plan
    }

    fn load(&self, member: usize) -> f64 {
        self.heat.members.get(&(member as Number)).copied().unwrap_or(0.0)
    }

    fn part_load(&self, stem: Stem, part: u64) -> f64 {
        self.heat.parts.get(&(stem, part)).copied().unwrap_or(0.0)
    }

    /// A member's fullness with some parts more.
    fn fullness(&self, member: usize, more: f64) -> f64 {
        (self.space[member].1 + more) / self.space[member].0
    }

    /// Takes from a hot member the hottest part that leaves it no colder than the coldest becomes.
    fn cool(&mut self) -> Option<()> {
        let (members, by_load) =
            (0..self.space.len(), |a: &usize, b: &usize| self.load(*a).total_cmp(&self.load(*b)));
        let mean = members.clone().map(|it| self.load(it)).sum::<f64>() / members.len() as f64;
        let from =
            members.clone().max_by(by_load).filter(|it| self.load(*it) > WARM.max(HOT * mean))?;
        let to = members.filter(|it| self.fullness(*it, 1.0) <= 1.0).min_by(by_load)?;
        let most = (self.load(from) - self.load(to)) / 2.0;
        let hottest = self.held.iter().filter_map(|(stem, members)| {
            let at = members[from].partition_point(|part| self.part_load(*stem, *part) > most);
            Some((self.part_load(*stem, *members[from].get(at)?), *stem, at))
        });
        let (_, stem, at) = hottest.filter(|it| it.0 > 0.0).max_by(|a, b| a.0.total_cmp(&b.0))?;
        self.shift(stem, at, from, to)
    }

    /// Takes a cold part from the fullest member, of the LUN that is spread the worst.
    fn level(&mut self) -> Option<()> {
        let members = 0..self.space.len();
        let order =
            |a: usize, b: usize, more| self.fullness(a, more).total_cmp(&self.fullness(b, more));
        let to = members.clone().min_by(|a, b| order(*a, *b, 1.0))?;
        let givers = members.filter(|it| self.held.values().any(|held| !held[*it].is_empty()));
        let from = givers.max_by(|a, b| order(*a, *b, 0.0))?;
        // Half a part's margin keeps metadata from sending a part to and fro.
        if self.fullness(to, 1.5) >= self.fullness(from, 0.0) {
            return None;
        }
        let excess = |stem: &Stem| {
            let share = |member: usize| self.counts[stem][member] as f64 / self.space[member].0;
            share(from) - share(to)
        };
        let stems = self.held.iter().filter(|(_, held)| !held[from].is_empty());
        let (stem, held) = stems.max_by(|a, b| excess(a.0).total_cmp(&excess(b.0)))?;
        self.shift(*stem, held[from].len() - 1, from, to)
    }

    fn shift(&mut self, stem: Stem, at: usize, from: usize, to: usize) -> Option<()> {
        let part = self.held.get_mut(&stem)?[from].remove(at);
        let heat = self.part_load(stem, part);
        for (member, sign) in [(from, -1), (to, 1)] {
            self.space[member].1 += sign as f64;
            self.counts.get_mut(&stem)?[member] += sign;
            *self.heat.members.entry(member as Number).or_default() += sign as f64 * heat;
        }
        self.shifts.push(Shift { stem, part, from: from as Number, to: to as Number });
        Some(())
    }
}

impl Group {
    /// Mends the links of the live LUNs, on the members that are here. Says how many records it changed.
    pub async fn scrub(&self) -> Result<u64> {
        let (mut mended, mut outcome) = (0, Ok(()));
        for (_, lun) in self.live_stems() {
            outcome = outcome.and(scrub(&lun, &mut mended).await);
        }
        if mended > 0 {
            tracing::info!(group = self.name(), mended, "mended orphaned links");
            self.0.state.lock().mended += mended;
        }
        Ok(outcome.map(|()| mended)?)
    }

    /// Starts to move parts off full and hot members, unless that is going on.
    pub fn start_rebalance(&self) {
        let running = Rebalance { running: true, ..Rebalance::default() };
        let mut state = self.0.state.lock();
        if state.rebalance.as_ref().is_some_and(|last| last.running) {
            return;
        }
        state.rebalance = Some(running);
        drop(state);
        let group = self.clone();
        poller::spawn(async move {
            let error = group.rebalance().await.err().map(|error| error.to_string());
            tracing::info!(group = group.name(), error, "a rebalance has ended");
            group.report(|report| (report.running, report.error) = (false, error));
        });
    }

    pub fn is_rebalancing(&self) -> bool {
        self.0.state.lock().rebalance.as_ref().is_some_and(|last| last.running)
    }

    fn report(&self, change: impl FnOnce(&mut Rebalance)) {
        change(self.0.state.lock().rebalance.get_or_insert_default());
    }

    async fn rebalance(&self) -> Result<()> {
        let (common, luns) = (&self.0.common, self.live_stems());
        self.refresh().await;
        let members = common.ingest.lock().members.clone();
        if !members.iter().all(|member| member.online) {
            return Err(Error::Unavailable("a member's pool is offline".into()));
        }
        let mut held = BTreeMap::new();
        for (stem, lun) in &luns {
            held.insert(*stem, census(lun, members.len()).await?);
        }
        let part = common.part_bytes as f64;
        let space = members.iter().map(|member| {
            (member.size() / part, member.committed(common.part_bytes) as f64 / part)
        });
        let shifts = Plan::new(space.collect(), common.heat.counts(), held).shifts;
        self.report(|report| report.planned = shifts.len() as u64);
        for Shift { stem, part, from, to } in shifts {
            let shift = luns[&stem].with_parts(async |parts| {
                let is_there = parts.stem == stem && !parts.bytes(part..part + 1).is_empty();
                Ok(is_there && parts.shift(part, from, to).await?)
            });
            match shift.await {
                Ok(true) => {
                    tracing::debug!(part, from, to, "a part has moved");
                    common.heat.shift((stem, part), from, to);
                    self.report(|report| report.moved += 1);
                }
                Ok(false) | Err(block::Error::Deleted) => self.report(|report| report.planned -= 1),
                Err(error) => return Err(error.into()),
            }
        }
        Ok(())
    }
}

async fn scrub(lun: &Lun, mended: &mut u64) -> block::Result<()> {
    let work = async {
        for page in lun.with_parts(async |parts| Ok(parts.used_pages().await)).await? {
            for part in lun.with_parts(async |parts| Ok(parts.suspects(page).await)).await? {
                *mended += lun.with_parts(async |parts| parts.mend(part).await).await?;
            }
        }
        Ok(())
    };
    work.await.or_else(|error| if error == block::Error::Deleted { Ok(()) } else { Err(error) })
}

/// The parts on each member.
async fn census(lun: &Lun, members: usize) -> Result<Vec<Vec<u64>>> {
    let mut held = vec![Vec::new(); members];
    let pages = lun.with_parts(async |parts| Ok(parts.used_pages().await)).await;
    for page in pages.unwrap_or_default() {
        let routes = lun.with_parts(async |parts| Ok(parts.routes(page).await)).await;
        for (part, route) in (page * LINKS_PER_PAGE..).zip(routes.unwrap_or_default()) {
            if let Route::On(number) = route {
                held.get_mut(usize::from(number)).into_iter().for_each(|parts| parts.push(part));
            }
        }
    }
    Ok(held)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn plan(held: Vec<Vec<u64>>, heat: Counts) -> Plan {
        let space = held.iter().map(|parts| (100.0, parts.len() as f64)).collect();
        Plan::new(space, heat, BTreeMap::from([(Stem(1), held)]))
    }

    #[test]
    fn a_new_member_gets_its_share_and_a_level_group_is_left_alone() {
        let levelled = plan(vec![(0..30).collect(), (30..60).collect(), vec![]], Counts::default());
        assert_eq!((levelled.shifts.len(), &levelled.counts[&Stem(1)][..]), (20, &[20; 3][..]));
        assert_eq!(plan(vec![vec![0, 1], vec![2]], Counts::default()).shifts, []);
    }

    #[test]
    fn hot_parts_are_traded_for_cold_ones() {
        let parts = (0..4).map(|part| ((Stem(1), part), 1000.0)).collect();
        let heat = Counts { members: BTreeMap::from([(0, 4000.0)]), parts };
        let cooled = plan(vec![(0..10).collect(), (10..20).collect()], heat);
        assert_eq!((cooled.load(0), cooled.load(1)), (2000.0, 2000.0));
        assert_eq!(cooled.counts[&Stem(1)], [10, 10]);
    }
}
