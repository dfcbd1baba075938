//! Seeds of random work on groups, moves and replicas, among crashes and lost pools.
//!
//! `STROOP_ESTATE_SEEDS=A..B` runs other seeds than the sample's. One seed alone prints its log.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;
use futures_util::future::{join, join_all};
use stroop_sim::world::{Crash, Machine, Timing};
use target::api::NewVolume;
use tracing::field::Field;
use tracing_subscriber::filter::{LevelFilter, Targets};
use tracing_subscriber::layer::{Context, Layer, SubscriberExt};

use crate::admin::{Admin, settle};
use crate::host::{self, HANDS};
use crate::model::{CLOCK, Entry, Life, Model, Place};
use crate::site::{BLOCK, Site, name, until};

const SAMPLE: std::ops::Range<u64> = 0..24;

/// The server's messages after which a crash or a loss is often set off.
const CUES: [&str; 6] = [
    "a part is being placed",
    "a part is moving",
    "a group's change is being prepared",
    "a group's change is being committed",
    "a move cuts over",
    "a stream is being finished",
];
const HEARD: [&str; 4] =
    ["a part has moved", "moved", "mended orphaned links", "the move has failed"];

/// What the sample must meet, beside all the cues and messages.
const WANTED: [&str; 20] = [
    "LUNs deleted",
    "audits",
    "audits that found orphans",
    "changes cut off, and made",
    "changes cut off, and not made",
    "clones",
    "commands refused while a pool was out",
    "commands served while a pool was out",
    "crashes during a cut-over",
    "expansions",
    "full streams",
    "incremental streams",
    "pools lost",
    "resizes",
    "restores",
    "snapshots found to be of one instant",
    "starts without a pool",
    "streams aborted",
    "streams resumed",
    "writes across the edge of a part",
];

thread_local! {
    static COUNTS: RefCell<BTreeMap<&'static str, u64>> = RefCell::default();
}

pub fn count(event: &'static str) {
    COUNTS.with_borrow_mut(|counts| *counts.entry(event).or_default() += 1);
}

fn counted(event: &str) -> u64 {
    COUNTS.with_borrow(|counts| counts.get(event).copied().unwrap_or(0))
}

struct Witness;

impl<S: tracing::Subscriber> Layer<S> for Witness {
    fn on_event(&self, event: &tracing::Event<'_>, _: Context<'_, S>) {
        event.record(&mut |field: &Field, value: &dyn std::fmt::Debug| {
            if field.name() == "message" {
                let (text, known) = (format!("{value:?}"), CUES.iter().chain(&HEARD));
                let mut known = known.chain(&["a move has cut over"]);
                known.find(|it| text.starts_with(**it)).into_iter().for_each(|it| count(it));
            }
        });
    }
}

/// Goes off some turns after a cue, or after some commands if that never comes.
struct Fuse {
    cue: (&'static str, u64),
    commands: u64,
    turns: u64,
}

impl Fuse {
    fn light(life: &Life, dice: &mut Rng) -> Fuse {
        // Cut-overs are the rarest, and short.
        let (cue, most) = match dice.u8(..4) {
            0 => ("a move cuts over", 400),
            _ => (CUES[dice.usize(..CUES.len())], 1 << dice.u8(3..12)),
        };
        let commands = life.commands.get() + dice.u64(20..400);
        Fuse { cue: (cue, counted(cue) + 1), commands, turns: dice.u64(..most) }
    }

    fn is_spent(&mut self, life: &Life) -> bool {
        let is_lit = counted(self.cue.0) >= self.cue.1 || life.commands.get() >= self.commands;
        is_lit && self.turns.checked_sub(1).map(|left| self.turns = left).is_none()
    }
}

struct Run {
    site: Site,
    model: Rc<RefCell<Model>>,
    part_bytes: u64,
    dice: Rng,
}

/// Closes a lost pool after a while, as the server does, and opens it when its drives are back.
async fn bring_back(life: Rc<Life>, pool: usize, pause: Duration) {
    poller::sleep(pause).await;
    life.server.close(pool).await;
    life.handles.borrow_mut().clear();
    poller::sleep(pause).await;
    // The drives' locks keep a real pool shut for as long as a move has handles to it.
    until(|| !life.server.is_moving()).await;
    life.server.site.set_gone(pool, false);
    life.server.open(pool).await;
    life.handles.borrow_mut().clear();
    life.lost.borrow_mut().remove(&pool);
}

async fn linked_bytes(lun: &flexgroup::Lun) -> u64 {
    let (mut bytes, mut next) = (0, 0);
    while next < block::Lun::info(lun).size {
        let found = lun.changes(None, next).await.unwrap();
        bytes += found.runs.iter().map(|run| run.bytes.end - run.bytes.start).sum::<u64>();
        next = found.next;
    }
    bytes
}

impl Run {
    fn new(seed: u64) -> Run {
        let mut dice = Rng::with_seed(!seed);
        let timing = Timing {
            latency: Duration::from_micros([20, 100, 500][dice.usize(..3)]),
            stragglers: [0.0, 0.002][dice.usize(..2)],
            stalls: [0.0, 0.01][dice.usize(..2)],
            ..Timing::default()
        };
        let mut site = Site::new(seed, timing, dice.usize(1..=3), &vec![8192; dice.usize(3..=4)]);
        site.config.cache_bytes = [256 << 10, 4 << 20][dice.usize(..2)];
        Run { site, model: Rc::default(), part_bytes: BLOCK << dice.u8(..4), dice }
    }

