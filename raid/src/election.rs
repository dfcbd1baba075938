//! Deciding, from labels and roots alone, which drives are current and which root is the pool's.

use std::sync::Arc;

use poller::Drive;

use crate::label::{Ballot, Label, MemberState, Membership};
use crate::root::Stamp;
use crate::topology::Seat;
use crate::{Dump, Error, Found, Geometry, Root, Topology};

/// A drive that bears one of the pool's labels.
#[derive(Clone, Copy)]
pub(crate) struct Voter<'a> {
    pub drive: &'a Drive,
    pub dump: &'a Dump,
    pub label: &'a Label,
}

impl Voter<'_> {
    fn newest_root(&self) -> Option<Stamp> {
        self.dump.root().map(|(_, copy)| copy.root.stamp())
    }
}

pub(crate) struct Election<'a> {
    /// The label with the highest ballot.
    pub label: &'a Label,
    /// The highest promise on any drive.
    pub promise: u64,
    pub root: Root,
    pub floor: Stamp,
    /// With the missing and the stale already failed.
    pub topology: Topology,
    /// By slot.
    pub voters: Vec<Option<Voter<'a>>>,
}

pub(crate) fn elect<'a>(found: &'a Found, dumps: &'a [Dump]) -> Result<Election<'a>, Error> {
    let pool = || found.name().to_owned();
    let all = voters(found, dumps)?;
    let winner = all.iter().max_by_key(|voter| voter.label.membership.ballot);
    let winner = *winner.ok_or_else(|| Error::RootLost(pool()))?;
    let (label, membership) = (winner.label, &winner.label.membership);
    if label.is_unfinished() {
        return Err(Error::Unfinished(pool()));
    }
    if let Some(rival) = all.iter().find(|it| have_diverged(&it.label.membership, membership)) {
        return Err(Error::Diverged(winner.drive.name().into(), rival.drive.name().into()));
    }
    let geometry = Arc::new(Geometry::new(label.shape.clone()).expect("the label was checked"));
    let find = |uuid| {
        let mut claims = all.iter().filter(|voter| voter.label.drive == uuid);
        match (claims.next(), claims.next()) {
            (Some(a), Some(b)) if a.drive.name() == b.drive.name() => {
                Err(Error::GivenTwice(a.drive.name().into()))
            }
            (Some(a), Some(b)) => {
                Err(Error::Duplicate(a.drive.name().into(), b.drive.name().into()))
            }
            (only, _) => Ok(only.copied()),
        }
    };
    let voters = membership.members.iter().map(|member| find(member.uuid));
    let voters = voters.collect::<Result<Vec<_>, _>>()?;

    // Even a failed drive's word counts here: a floor was durable on all that worked then.
    let floors = voters.iter().flatten().filter_map(|voter| Some(voter.dump.root()?.1.floor));
    let floor = floors.fold(membership.floor, Stamp::max);

    let mut seats = Vec::new();
    for (slot, (member, voter)) in membership.members.iter().zip(&voters).enumerate() {
        let mut member = member.clone();
        if let Some(voter) = voter {
            member.path = voter.drive.name().into();
        }
        let mut seat = Seat::new(member, voter.map(|voter| voter.drive.clone()));
        let objection = match voter {
            None => Some("it is missing"),
            Some(it) if it.drive.blocks() < geometry.drive_blocks(slot) => Some("it has shrunk"),
            Some(it) if is_behind(it.label, membership.ballot) => Some("its label is out of date"),
            Some(it) if it.newest_root() < Some(floor) => Some("its root is out of date"),
            Some(_) => None,
        };
        if seat.member.state == MemberState::Failed {
            seat.vacate();
        } else if let Some(objection) = objection {
            seat.health.fail(&objection);
            seat.vacate();
        }
        seats.push(seat);
    }

    let mut spares = Vec::new();
    for spare in &membership.spares {
        let (mut spare, drive) = (spare.clone(), find(spare.uuid)?.map(|it| it.drive.clone()));
        if let Some(drive) = &drive {
            spare.path = drive.name().into();
        }
        spares.push((spare, drive));
    }
    let topology = Topology { version: 0, geometry, seats, spares };

    let holds_floor = |voter: &Voter| voter.newest_root() >= Some(floor);
    let drives = topology.excess_losses();
    if !drives.is_empty() {
        let none_has_it =
            !voters.iter().flatten().any(holds_floor) && voters.iter().any(Option::is_some);
        return Err(if none_has_it {
            Error::RootLost(pool())
        } else {
            Error::TooManyLost { pool: pool(), drives }
        });
    }
    let current = voters.iter().zip(&topology.seats).filter(|(_, seat)| seat.drive.is_some());
    let roots = current.filter_map(|(voter, _)| Some(&voter.as_ref()?.dump.root()?.1.root));
    let root = roots.max_by_key(|root| root.stamp()).expect("a current drive has a root").clone();
    let promise = all.iter().map(|voter| voter.label.promise).fold(root.epoch, u64::max);
    Ok(Election { label, promise, root, floor, topology, voters })
}

fn voters<'a>(found: &'a Found, dumps: &'a [Dump]) -> Result<Vec<Voter<'a>>, Error> {
    let mut voters = Vec::new();
    for (drive, dump) in found.drives().iter().zip(dumps) {
        if let Some(needs) = dump.unsupported() {
            return Err(Error::Unsupported { pool: found.name().into(), needs: needs.into() });
        }
        let label = dump.label().filter(|label| label.pool == found.uuid());
        voters.extend(label.map(|label| Voter { drive, dump, label }));
    }
    Ok(voters)
}

/// Whether a member missed a step that all working members had finished before `chosen` was
/// written: the promise of its epoch, or the ballot before it in that epoch.
fn is_behind(label: &Label, chosen: Ballot) -> bool {
    let previous = Ballot { sequence: chosen.sequence.saturating_sub(1), ..chosen };
    label.promise < chosen.epoch || (previous.sequence > 0 && label.membership.ballot < previous)
}

/// Whether two halves of a pool each went on without the other, which takes force.
fn have_diverged(a: &Membership, b: &Membership) -> bool {
    let disowns = |one: &Membership, other: &Membership| {
        let mut working = other.members.iter().filter(|theirs| theirs.state != MemberState::Failed);
        // A group that only one half has added is no part of the question.
        let grew = other.members.len() > one.members.len();
        working.all(|theirs| match one.members.iter().find(|mine| mine.uuid == theirs.uuid) {
            Some(mine) => mine.state == MemberState::Failed,
            None => grew,
        })
    };
    (a.forced || b.forced) && disowns(a, b) && disowns(b, a)
}

/// The drives that are absent, in the groups that have no more than half of theirs.
pub(crate) fn minorities(topology: &Topology) -> Vec<String> {
    let absences = topology.geometry.group_slots().map(|slots| {
        let absent = topology.seats[slots.clone()].iter().filter(|seat| !seat.present);
        (slots.len(), absent.map(Seat::describe).collect::<Vec<_>>())
    });
    absences.filter(|(all, absent)| 2 * absent.len() >= *all).flat_map(|(_, it)| it).collect()
}
