//! A pool's root and trees as they are on its drives. It writes nothing, and replays no log.

use std::sync::Arc;

use raid::{Array, Found};
use serde::Serialize;

use crate::cache::{Cache, Class};
use crate::cp::{FlexVol, Metadata};
use crate::error::{Damaged, Error};
use crate::format::{BlockPointer, FANOUT_BITS, Tree, pointers};
use crate::home;
use crate::loads::load;
use crate::store::Store;

const CACHE_BYTES: u64 = 16 << 20;
const MOST_NODES: usize = 200_000;

#[derive(Debug, Serialize)]
pub struct Inspection {
    pub epoch: u64,
    pub cp: u64,
    /// The commit with which replay would begin.
    pub log_sequence: u64,
    pub areas: u32,
    pub free_areas: usize,
    pub files: Vec<File>,
}

/// A metafile or a LUN.
#[derive(Debug, Serialize)]
pub struct File {
    /// A LUN is `VOLUME/LUN` or `VOLUME/LUN@SNAPSHOT`. A metafile has a colon before its name.
    pub name: String,
    pub height: u8,
    /// Parents come before their children. Holes are left out.
    pub nodes: Vec<Node>,
}

#[derive(Debug, Serialize)]
pub struct Node {
    pub level: u8,
    /// The first of the file's blocks that it covers.
    pub first: u64,
    pub fill: u64,
    pub birth: u64,
    pub checksum: String,
    /// Only in a LUN.
    pub vvbn: Option<u64>,
    /// Where it is now, unless that is lost.
    pub pvbn: Option<u64>,
    /// The same as a drive and a block of it, if that drive is here.
    pub drive: Option<String>,
    pub block: Option<u64>,
    /// Its children are wanted, and cannot be read.
    pub damaged: bool,
}

/// Lists each tree's root, and `depth` levels below it.
pub async fn inspect(found: Found, depth: u8) -> Result<Inspection, Error> {
    let (array, root) = Array::open_read_only(found).await?;
    let superblock = home::superblock_of(&root)?;
    let store = &Store::new(array, Arc::new(Cache::new(CACHE_BYTES, 1)));
    let metadata = Metadata::load(store, &superblock).await.map_err(Error::offline)?;
    let unreadable = |damaged: Damaged| Error::from(damaged).offline();
    let areas = metadata.read_areas(store).await.map_err(unreadable)?;

    let own = [":bitmap", ":areas", ":volumes", ":luns", ":catalog", ":frees"]
        .iter()
        .zip(metadata.files());
    let mut trees: Vec<_> = own.map(|(name, file)| (name.to_string(), file.tree, None)).collect();
    for (id, volume) in &metadata.volumes {
        let name = &metadata.catalog.volumes[id].name;
        for (kind, file) in ["container", "scores", "reap", "frees"].iter().zip(volume.files()) {
            trees.push((format!("{name}:{kind}"), file.tree, None));
        }
        for (lun, entry) in metadata.catalog.luns.iter().filter(|(_, lun)| lun.volume == *id) {
            let at = entry.snapshot.as_ref().map(|name| format!("@{name}")).unwrap_or_default();
            let tree = metadata.lun(store, *lun).await.map_err(unreadable)?.tree;
            trees.push((format!("{name}/{}{at}", entry.name), tree, Some(volume)));
        }
    }
    let (mut files, mut room) = (Vec::new(), MOST_NODES);
    for (name, tree, volume) in trees {
        let nodes = nodes(store, tree, volume, depth, room).await?;
        room -= nodes.len();
        files.push(File { name, height: tree.height, nodes });
    }
    Ok(Inspection {
        epoch: root.epoch,
        cp: root.cp,
        log_sequence: superblock.log.sequence.get(),
        areas: areas.len() as u32,
        free_areas: areas.iter().filter(|area| area.live == 0).count(),
        files,
    })
}

/// `volume` is that of a LUN.
async fn nodes(
    store: &Store,
    tree: Tree,
    volume: Option<&FlexVol>,
    depth: u8,
    room: usize,
) -> Result<Vec<Node>, Error> {
    let (mut nodes, mut stack) = (Vec::new(), vec![(tree.root, tree.height, 0)]);
    while let Some((pointer, level, first)) = stack.pop() {
        if pointer.is_hole() {
            continue;
        }
        if nodes.len() == room {
            return Err(Error::Invalid(format!(
                "the trees have more than {MOST_NODES} pointers down to that depth: ask for less"
            )));
        }
        let pointer = place(store, volume, pointer).await;
        let mut node = describe(store, &pointer, volume.is_some(), (level, first));
        if level > 0 && tree.height - level < depth {
            let read = load(store, |loads| match volume {
                Some(volume) => volume.view(store).block(loads, &pointer, Class::Indirect),
                None => loads.metafile_block(store, &pointer),
            });
            match read.await {
                Ok(page) => {
                    let start = |slot| first + ((slot as u64) << (FANOUT_BITS * (level - 1)));
                    let children = pointers(&page).iter().enumerate().rev();
                    stack.extend(children.map(|(slot, child)| (*child, level - 1, start(slot))));
                }
                Err(Damaged) => node.damaged = true,
            }
        }
        nodes.push(node);
    }
    Ok(nodes)
}

/// Puts the container map's address in place of a LUN's shortcut, which may be stale.
async fn place(store: &Store, volume: Option<&FlexVol>, pointer: BlockPointer) -> BlockPointer {
    let Some(volume) = volume.filter(|_| pointer.is_block()) else { return pointer };
    let vvbn = pointer.vvbn();
    let found = load(store, |loads| volume.view(store).translate(loads, vvbn)).await;
    found.map_or(BlockPointer::LOST, |(pvbn, _)| {
        BlockPointer::new(pointer.checksum(), vvbn, pvbn, pointer.birth(), pointer.fill())
    })
}

fn describe(
    store: &Store,
    pointer: &BlockPointer,
    in_lun: bool,
    (level, first): (u8, u64),
) -> Node {
    let (pvbn, topology) = (pointer.is_block().then(|| pointer.pvbn()), store.array.topology());
    let place = pvbn.and_then(|pvbn| topology.locate(pvbn));
    Node {
        level,
        first,
        fill: pointer.fill(),
        birth: pvbn.map_or(0, |_| pointer.birth()),
        checksum: format!("{:016x}", pointer.checksum()),
        vvbn: pvbn.filter(|_| in_lun).map(|_| pointer.vvbn().0),
        pvbn: pvbn.map(|pvbn| pvbn.0),
        drive: place.map(|(drive, _)| drive.name().into()),
        block: place.map(|(_, block)| block),
        damaged: pointer.is_lost(),
    }
}

impl Error {
    /// A pool that is only being read has no writing to stop.
    pub(crate) fn offline(self) -> Error {
        match self {
            Error::Faulted(fault) => Error::Unreadable(fault.to_string()),
            other => other,
        }
    }
}