    fn boot(&self) -> (Machine, Rc<Life>) {
        let (machine, server) = self.site.boot();
        let (stopped, losses, commands, handles, busy) = Default::default();
        let lost = RefCell::new((0..self.site.pools.len()).collect());
        let (model, part_bytes) = (self.model.clone(), self.part_bytes);
        (
            machine,
            Rc::new(Life {
                server,
                model,
                part_bytes,
                stopped,
                lost,
                losses,
                commands,
                handles,
                busy,
            }),
        )
    }

    fn quiet_life(&self, work: impl AsyncFnOnce(&Life) + 'static) {
        let (mut machine, life) = self.boot();
        machine.block_on(async move {
            for pool in life.lost.take() {
                life.server.open(pool).await;
            }
            work(&life).await;
        });
        machine.crash(Crash::PowerCut);
    }

    fn furnish(&mut self) {
        let dice = self.dice.fork();
        self.quiet_life(async move |life| {
            let (server, blocks) = (&life.server, life.part_bytes / BLOCK);
            server.group("group", 0..2, blocks).await;
            server.group("group-copy", 1..3, 2 * blocks).await;
            for volume in ["p2/plain", "p0/plain-copy"] {
                server
                    .service
                    .create_volume(NewVolume { name: name(volume), quota_bytes: None })
                    .await
                    .unwrap();
            }
            let (mut admin, cells) = (Admin { life, dice }, (HANDS * blocks) as usize);
            let clock =
                Entry { image: None, start: 0, cells, most_cells: cells, block_size: 4096, era: 0 };
            admin
                .add(Place { volume: "group", snapshot: None, name: CLOCK.into() }, clock)
                .await
                .unwrap();
            admin.create("group").await.unwrap();
            admin.create("plain").await.unwrap();
        });
    }

    /// Opens the pools one by one, as the server does, and works until the power fails.
    fn live(&mut self) {
        let ((mut machine, life), dice) = (self.boot(), &mut self.dice);
        let mut order = Vec::from_iter(0..self.site.pools.len());
        dice.shuffle(&mut order);
        let absent = order.split_off(order.len() - [0, 0, 1, 1, 2][dice.usize(..5)]);
        let (opener, mut turns) =
            (life.clone(), if dice.u8(..8) == 0 { dice.u64(..3000) } else { u64::MAX });
        let opening = async move {
            for pool in order {
                opener.server.open(pool).await;
                opener.lost.borrow_mut().remove(&pool);
            }
        };
        let cutting_over = || counted("a move cuts over") - counted("a move has cut over");
        let before = cutting_over();
        if machine
            .race(opening, || turns.checked_sub(1).map(|left| turns = left).is_none())
            .is_some()
        {
            for pool in absent {
                count("starts without a pool");
                machine.spawn(
                    0,
                    bring_back(life.clone(), pool, Duration::from_millis(dice.u64(..40))),
                );
            }
            self.serve(&mut machine, &life);
        }
        if cutting_over() > before {
            count("crashes during a cut-over");
        }
        count("crashes");
        tracing::info!("crash");
        machine.crash(if self.dice.u8(..8) == 0 { Crash::Kill } else { Crash::PowerCut });
        let model = &mut *self.model.borrow_mut();
        model.seal();
        model.oracle.crash();
    }

    fn serve(&mut self, machine: &mut Machine, life: &Rc<Life>) {
        let dice = &mut self.dice;
        if dice.bool() {
            let life = life.clone();
            machine.block_on(async move { host::verify(&life).await });
        }
        for _ in 0..dice.usize(1..=4) {
            let (life, forked) = (life.clone(), dice.fork());
            machine.spawn(
                dice.usize(..self.site.cores),
                async move { host::work(&life, forked).await },
            );
        }
        let (shared, forked) = (life.clone(), dice.fork());
        machine.spawn(0, async move {
            join(Admin { life: &shared, dice: forked }.run(), host::tick(&shared)).await;
        });
        loop {
            let mut fuse = Fuse::light(life, dice);
            machine.run_until(|| fuse.is_spent(life));
            let failed = life.server.service.moves().pop().and_then(|it| it.error);
            let is_excused = life.losses.get() > 0 || failed.is_none();
            assert!(is_excused, "a move has failed: {failed:?}");
            let pool = dice.usize(..self.site.pools.len());
            if dice.u8(..5) < 2 {
                return;
            } else if life.lost.borrow_mut().insert(pool) {
                count("pools lost");
                tracing::info!(pool, "lost");
                life.losses.set(life.losses.get() + 1);
                self.site.set_gone(pool, true);
                machine.spawn(
                    0,
                    bring_back(life.clone(), pool, Duration::from_millis(dice.u64(..30))),
                );
            }
        }
    }

