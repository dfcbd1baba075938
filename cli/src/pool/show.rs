//! Pools as text.

use target::api::{
    Damage, Drive, DriveState, Event, Medium, Pool, PoolState, Progress, Role, Spare, show_size,
};

use super::allocation;
use crate::output::{date, percent, printable, table};

pub fn list(pools: &[Pool]) -> String {
    let row = |pool: &Pool| {
        let state = match pool.state {
            PoolState::Online => "online",
            PoolState::Degraded => "degraded",
            PoolState::Faulted => "faulted",
        };
        let (size, taken) = (pool.size_bytes, pool.used_bytes + pool.reserved_bytes);
        let [shown_size, used, reserved, free] =
            [size, pool.used_bytes, pool.reserved_bytes, size.saturating_sub(taken)]
                .map(|bytes| if size == 0 { "-".into() } else { show_size(bytes) });
        [pool.name.clone(), state.into(), shown_size, used, reserved, free, percent(taken, size)]
    };
    let headings = ["POOL", "STATE", ">SIZE", ">USED", ">RESERVED", ">FREE", ">FULL"];
    table(headings, pools.iter().map(row))
}

pub fn history(events: &[Event]) -> String {
    table(["TIME", "COMMAND"], events.iter().map(|event| [date(event.time), event.command.clone()]))
}

pub fn all(pools: &[Pool]) -> String {
    let each = pools.iter().map(status).reduce(|all, next| all + "\n\n" + &next);
    each.unwrap_or("There is no pool: make one with `stroop pool create`.\n".into())
}

pub fn status(pool: &Pool) -> String {
    let (head, space) = (list(std::slice::from_ref(pool)), pool.allocation.as_ref());
    let space = space.map(allocation::show).unwrap_or_default();
    let sections = [head, drives(pool), space, work(pool), advice(pool), damage(pool)];
    sections.into_iter().filter(|text| !text.is_empty()).collect::<Vec<_>>().join("\n")
}

fn drives(pool: &Pool) -> String {
    let member = |drive: &Drive| {
        let state = match drive.state {
            DriveState::Online => "online",
            DriveState::Rebuilding => "rebuilding",
            DriveState::Missing => "missing",
            DriveState::Failed => "failed",
        };
        let group = match (drive.role, drive.group) {
            (Some(Role::Log), _) => "log".into(),
            (_, group) => group.map_or("-".into(), |group| group.to_string()),
        };
        let [read, write, checksum, repairs] =
            [drive.read_errors, drive.write_errors, drive.checksum_errors, drive.repairs]
                .map(|count| count.to_string());
        let medium = drive.medium.map_or("-", Medium::name).into();
        [drive.path.clone(), group, medium, state.into(), read, write, checksum, repairs]
    };
    let spare = |spare: &Spare| {
        let state = if spare.present { "ready" } else { "missing" };
        [&spare.path, "spare", "-", state, "-", "-", "-", "-"].map(String::from)
    };
    table(
        [
            "DRIVE",
            ">GROUP",
            "MEDIUM",
            "STATE",
            ">READ ERRORS",
            ">WRITE ERRORS",
            ">BAD CHECKSUMS",
            ">REPAIRS",
        ],
        pool.drives.iter().map(member).chain(pool.spares.iter().map(spare)),
    )
}

fn work(pool: &Pool) -> String {
    let done = |Progress { done, total }| percent(done.into(), total.into());
    let rebuild = pool.rebuild.map(|progress| format!("Rebuild:     {} done\n", done(progress)));
    let last = pool.last_scrub.as_ref().map(|scrub| {
        let (when, repaired, lost) =
            (date(scrub.finished), scrub.repaired_blocks, scrub.lost_blocks);
        format!("Last scrub:  {when}, {repaired} blocks repaired, {lost} beyond repair\n")
    });
    let next = match (pool.scrub, pool.next_scrub) {
        (Some(progress), _) => Some(format!("Scrub:       {} done\n", done(progress))),
        (None, due) => due.map(|due| format!("Next scrub:  {}\n", date(due))),
    };
    [rebuild, last, next].into_iter().flatten().collect()
}

fn advice(pool: &Pool) -> String {
    let (name, mut lines) = (&pool.name, Vec::new());
    let failed = pool.drives.iter().filter(|drive| drive.state == DriveState::Failed);
    lines.extend(
        failed.filter_map(|it| Some(format!("{} failed: {}.", it.path, it.cause.as_ref()?))),
    );
    let is_out = |drive: &Drive| matches!(drive.state, DriveState::Failed | DriveState::Missing);
    match pool.state {
        PoolState::Online => {}
        PoolState::Degraded => {
            lines.push("The pool works, with less redundancy than it was made with.".into());
            if pool.drives.iter().any(is_out) {
                lines.push(format!("Restore it with `stroop pool replace {name} OLD NEW`."));
            }
        }
        PoolState::Faulted => {
            let fault = pool.fault.as_deref().unwrap_or("too many drives are gone");
            lines.push(format!("The pool has stopped: {fault}."));
            if pool.drives.iter().any(is_out) {
                lines.push(format!(
                    "It opens again by itself when enough drives are back. If they have other \
                     paths now, use `stroop pool import {name} DRIVE...`."
                ));
            }
        }
    }
    if pool.nearly_full {
        lines.push(
            "The pool is nearly full: unmap blocks, delete something, or grow it with `stroop pool \
             add`, before writes are refused."
                .into(),
        );
    }
    lines.iter().map(|line| printable(line) + "\n").collect()
}

fn damage(pool: &Pool) -> String {
    if pool.lost_blocks == 0 {
        return String::new();
    }
    let ranges = pool.last_scrub.as_ref().map_or(&[][..], |scrub| &scrub.damage);
    let lost = format!("{} blocks are beyond repair", pool.lost_blocks);
    if ranges.is_empty() {
        let whose = match pool.scrub {
            Some(_) => "The scrub will say whose they are",
            None => "They are the pool's own, and every LUN can still be read: copy them elsewhere",
        };
        return format!("{lost}. {whose}.\n");
    }
    let row =
        |range: &Damage| [range.lun.clone(), range.offset.to_string(), range.bytes.to_string()];
    format!(
        "{lost}. Reads of these ranges fail until they are written or unmapped; then scrub again.\n\
         Ranges past the first 100 are in the server's log.\n\n{}",
        table(["LUN", ">OFFSET", ">BYTES"], ranges.iter().map(row))
    )
}
