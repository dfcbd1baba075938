//! An offline audit of groups' links, which writes nothing.

use std::collections::{BTreeMap, BTreeSet};

use raid::Found;
use serde::Serialize;
use uuid::Uuid;
use wafl::{Peek, is_hidden};

use crate::error::Result;
use crate::links::{self, LINKS_PER_PAGE, Link, R2l};
use crate::record::{Entry, LABEL, Label, Record, Stem};

const MOST_PROBLEMS: usize = 1000;

#[derive(Debug, Default, Serialize)]
pub struct Audit {
    pub group: String,
    /// What no crash can cause. At most the first thousand are listed.
    pub problems: Vec<String>,
    /// Links from a home to a part, in LUNs and snapshots.
    pub links: u64,
    /// Records of live LUNs that a crash left unfinished, and that the next start mends.
    pub orphans: u64,
    /// Those that were not among the pools. Their links are not checked.
    pub absent_members: Vec<String>,
}

/// Audits each group that has a member in one of the pools.
pub async fn audit(pools: Vec<Found>) -> Result<Vec<Audit>> {
    let mut groups = BTreeMap::<Uuid, Vec<(Label, Peek)>>::new();
    for pool in pools {
        for member in wafl::peek(pool, LABEL, Stem::names_links).await? {
            if !is_hidden(&member.volume) {
                let label = Label::decode(member.label.clone())?;
                groups.entry(label.record.uuid).or_default().push((label, member));
            }
        }
    }
    Ok(groups.values().filter_map(|members| audit_group(members)).collect())
}

fn audit_group(found: &[(Label, Peek)]) -> Option<Audit> {
    let records =
        found.iter().filter(|(label, _)| !label.candidate).map(|(label, _)| &label.record);
    let record = records.max_by_key(|record| record.serial).filter(|record| !record.doomed)?;
    let mut audit = Audit { group: record.name.clone(), ..Audit::default() };
    let mut members = Vec::new();
    for (number, uuid) in record.members.iter().enumerate() {
        let mut copies = found.iter().filter(|(label, _)| label.member == *uuid);
        members.push(copies.next().map(|(_, member)| member));
        if members[number].is_none() {
            audit.absent_members.push(record.volume(number));
        } else if copies.next().is_some() {
            audit.report(format!("the member {} is in two pools", record.volume(number)));
        }
    }
    for (snapshot, name, entry, count) in record.entries() {
        audit.lun(record, (snapshot, name, entry), &members[..count]);
    }
    Some(audit)
}

impl Audit {
    fn report(&mut self, problem: String) {
        if self.problems.len() < MOST_PROBLEMS {
            self.problems.push(problem);
        }
    }

    fn lun(
        &mut self,
        record: &Record,
        (snapshot, name, entry): (Option<&str>, &str, &Entry),
        members: &[Option<&Peek>],
    ) {
        let at = snapshot.map(|snapshot| format!("@{snapshot}")).unwrap_or_default();
        let (lun, mut tables) = (format!("{}/{name}{at}", record.name), BTreeMap::new());
        for (number, member) in members.iter().enumerate() {
            let Some(member) = member else { continue };
            let get = |name| member.luns.get(&(snapshot.map(Into::into), name));
            match get(entry.stem.data()).and(get(entry.stem.links())) {
                Some(blocks) => drop(tables.insert(number, blocks)),
                None => self.report(format!("{} lacks its share of {lun}", record.volume(number))),
            }
        }
        let pages: BTreeSet<u64> =
            tables.values().flat_map(|table| table.keys().copied()).collect();
        for &page in pages.range(..links::pages(entry.size, record.part_bytes)) {
            let decode = |table: &wafl::Blocks| match table.get(&page) {
                Some(block) => Link::decode_page(&block[..]),
                None => vec![Link::default(); LINKS_PER_PAGE as usize],
            };
            let links: BTreeMap<_, _> = tables.iter().map(|(at, it)| (*at, decode(it))).collect();
            let home = links.get(&usize::from(entry.home));
            for (slot, part) in (page * LINKS_PER_PAGE..(page + 1) * LINKS_PER_PAGE).enumerate() {
                let claims = links.iter().map(|(number, links)| (*number, links[slot].r2l));
                let held = claims.clone().filter(|(_, r2l)| *r2l == R2l::Held).map(|it| it.0);
                let linked = home.map(|home| home[slot].l2r.map(usize::from));
                let holder = linked.unwrap_or_else(|| held.clone().next());
                self.links += u64::from(linked.flatten().is_some());
                if holder.is_some_and(|number| number >= members.len()) {
                    self.report(format!("part {part} of {lun} is linked to no member"));
                }
                for number in held.filter(|number| Some(*number) != holder) {
                    let member = record.volume(number);
                    self.report(format!(
                        "{member} claims part {part} of {lun}, which is not its own"
                    ));
                }
                let is_orphan = |(number, r2l): &(usize, R2l)| match r2l {
                    R2l::None => Some(*number) == holder,
                    other => *other == R2l::Delegated,
                };
                self.orphans +=
                    claims.filter(is_orphan).filter(|_| snapshot.is_none()).count() as u64;
            }
        }
    }
}