    /// Counts what is left for the next start to settle: orphans, and members that are cutting over.
    fn audit(&self) -> u64 {
        let audits = self.site.audit();
        let is_sound = |it: &flexgroup::Audit| it.problems.is_empty();
        assert!(audits.len() == 2 && audits.iter().all(is_sound), "the check finds {audits:#?}");
        count("audits");
        audits.iter().map(|audit| audit.orphans + audit.absent_members.len() as u64).sum()
    }

    /// Everything reads back, no orphan outlives a start, and deleting leaves nothing behind.
    fn reckon(&self) {
        self.quiet_life(async |life| {
            settle(life).await;
            host::verify(life).await;
            poller::sleep(Duration::from_secs(10)).await;
            life.server.sync().await;
            for lun in life.server.service.luns() {
                let linked = linked_bytes(&life.server.lun(&lun.name.to_string())).await;
                assert_eq!(lun.used_bytes, linked, "{} has blocks that no link leads to", lun.name);
            }
        });
        assert_eq!(self.audit(), 0, "something is left unsettled");
        self.quiet_life(async |life| {
            let service = &life.server.service;
            for group in ["group", "group-copy"] {
                service.delete_group(group).await.unwrap();
            }
            for snapshot in service.snapshots(Default::default()).await.unwrap() {
                service.delete_snapshot(&snapshot.name).await.unwrap();
            }
            for lun in service.luns() {
                service.delete_lun(&lun.name).await.unwrap();
            }
            for volume in service.volumes().await {
                if volume.receiving.is_some() {
                    service.abort_receiving(&volume.name, Default::default()).await.unwrap();
                }
                service.delete_volume(&volume.name).await.unwrap();
            }
            let pools = Vec::from_iter(life.server.pools.borrow().iter().flatten().cloned());
            join_all(pools.iter().map(wafl::Pool::sync)).await;
            let left = Vec::from_iter(pools.iter().flat_map(wafl::Pool::volume_names));
            assert!(left.is_empty(), "{left:?} are left");
        });
    }
}

fn run(seed: u64) {
    let mut run = Run::new(seed);
    run.furnish();
    for _ in 0..6 {
        run.live();
        if run.dice.u8(..3) == 0 && run.audit() > 0 {
            count("audits that found orphans");
        }
    }
    run.reckon();
    count("seeds");
}

fn seeds() -> std::ops::Range<u64> {
    let range = std::env::var("STROOP_ESTATE_SEEDS");
    let parse = |text: &str| {
        text.split_once("..").and_then(|(a, b)| Some(a.parse().ok()?..b.parse().ok()?))
    };
    range.map_or(SAMPLE, |text| parse(&text).expect("STROOP_ESTATE_SEEDS is A..B"))
}

/// Every test calls it before its server logs, since `tracing` remembers a message as unwanted.
pub fn listen() {
    static ONCE: std::sync::Once = std::sync::Once::new();
    ONCE.call_once(|| {
        let ours = ["stroop_flexgroup", "stroop_replica", "stroop_target", "estate"];
        let filter = |level| Targets::new().with_targets(ours.map(|target| (target, level)));
        let shown = if seeds().count() == 1 { LevelFilter::TRACE } else { LevelFilter::OFF };
        let printer = tracing_subscriber::fmt::layer().without_time().with_test_writer();
        let subscriber = tracing_subscriber::registry()
            .with(Witness.with_filter(filter(LevelFilter::DEBUG)))
            .with(printer.with_filter(filter(shown)));
        tracing::subscriber::set_global_default(subscriber).unwrap();
    });
}

#[test]
fn seeds_of_crashes_and_lost_pools_lose_nothing_and_leave_no_orphans() {
    let fails = |seed: &u64| std::panic::catch_unwind(|| run(*seed)).is_err();
    let failed = Vec::from_iter(
        seeds().filter(fails).inspect(|seed| println!("seed {seed} fails")).take(10),
    );
    COUNTS.with_borrow(|counts| {
        counts.iter().for_each(|(event, count)| println!("{count:>10} {event}"))
    });
    assert!(failed.is_empty(), "these seeds fail: {failed:?}");
    let missed = WANTED.iter().chain(&CUES).chain(&HEARD).find(|event| counted(event) == 0);
    assert!(seeds() != SAMPLE || missed.is_none(), "the sample never meets {missed:?}");
}
