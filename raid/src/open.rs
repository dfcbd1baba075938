//! Opening a pool: one round of Paxos among its drives, and then a root in the new epoch.

use futures_util::future::join_all;

use crate::election::{Election, Voter, elect, minorities};
use crate::label::{Ballot, Label};
use crate::membership::{Control, Labelling};
use crate::{Array, Error, Found, Root, Topology, inspect};

impl Array {
    /// Opens a pool under a new epoch, and gives its root as rewritten. Drives that are missing or
    /// stale become failed. If it refuses the drives that it finds, it has written nothing.
    ///
    /// `force` lets a group open with exactly half of its drives.
    pub async fn open(found: Found, force: bool) -> Result<(Array, Root), Error> {
        let dumps = join_all(found.drives().iter().map(inspect)).await;
        let election = elect(&found, &dumps)?;
        let drives = minorities(&election.topology);
        let forced = !drives.is_empty();
        if forced && !force {
            return Err(Error::NoMajority { pool: found.name().into(), drives });
        }
        let array = assemble(&election, false);
        let Election { promise, root, topology, voters, .. } = election;
        let mut control = array.0.control.lock().await;
        control.proposal(&topology).check_size()?;

        // What a killed server left in the drives' caches has been read, so it must not vanish.
        array.flush(&topology.seats).await?;

        // Phase 1: claim the epoch. Each drive keeps the membership that it has accepted.
        let epoch = promise + 1;
        let promises = topology.seats.iter().zip(&voters).filter_map(|(seat, voter)| {
            let Voter { drive, dump, label } = (*voter)?;
            let label = Label { promise: epoch, drive_blocks: drive.blocks(), ..label.clone() };
            Some(Labelling { seat, pages: label.encode(), first_pair: dump.spare_pair() })
        });
        array.write_labels(promises.collect()).await?;

        // Phase 2: have the membership accepted under it.
        control.label.promise = epoch;
        control.label.membership.ballot = Ballot { epoch, sequence: 0 };
        control.label.membership.forced = forced;
        array.record(&mut control, Topology::clone(&topology)).await?;

        // The CP after the chosen one may have begun, so its number is spent.
        let root = Root { epoch, cp: root.cp + 2, ..root };
        array.write_root(&mut control, root.clone()).await?;
        drop(control);
        Ok((array, root))
    }

    /// Opens a pool as it stands, with or without a majority. Nothing is ever written or repaired.
    pub async fn open_read_only(found: Found) -> Result<(Array, Root), Error> {
        let dumps = join_all(found.drives().iter().map(inspect)).await;
        let election = elect(&found, &dumps)?;
        Ok((assemble(&election, true), election.root))
    }
}

fn assemble(election: &Election, read_only: bool) -> Array {
    let Election { label, root, floor, topology, voters, .. } = election;
    let root_slot = |voter: &Option<Voter>| Some(voter.as_ref()?.dump.root()?.0);
    let root_slots = voters.iter().map(|voter| root_slot(voter).unwrap_or(0)).collect();
    let control = Control::new(Label::clone(label), root.clone(), *floor, root_slots);
    Array::new(topology.clone(), control, read_only)
}
