//! The two ways from a host to a LUN: a call, or a protocol.

use std::ops::Range;

use bench::initiator::{self, Initiator as _};
use block::{Error, Lun as _};
use poller::Payload;
use poller::timers::Trace;
use wafl::Lun;

use super::Adapter;
use crate::oracle::Image;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum Failure {
    #[error(transparent)]
    Lun(#[from] Error),
    #[error(transparent)]
    Fabric(initiator::Error),
}

impl From<initiator::Error> for Failure {
    fn from(error: initiator::Error) -> Failure {
        match error {
            initiator::Error::NoSpace => Error::NoSpace.into(),
            initiator::Error::Miscompare => Error::Miscompare { offset: 0 }.into(),
            other => Failure::Fabric(other),
        }
    }
}

pub type Outcome<T> = Result<T, Failure>;

pub struct Route<'a> {
    pub lun: Lun,
    pub image: Image,
    pub adapter: Option<&'a Adapter>,
}

async fn traced<T>(call: impl AsyncFnOnce(&mut Trace) -> block::Result<T>) -> Outcome<T> {
    let mut trace = Trace::start();
    let result = call(&mut trace).await;
    trace.finish();
    Ok(result?)
}

impl Route<'_> {
    pub async fn read(&self, bytes: &Range<u64>) -> Outcome<Payload> {
        let (at, len) = (bytes.start, (bytes.end - bytes.start) as usize);
        match self.adapter {
            Some(adapter) => Ok(adapter.run(self.image, async |c| c.read(at, len).await).await?),
            None => traced(async |trace| self.lun.read(at, len, trace).await).await,
        }
    }

    pub async fn write(&self, at: u64, data: Payload) -> Outcome<()> {
        match self.adapter {
            Some(adapter) => Ok(adapter.run(self.image, async |c| c.write(at, data).await).await?),
            None => traced(async |trace| self.lun.write(at, data, trace).await).await,
        }
    }

    pub async fn unmap(&self, bytes: &Range<u64>) -> Outcome<()> {
        let (at, len) = (bytes.start, bytes.end - bytes.start);
        match self.adapter {
            Some(adapter) => Ok(adapter.run(self.image, async |c| c.unmap(at, len).await).await?),
            None => traced(async |trace| self.lun.unmap(at, len, trace).await).await,
        }
    }

    pub async fn compare_and_write(&self, at: u64, old: Payload, new: Payload) -> Outcome<()> {
        match self.adapter {
            Some(adapter) => Ok(adapter
                .run(self.image, async |c| c.compare_and_write(at, old, new).await)
                .await?),
            None => {
                traced(async |trace| self.lun.compare_and_write(at, old, new, trace).await).await
            }
        }
    }
}
