//! Labels and log records, with their checksums wrong and with them made right again.

use std::ops::Range;

use fastrand::Rng;
use poller::{PAGE_SIZE, Page};
use stroop_sim::shelf::{END_BLOCKS, Shelf};
use stroop_sim::workload::{Shape, Target};
use stroop_sim::world::Crash;
use wafl::Engine;

use crate::{in_bounded_memory, mangle, mutate, place, renumber, seeds, small_pool};

/// See `docs/raid.md`.
const LABEL_HEADER: usize = 40;
const LABEL_BLOCKS: u64 = 30;
/// A commit's fixed fields, the places of its fragments, its extents, and its first records.
const COMMIT_PARTS: [Range<usize>; 5] = [8..48, 40..48, 48..88, 272..296, 296..344];

/// A pool with a spare, cut off with copied, striped, placed and unmapping commits in its log.
fn crashed_pool() -> Shelf {
    let shelf = small_pool(1);
    let mut machine = shelf.boot();
    let opening = shelf.open(machine.cores());
    machine.block_on(async move {
        let session = opening.await.unwrap();
        session.perform(stroop_sim::workload::Job::AddSpare, &mut Rng::with_seed(0)).await;
        session.create_lun(place("lun"), Shape::dense(64, 4096), false).await;
        let lun = Target::new(&session, place("lun")).unwrap();
        for blocks in [0..1, 4..20, 2..9, 32..62, 30..31] {
            assert!(lun.write(blocks.start * 4096..blocks.end * 4096).await);
            lun.unmap(
                blocks.end * 4096 - 8192 * u64::from(blocks.start > 0)..(blocks.end + 1) * 4096,
            )
            .await;
        }
    });
    machine.crash(Crash::PowerCut);
    shelf.model.borrow_mut().crash();
    shelf
}

/// Damage within two drives, whose checksums show it, must cost nothing.
fn verify(shelf: &Shelf, damaged: &[usize]) {
    damaged.iter().for_each(|disk| shelf.world.disk(*disk).suspect = true);
    let mut machine = shelf.boot();
    let opening = shelf.open(machine.cores());
    machine.block_on(async move { opening.await.unwrap().verify(true).await });
}

/// Checks, opens and uses whatever is on the drives, if it can. Says whether a pool opened.
fn try_to_use(shelf: &Shelf) -> bool {
    let (mut machine, drives) = (shelf.boot(), shelf.drives());
    let (config, cores) = (shelf.hardware.config(), machine.cores());
    machine.block_on(async move {
        let mut opened = false;
        for found in raid::scan(drives).await.pools {
            drop(wafl::check(found.clone()).await);
            if let Ok(pool) = Engine::new(config, cores.clone()).open_pool(found, true).await {
                opened = true;
                drop(pool.scrub().await);
                drop(pool.close().await);
            }
        }
        opened
    })
}

/// Runs `damage` on copies of a pool. It is given the drives to change, and whether to make the
/// checksums right.
fn fuzz(usual: u64, damage: impl Fn(&Shelf, &[usize], bool, &mut Rng)) {
    let (original, mut outcomes) = (crashed_pool(), [0; 2]);
    for seed in seeds(usual) {
        println!("seed {seed}");
        let (shelf, dice) = (original.branch(), &mut Rng::with_seed(seed));
        let sealed = dice.u8(..4) > 0;
        let count = if sealed { dice.choice([1, 3, 5, 5, 5]).unwrap() } else { 2 };
        let disks = dice.choose_multiple(0..5, count);
        damage(&shelf, &disks, sealed, dice);
        in_bounded_memory(|| match sealed {
            true => outcomes[usize::from(try_to_use(&shelf))] += 1,
            false => verify(&shelf, &disks),
        });
    }
    println!("refused and opened: {outcomes:?}");
    assert!(outcomes.iter().all(|count| *count > 0));
}

fn mutate_label(label: &Page, sealed: bool, dice: &mut Rng) -> Page {
    let length = u32::from_le_bytes(*label[20..].first_chunk().unwrap()) as usize;
    let (mut header, mut body) =
        (label[..LABEL_HEADER].to_vec(), label[LABEL_HEADER..][..length].to_vec());
    let swap = |body: &[u8], from: &str, to: &str, count| {
        String::from_utf8_lossy(body).replacen(from, to, count).into_bytes()
    };
    match dice.u8(..10) {
        0 | 1 => mangle(&mut body, dice),
        2 => body = swap(&body, "\"online\"", "\"failed\"", dice.usize(1..6)),
        3 => {
            let state = format!("{{\"rebuilding\":{{\"cursor\":{}}}}}", dice.u8(..));
            body = swap(&body, "\"online\"", &state, dice.usize(1..6));
        }
        _ => renumber(&mut body, dice),
    }
    body.truncate(PAGE_SIZE - LABEL_HEADER);
    header[20..24].copy_from_slice(&(body.len() as u32).to_le_bytes());
    if dice.u8(..10) == 0 {
        mutate(&mut header, dice);
    }
    let mut bytes = [header, body].concat();
    if sealed {
        let checksum = raid::checksum(&bytes[16..]);
        bytes[8..16].copy_from_slice(&checksum.to_le_bytes());
    }
    Page::from_prefix(&bytes)
}

#[test]
fn a_malformed_label_is_refused_or_passed_over() {
    fuzz(200, |shelf, disks, sealed, dice| {
        for mut disk in disks.iter().map(|disk| shelf.world.disk(*disk)) {
            // Drives that agree on a lie get it further.
            let label = mutate_label(disk.stable(0), sealed, &mut dice.clone());
            for end in [0, disk.blocks() - END_BLOCKS] {
                disk.store(end, label.clone());
                disk.store(end + LABEL_BLOCKS, label.clone());
            }
        }
    });
}

#[test]
fn a_malformed_log_record_is_refused_or_passed_over() {
    let checksum = |page: &[u8]| raid::checksum(&page[8..]).to_le_bytes();
    fuzz(200, |shelf, disks, sealed, dice| {
        let (salt, log_blocks) = (dice.u64(..), shelf.hardware.log_blocks);
        for mut disk in disks.iter().map(|disk| shelf.world.disk(*disk)) {
            let halves = [END_BLOCKS, END_BLOCKS + log_blocks / 2];
            for block in halves.into_iter().flat_map(|first| first..first + 40) {
                let mut page = disk.stable(block).clone();
                // All copies of a header meet the same fate.
                let dice = &mut Rng::with_seed(salt ^ raid::checksum(&page[..8]));
                if page[..8] == checksum(&page[..]) && dice.u8(..4) == 0 {
                    let bytes = page.make_mut();
                    mutate(&mut bytes[dice.choice(COMMIT_PARTS).unwrap()], dice);
                    if sealed {
                        let sum = checksum(bytes);
                        bytes[..8].copy_from_slice(&sum);
                    }
                    disk.store(block, page);
                }
            }
        }
    });
}
