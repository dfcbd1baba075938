//! Making, resizing, limiting and deleting LUNs.

use poller::PAGE_SIZE;
use wafl::Change;

use super::Service;
use crate::api::{Code, Error, Limits, Lun, LunName, NewLun, Resize, exact_size, show_size};

/// Under less, a full queue would wait for longer than hosts do before they reset the connection.
const LEAST_IOPS: u64 = 10;
const LEAST_BANDWIDTH: u64 = 1 << 20;

fn check_size(size: u64) -> Result<(), Error> {
    if size > 0 && size.is_multiple_of(PAGE_SIZE as u64) {
        return Ok(());
    }
    Err(Code::Invalid
        .error(format!("a LUN's size is a positive multiple of 4096 bytes, not {size}")))
}

impl Service {
    pub async fn create_lun(&self, new: NewLun) -> Result<Lun, Error> {
        let NewLun { name, size_bytes: size, block_size, reserved } = new;
        if ![512, 4096].contains(&block_size) {
            return Err(
                Code::Invalid.error(format!("the block size is 4096 or 512, not {block_size}"))
            );
        }
        check_size(size)?;
        let (shown, reserve) = (exact_size(size), if reserved { " --reserve" } else { "" });
        let command =
            format!("lun create {name} --size {shown} --block-size {block_size}{reserve}");
        let (volume, leaf) = (name.volume.clone(), name.lun.clone());
        let create = Change::CreateLun { volume, name: leaf, size, block_size, reserved };
        self.add_lun(&name, create, command).await
    }

    /// Serves the LUN that `change` makes.
    pub(super) async fn add_lun(
        &self,
        name: &LunName,
        change: Change,
        command: String,
    ) -> Result<Lun, Error> {
        name.check_new()?;
        let _changing = self.0.changing.lock().await;
        self.locate(&name.volume_name())?;
        if self.stored(name).is_ok() {
            return Err(Code::Exists
                .error(format!("{name} exists: choose another name, or delete it first")));
        }
        self.change_lun(name, change, command).await.and_then(|()| self.lun(name))
    }

    /// Cuts its hosts off first. Gives the LUN as it last was.
    pub async fn delete_lun(&self, name: &LunName) -> Result<Lun, Error> {
        name.check_live()?;
        let _changing = self.0.changing.lock().await;
        let last = self.lun(name)?;
        self.withdraw(name).await;
        let delete = Change::DeleteLun { volume: name.volume.clone(), name: name.lun.clone() };
        self.change_lun(name, delete, format!("lun delete {name}")).await.map(|()| last)
    }

    /// Connected hosts stay, and are told of the new size.
    pub async fn resize_lun(&self, name: &LunName, resize: Resize) -> Result<Lun, Error> {
        let Resize { size_bytes: size, shrink } = resize;
        name.check_live().and(check_size(size))?;
        let _changing = self.0.changing.lock().await;
        let before = self.lun(name)?.size_bytes;
        if size < before && !shrink {
            return Err(Code::Invalid.error(format!(
                "{name} has {}, and a smaller size destroys its end: allow that with `shrink`",
                show_size(before)
            )));
        }
        let resize =
            Change::ResizeLun { volume: name.volume.clone(), name: name.lun.clone(), size };
        let command = format!("lun resize {name} --size {}", exact_size(size));
        self.change_lun(name, resize, command).await.and_then(|()| self.lun(name))
    }

    pub async fn set_limits(&self, name: &LunName, limits: Limits) -> Result<Lun, Error> {
        name.check_live()?;
        let [iops, bandwidth] = [limits.iops, limits.bytes_per_second].map(|it| it.map(u64::from));
        if iops.is_some_and(|iops| iops < LEAST_IOPS)
            || bandwidth.is_some_and(|bandwidth| bandwidth < LEAST_BANDWIDTH)
        {
            return Err(Code::Invalid.error(format!(
                "the lowest limits are {LEAST_IOPS} IOPS and {}/s, since hosts time out below that",
                show_size(LEAST_BANDWIDTH)
            )));
        }
        let _changing = self.0.changing.lock().await;
        self.stored(name)?;
        let command = format!(
            "lun limit {name} --iops {} --bandwidth {}",
            iops.map_or("none".into(), |iops| iops.to_string()),
            bandwidth.map_or("none".into(), exact_size)
        );
        let limits = (limits != Limits::default()).then(|| serde_json::json!(limits));
        let set = Change::SetLimits { volume: name.volume.clone(), name: name.lun.clone(), limits };
        self.change_lun(name, set, command).await.and_then(|()| self.lun(name))
    }

    /// Makes a change durable, and only then lets hosts see it. The caller holds `changing`.
    pub(super) async fn change_lun(
        &self,
        name: &LunName,
        change: Change,
        command: String,
    ) -> Result<(), Error> {
        let outcome = self.commit((&name.volume_name(), name), [change], command).await;
        self.follow(name).await;
        outcome
    }
}
