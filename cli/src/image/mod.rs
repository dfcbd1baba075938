//! `stroop lun load` and `stroop lun dump`: raw images in and out, through the management API.

mod dump;
mod foreign;
mod load;

use std::collections::VecDeque;
use std::thread::JoinHandle;

use anyhow::Result;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use poller::PAGE_SIZE;
use serde::Serialize;
use target::api::{Client, ClientError, LunName, Range};

pub use dump::Dump;
pub use load::Load;

/// Chunks in flight. They keep the log's commits, and the drives, busy.
const DEPTH: usize = 8;

#[derive(Serialize)]
struct Copied {
    name: LunName,
    /// The image's length.
    size_bytes: u64,
    /// Without its blocks of zeros.
    data_bytes: u64,
}

/// Requests in flight, whose answers are taken in order. Dropping it waits for them.
struct Window<T>(VecDeque<JoinHandle<Result<T, ClientError>>>);

impl<T: Send + 'static> Window<T> {
    fn new() -> Window<T> {
        Window(VecDeque::new())
    }

    /// Starts `request`. If that fills the window, it gives the oldest answer.
    fn push(
        &mut self,
        request: impl FnOnce() -> Result<T, ClientError> + Send + 'static,
    ) -> Result<Option<T>> {
        self.0.push_back(std::thread::Builder::new().spawn(request)?);
        if self.0.len() < DEPTH { Ok(None) } else { self.pop() }
    }

    fn pop(&mut self) -> Result<Option<T>> {
        let answer = self.0.pop_front().map(|it| it.join().expect("a request does not panic"));
        Ok(answer.transpose()?)
    }
}

impl<T> Drop for Window<T> {
    fn drop(&mut self) {
        self.0.drain(..).for_each(|request| drop(request.join()));
    }
}

/// The runs of 4 KiB blocks in `bytes` that are not all zeros.
fn data_runs(bytes: &[u8]) -> Vec<std::ops::Range<usize>> {
    static ZEROS: [u8; PAGE_SIZE] = [0; PAGE_SIZE];
    let mut runs: Vec<std::ops::Range<usize>> = Vec::new();
    for (at, block) in (0..).step_by(PAGE_SIZE).zip(bytes.chunks(PAGE_SIZE)) {
        match runs.last_mut() {
            _ if *block == ZEROS[..block.len()] => {}
            Some(run) if run.end == at => run.end += block.len(),
            _ => runs.push(at..at + block.len()),
        }
    }
    runs
}

/// Gives `visit` each range of a LUN that may hold data, until it answers `false`.
fn walk(
    client: &Client,
    (name, size): (&LunName, u64),
    mut visit: impl FnMut(Range) -> Result<bool>,
) -> Result<()> {
    let mut offset = 0;
    while offset < size {
        let extents = client.extents(name, offset)?;
        anyhow::ensure!(extents.end > offset, "{name} has shrunk: try again");
        for range in extents.ranges.into_iter().filter(|range| range.offset < size) {
            if !visit(Range { bytes: range.bytes.min(size - range.offset), ..range })? {
                return Ok(());
            }
        }
        offset = extents.end;
    }
    Ok(())
}

/// It shows only on a terminal.
fn progress(doing: &'static str, bytes: Option<u64>) -> Result<ProgressBar> {
    let (bar, template) = match bytes {
        Some(bytes) => (ProgressBar::new(bytes), "{msg} {wide_bar} {bytes}/{total_bytes} {eta:>4}"),
        None => (ProgressBar::no_length(), "{msg} {bytes} at {bytes_per_sec}"),
    };
    let bar = bar.with_style(ProgressStyle::with_template(template)?).with_message(doing);
    Ok(bar.with_finish(ProgressFinish::AndClear))
}
