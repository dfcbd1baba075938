//! The WAFL Reply and RAID Fastpaths (*Read paths* §3): Protocol → WAFL → Storage → Protocol.

use std::rc::Rc;

use poller::timers::{Path, Reason};

use super::component::StorageMessage;
use super::{ReadMessage, legacy};
use crate::cache::Class;
use crate::home::Home;
use crate::pool::Message;

/// Step 2. The iobuffers go straight to Storage, which finds the drives in the topology cache.
pub fn wafl_read(home: &Rc<Home>, mut message: Box<ReadMessage>) {
    let resolved = message.resolve(home);
    match resolved {
        Ok(None) if message.buffers.is_complete() => message.reply(),
        Ok(None) => message.send_to_storage(StorageMessage::Fastpath),
        _ => {
            fall_through(&mut message, if resolved.is_ok() { Reason::Dirty } else { Reason::Cold });
            legacy::proceed(home, message, resolved);
        }
    }
}

/// Step 4. Storage verifies the blocks, makes their pages valid, and replies to Protocol itself.
pub async fn storage_read(mut message: Box<ReadMessage>) {
    let ReadMessage { buffers, pool, trace, .. } = &mut *message;
    match buffers.read_directly(&pool.store, Class::Data, trace).await {
        Ok(()) => message.reply(),
        Err(reason) => {
            fall_through(&mut message, reason);
            message.send_to_wafl(Message::Read);
        }
    }
}

fn fall_through(message: &mut ReadMessage, reason: Reason) {
    message.trace.fell_through(reason);
    message.path = Path::Legacy;
}
