//! The ingest heuristics (*FlexGroup* §3.5), which choose a member for each new part.
//!
//! They depart from the paper in two ways, since a part is large and a LUN must spread to be fast.
//! The tables follow each placement, between the refreshes. And each LUN is a category of its own,
//! all of whose requests come to its home, so that RP is what exceeds the home's target.

use fastrand::Rng;

use crate::links::Number;
use crate::member::Usage;

/// Tolerance, in an empty group.
const MOST_TOLERANCE: f64 = 0.1;
/// Urgency rises from 0 to 1 between these shares of a member's size that are really used.
const URGENT_USE: (f64, f64) = (0.9, 0.99);
/// And to a half between these multiples of the other members' mean load.
const URGENT_LOAD: (f64, f64) = (3.0, 10.0);
/// In commands a second. Less than this is no load to speak of.
const LIGHT_LOAD: f64 = 1000.0;
/// What is left of a member's target at an Urgency of 1.
const LAST_TARGET: f64 = 0.01;

#[derive(Clone, Copy, Debug, Default)]
pub struct Standing {
    /// As of its last answer.
    pub usage: Usage,
    pub online: bool,
    pub load: f64,
    /// Parts that it has been chosen for, and does not yet hold.
    pub pending: u64,
    /// How far it is behind its target, in parts.
    owed: f64,
}

#[derive(Clone, Debug, Default)]
pub struct Tables {
    pub tolerance: f64,
    pub urgency: Vec<f64>,
    /// The allocation targets, which add up to 1.
    pub at: Vec<f64>,
    /// The chance that a part of a LUN whose home is this member goes elsewhere.
    pub rp: Vec<f64>,
}

pub struct Ingest {
    pub members: Vec<Standing>,
    part_bytes: u64,
    dice: Rng,
}

fn between(value: f64, (low, high): (f64, f64)) -> f64 {
    ((value - low) / (high - low)).clamp(0.0, 1.0)
}

impl Standing {
    /// In bytes, with each thin part at its full size.
    pub fn committed(&self, part_bytes: u64) -> u64 {
        let Usage { taken, used, parts, .. } = self.usage;
        taken + used.max(parts * part_bytes) + self.pending * part_bytes
    }

    pub fn size(&self) -> f64 {
        self.usage.size.max(1) as f64
    }

    pub fn fullness(&self, part_bytes: u64) -> f64 {
        self.committed(part_bytes) as f64 / self.size()
    }
}

impl Ingest {
    pub fn new(part_bytes: u64, seed: u64) -> Ingest {
        Ingest { members: Vec::new(), part_bytes, dice: Rng::with_seed(seed) }
    }

    pub fn used_bytes(&self) -> u64 {
        self.members.iter().map(|member| member.usage.used).sum()
    }

    fn online(&self) -> impl Iterator<Item = &Standing> {
        self.members.iter().filter(|member| member.online)
    }

    fn urgency(&self, member: &Standing) -> f64 {
        let used = (member.usage.taken + member.usage.used) as f64 / member.size();
        let others = self.online().map(|other| other.load).sum::<f64>() - member.load;
        let usual = (others / (self.online().count().max(2) - 1) as f64).max(LIGHT_LOAD);
        between(used, URGENT_USE).max(between(member.load / usual, URGENT_LOAD) / 2.0)
    }

    /// §3.5.3.
    pub fn tables(&self) -> Tables {
        let part = self.part_bytes as f64;
        let size = self.online().map(Standing::size).sum::<f64>().max(1.0);
        let committed: u64 = self.online().map(|member| member.committed(self.part_bytes)).sum();
        let tolerance = MOST_TOLERANCE * (1.0 - committed as f64 / size).max(0.0);
        // The goal is a little beyond the fullest member: one part for them all, and more if tolerant.
        let fullest = self.online().map(|it| it.fullness(self.part_bytes)).fold(0.0, f64::max);
        let goal = fullest + part / size * (1.0 + tolerance * self.online().count() as f64);
        let has_room =
            |it: &Standing| it.usage.taken + it.usage.used + self.part_bytes <= it.usage.size;
        let any_room = self.online().any(has_room);
        let urgency: Vec<f64> = self.members.iter().map(|member| self.urgency(member)).collect();
        let target = |(member, urgency): (&Standing, &f64)| {
            let room = (goal - member.fullness(self.part_bytes)) * member.size();
            let eligible = member.online && has_room(member) == any_room;
            if eligible { room * (1.0 - urgency * (1.0 - LAST_TARGET)) } else { 0.0 }
        };
        let mut at: Vec<f64> = self.members.iter().zip(&urgency).map(target).collect();
        let sum = at.iter().sum::<f64>().max(f64::MIN_POSITIVE);
        at.iter_mut().for_each(|target| *target /= sum);
        let remote =
            |(at, urgency): (&f64, &f64)| 1.0 - (at * (1.0 + tolerance) * (1.0 - urgency)).min(1.0);
        Tables { tolerance, rp: at.iter().zip(&urgency).map(remote).collect(), urgency, at }
    }

