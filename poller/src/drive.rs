//! A block device or file, addressed in 4 KiB blocks.

use std::fs::{File, OpenOptions, TryLockError};
use std::io::{self, Seek, SeekFrom};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::task::{Context, Poll};

use crate::driver::{Descriptor, Fd, Op};
use crate::operations::Pending;
use crate::{PAGE_SIZE, Page, Pages};

#[derive(Debug, thiserror::Error)]
pub enum DriveError {
    #[error("{0} is in use: it is mounted, or another server or pool has it open")]
    InUse(String),
    #[error("{0} is neither a block device nor a regular file")]
    WrongKind(String),
    #[error("cannot open {0}: {1}")]
    Open(String, io::Error),
}

impl Descriptor for File {
    fn raw(&self) -> i32 {
        self.as_raw_fd()
    }
}

struct Polled(File);

impl Descriptor for Polled {
    fn raw(&self) -> i32 {
        self.0.raw()
    }

    fn is_polled(&self) -> bool {
        true
    }
}

/// Whether the kernel has been told to give a block device, or the disk that it is part of, queues
/// without interrupts.
fn has_poll_queues(device: u64) -> bool {
    let folder = format!("/sys/dev/block/{}:{}", libc::major(device), libc::minor(device));
    let setting = |queue: &str| std::fs::read_to_string(format!("{folder}/{queue}/io_poll"));
    setting("queue").or_else(|_| setting("../queue")).is_ok_and(|text| text.trim() == "1")
}

/// An open drive, which any core may use.
///
/// Each operation starts when it is called, not when it is awaited, so several can be in flight
/// without a task for each. One that takes 20 s fails with `TimedOut`, though it may still land.
#[derive(Clone)]
pub struct Drive(Arc<Inner>);

struct Inner {
    fd: Fd,
    name: String,
    blocks: u64,
    /// Reads, blocks read, writes, blocks written.
    counts: [AtomicU64; 4],
    device: bool,
    discards: AtomicBool,
}

impl Drive {
    /// Opens and locks a drive. This blocks, so it is for the control plane.
    ///
    /// The lock is on the descriptor that the ring writes through, so it outlives a killed server
    /// for as long as any of its writes can still land. Callers retry `InUse` for that moment.
    pub fn open(path: &Path) -> Result<Drive, DriveError> {
        Drive::open_as(path, true)
    }

    /// As [`Drive::open`], but writes fail, and other readers may share the drive.
    pub fn open_read_only(path: &Path) -> Result<Drive, DriveError> {
        Drive::open_as(path, false)
    }

    fn open_as(path: &Path, write: bool) -> Result<Drive, DriveError> {
        let name = path.display().to_string();
        let failed = |error: io::Error| match error.raw_os_error() {
            Some(libc::EBUSY) => DriveError::InUse(name.clone()),
            _ => DriveError::Open(name.clone(), error),
        };
        let kind = path.metadata().map_err(failed)?.file_type();
        if !kind.is_block_device() && !kind.is_file() {
            return Err(DriveError::WrongKind(name));
        }
        // On a block device, O_EXCL refuses one that is mounted or held by md, LVM or the like.
        let exclusive = if kind.is_block_device() && write { libc::O_EXCL } else { 0 };
        let open =
            |flags: i32| OpenOptions::new().read(true).write(write).custom_flags(flags).open(path);
        let mut file = match open(exclusive | libc::O_DIRECT) {
            Err(error) if error.raw_os_error() == Some(libc::EINVAL) => {
                tracing::warn!(
                    drive = name,
                    "the file system refuses O_DIRECT; using the page cache"
                );
                open(exclusive)
            }
            opened => opened,
        }
        .map_err(failed)?;
        match if write { file.try_lock() } else { file.try_lock_shared() } {
            Ok(()) => {}
            Err(TryLockError::WouldBlock) => return Err(DriveError::InUse(name)),
            Err(TryLockError::Error(error)) => return Err(failed(error)),
        }
        let blocks = file.seek(SeekFrom::End(0)).map_err(failed)? / PAGE_SIZE as u64;
        // Whoever allocated all of a file's space means to keep it.
        let (device, metadata) = (kind.is_block_device(), file.metadata().map_err(failed)?);
        let discards = (device || metadata.blocks() * 512 < metadata.len()).into();
        let polled = device && has_poll_queues(metadata.rdev());
        if polled && write {
            tracing::info!(drive = name, "its 4 KiB reads are polled");
        }
        let fd: Fd = if polled { Arc::new(Polled(file)) } else { Arc::new(file) };
        let counts = Default::default();
        Ok(Drive(Arc::new(Inner { fd, name, blocks, counts, device, discards })))
    }

