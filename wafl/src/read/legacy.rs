//! The legacy path (*Read paths* §2.4), which is also the fail-safe of the other two:
//! Protocol → WAFL → RAID → Storage → RAID → WAFL read-done → WAFL restart → Protocol.

use std::rc::Rc;

use futures_util::future::join_all;
use poller::timers::Stage;

use super::ReadMessage;
use super::component::{RaidMessage, StorageMessage};
use crate::cache::Class;
use crate::home::Home;
use crate::loads::{Attempt, Stop};
use crate::pool::Message;

/// Steps 2 and 7. The handler always runs from its beginning.
pub fn wafl_read(home: &Rc<Home>, mut message: Box<ReadMessage>) {
    let resolved = message.resolve(home);
    proceed(home, message, resolved);
}

/// `resolved` has the log's commit for the newest dirty block that the read saw.
pub fn proceed(home: &Rc<Home>, mut message: Box<ReadMessage>, resolved: Attempt<Option<u64>>) {
    match resolved {
        Err(Stop::Damaged) => message.fail(home.shared.read_error()),
        Err(Stop::Suspend) => poller::spawn(async move {
            message.wait_for_drive();
            let ReadMessage { loads, pool, .. } = &mut *message;
            loads.fetch(&pool.store).await;
            message.send_to_wafl(Message::Read);
        }),
        Ok(_) if !message.buffers.is_complete() => message.send_to_raid(RaidMessage::Read),
        // No host is shown a write that a power cut could still take back.
        Ok(Some(commit)) if !home.log.is_durable(commit) => {
            let log = home.log.clone();
            message.trace.enter(Stage::Log);
            poller::spawn(async move {
                match log.wait_for(commit).await {
                    Ok(()) => message.reply(),
                    Err(_) => message.fail(block::Error::Offline),
                }
            });
        }
        Ok(_) => message.reply(),
    }
}

/// Step 3a. RAID finds each run's drive. One that has none is left for step 5 to rebuild.
pub fn raid_read(mut message: Box<ReadMessage>) {
    let ReadMessage { buffers, pool, transfers, .. } = &mut *message;
    let topology = pool.store.array.topology();
    transfers.extend(buffers.runs(&pool.store).filter_map(|run| {
        let (drive, block) = topology.locate(buffers.missing[run.start].pvbn)?;
        Some((run, drive.clone(), block))
    }));
    drop(topology);
    message.send_to_storage(StorageMessage::Legacy);
}

/// Step 4.
pub async fn storage_read(mut message: Box<ReadMessage>) {
    let ReadMessage { buffers, pool, transfers, trace, .. } = &mut *message;
    let reads = transfers
        .drain(..)
        .map(|(run, drive, block)| (run.clone(), drive.read(block, run.len())))
        .collect();
    buffers.collect(&pool.store, reads, trace).await;
    message.send_to_raid(RaidMessage::ReadDone);
}

/// Step 5. RAID checks the checksums, and goes to parity for whatever is absent or wrong.
pub fn raid_read_done(mut message: Box<ReadMessage>) {
    if message.buffers.verify() {
        return message.send_to_wafl(Message::ReadDone);
    }
    poller::spawn(async move {
        let ReadMessage { buffers, pool, .. } = &mut *message;
        let failed = buffers.missing.iter_mut().filter(|buffer| buffer.page.is_none());
        let store = &pool.store;
        join_all(failed.map(|buffer| async {
            buffer.page = store.recover(buffer.pvbn, buffer.checksum).await.ok()
        }))
        .await;
        message.send_to_wafl(Message::ReadDone);
    });
}

/// Step 6. WAFL marks the buffers valid, and wakes the read that was suspended on them.
pub fn read_done(mut message: Box<ReadMessage>) {
    message.trace.enter(Stage::Wafl);
    let ReadMessage { buffers, pool, .. } = &mut *message;
    if buffers.missing.iter().any(|buffer| buffer.page.is_none()) {
        let error = pool.read_error();
        return message.fail(error);
    }
    buffers.insert(&pool.store, Class::Data);
    message.send_to_wafl(Message::Read);
}