    /// §3.5.2. The choice is pending until the caller says otherwise.
    pub fn choose(&mut self, home: Number) -> Option<Number> {
        let (Tables { at, rp, .. }, home) = (self.tables(), usize::from(home));
        self.members.iter_mut().zip(&at).for_each(|(member, target)| member.owed += target);
        let behind = |a: &usize, b: &usize| self.members[*a].owed.total_cmp(&self.members[*b].owed);
        // The home too may be the furthest behind, or the only one left.
        let furthest = (0..at.len()).filter(|number| at[*number] > 0.0).max_by(behind)?;
        let local = self.dice.f64() >= *rp.get(home)? && self.members[home].owed > 0.0;
        let chosen = if local { home } else { furthest };
        self.members[chosen].owed -= 1.0;
        self.members[chosen].pending += 1;
        Some(chosen as Number)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PART: u64 = 1 << 20;

    fn group(sizes: &[u64]) -> Ingest {
        let member = |parts: &u64| Standing {
            usage: Usage { size: parts * PART, ..Usage::default() },
            online: true,
            ..Standing::default()
        };
        Ingest { members: sizes.iter().map(member).collect(), ..Ingest::new(PART, 1) }
    }

    fn place(ingest: &mut Ingest, parts: usize) -> Vec<u64> {
        (0..parts).for_each(|_| assert!(ingest.choose(0).is_some()));
        ingest.members.iter().map(|member| member.pending).collect()
    }

    #[test]
    fn one_lun_spreads_in_proportion_to_the_members_sizes() {
        let placed = place(&mut group(&[1000, 1000, 2000, 4000]), 160);
        let near = |(got, due): (&u64, u64)| got.abs_diff(due) <= 1;
        assert!(placed.iter().zip([20, 20, 40, 80]).all(near), "{placed:?}");
    }

    #[test]
    fn an_empty_member_takes_nearly_everything_until_it_has_caught_up() {
        let mut ingest = group(&[1000; 3]);
        ingest.members[..2].iter_mut().for_each(|member| member.usage.parts = 500);
        assert!(place(&mut ingest, 300)[2] > 295);
    }

    #[test]
    fn a_member_that_is_away_or_really_full_gets_nothing() {
        let mut ingest = group(&[100; 3]);
        ingest.members[0].online = false;
        ingest.members[1].usage.used = 100 * PART;
        assert_eq!(place(&mut ingest, 300), [0, 0, 300]);
        ingest.members.iter_mut().for_each(|member| member.online = false);
        assert_eq!(ingest.choose(0), None);
    }

    #[test]
    fn urgency_lowers_a_members_target_and_fullness_lowers_tolerance() {
        let mut ingest = group(&[1000; 4]);
        let calm = ingest.tables();
        assert_eq!((calm.tolerance, &calm.at[..]), (MOST_TOLERANCE, &[0.25; 4][..]));
        ingest.members[0].load = 50_000.0;
        let hot = ingest.tables();
        assert!(hot.urgency[0] == 0.5 && hot.at[0] < 0.15 && hot.rp[0] > calm.rp[0], "{hot:?}");
        ingest.members.iter_mut().for_each(|member| member.usage.used = 990 * PART);
        let full = ingest.tables();
        assert!(full.urgency == [1.0; 4] && full.tolerance < 0.002, "{full:?}");
    }
}