    /// A drive of some other [`crate::Driver`].
    pub fn new(fd: Fd, name: String, blocks: u64) -> Drive {
        let (counts, discards) = (Default::default(), true.into());
        Drive(Arc::new(Inner { fd, name, blocks, counts, device: true, discards }))
    }

    /// The path by which it was opened.
    pub fn name(&self) -> &str {
        &self.0.name
    }

    pub fn blocks(&self) -> u64 {
        self.0.blocks
    }

    /// Whether any operation is with the kernel, abandoned and timed-out ones included.
    pub fn is_busy(&self) -> bool {
        Arc::strong_count(&self.0.fd) > 1
    }

    /// Operations and bytes read since it was opened.
    pub fn reads(&self) -> (u64, u64) {
        self.counted(0)
    }

    /// Operations and bytes written since it was opened.
    pub fn writes(&self) -> (u64, u64) {
        self.counted(2)
    }

    pub fn read(&self, block: u64, count: usize) -> DriveRead {
        let pages = (0..count).map(|_| Page::recycled()).collect();
        DriveRead(Pending::submit(Op::Read { fd: self.admit(0, block, count), block, pages }))
    }

    /// Writes to the drive's volatile cache.
    pub fn write(&self, block: u64, pages: Pages) -> DriveWrite {
        self.write_as(block, pages, false)
    }

    /// Writes to stable storage. It says nothing of earlier writes.
    pub fn write_durably(&self, block: u64, pages: Pages) -> DriveWrite {
        self.write_as(block, pages, true)
    }

    /// Makes durable every write that has completed.
    pub fn flush(&self) -> DriveWrite {
        DriveWrite(Pending::submit(Op::Flush { fd: self.0.fd.clone() }))
    }

    /// Lets the drive drop some blocks, unless it takes no discards.
    pub fn discard(&self, block: u64, count: u64) -> Option<DriveWrite> {
        assert!(block + count <= self.0.blocks, "a discard outside {}", self.name());
        let (blocks, device) = (block..block + count, self.0.device);
        let discard = || Pending::submit(Op::Discard { fd: self.0.fd.clone(), blocks, device });
        self.0.discards.load(Ordering::Relaxed).then(discard).map(DriveWrite)
    }

    pub fn stop_discards(&self) {
        self.0.discards.store(false, Ordering::Relaxed);
    }

    fn write_as(&self, block: u64, pages: Pages, durable: bool) -> DriveWrite {
        DriveWrite(Pending::submit(Op::Write {
            fd: self.admit(2, block, pages.len()),
            block,
            pages,
            durable,
        }))
    }

    fn admit(&self, counter: usize, block: u64, count: usize) -> Fd {
        assert!(count > 0 && block + count as u64 <= self.0.blocks, "I/O outside {}", self.name());
        self.0.counts[counter].fetch_add(1, Ordering::Relaxed);
        self.0.counts[counter + 1].fetch_add(count as u64, Ordering::Relaxed);
        self.0.fd.clone()
    }

    fn counted(&self, counter: usize) -> (u64, u64) {
        let load = |index: usize| self.0.counts[index].load(Ordering::Relaxed);
        (load(counter), load(counter + 1) * PAGE_SIZE as u64)
    }
}

#[must_use]
pub struct DriveRead(Pending);

impl Future for DriveRead {
    type Output = io::Result<Pages>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map_ok(|(op, _)| match op {
            Op::Read { pages, .. } => pages,
            _ => unreachable!("a read completes as a read"),
        })
    }
}

#[must_use]
pub struct DriveWrite(Pending);

impl Future for DriveWrite {
    type Output = io::Result<()>;

    fn poll(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Self::Output> {
        Pin::new(&mut self.0).poll(context).map_ok(drop)
    }
}
