//! Threads that each drive one core on io_uring.

use std::cell::Cell;
use std::io;
use std::rc::Rc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use core_affinity::CoreId;

use crate::uring::Uring;
use crate::{Core, CoreHandle};

/// How long a core polls after its last work, before it sleeps in the ring.
const SPIN: Duration = Duration::from_micros(100);
const LONGEST_SLEEP: Duration = Duration::from_secs(3600);

#[derive(Debug, thiserror::Error)]
pub enum StartError {
    #[error(
        "io_uring is forbidden here ({0}): set the sysctl kernel.io_uring_disabled to 0, and in a \
         container use a seccomp profile that allows io_uring_setup, io_uring_enter and \
         io_uring_register"
    )]
    Forbidden(io::Error),
    #[error(
        "cannot set up io_uring ({0}): Stroop needs Linux 6.1 or later, and 1 MiB of lockable memory for each core"
    )]
    Ring(io::Error),
    #[error("cannot run on CPU {cpu}: this process may use only {allowed:?}")]
    Cpu { cpu: usize, allowed: Vec<usize> },
    #[error("cannot start a thread: {0}")]
    Thread(io::Error),
}

/// The CPUs that this thread may run on.
pub fn allowed_cpus() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

fn new_core(index: usize) -> Result<Core, StartError> {
    let ring = Uring::new().map_err(|error| match error.raw_os_error() {
        Some(libc::EPERM | libc::EACCES | libc::ENOSYS) => StartError::Forbidden(error),
        _ => StartError::Ring(error),
    })?;
    Ok(Core::new(index, Box::new(ring)))
}

fn drive(core: &Core, mut stop: impl FnMut() -> bool) {
    let mut idle_since: Option<Instant> = None;
    while !stop() {
        let rested = idle_since.is_some_and(|since| since.elapsed() > SPIN);
        if core.turn(if rested { LONGEST_SLEEP } else { Duration::ZERO }) {
            idle_since = None;
        } else {
            idle_since.get_or_insert_with(Instant::now);
            // The ring's kernel workers share this CPU, and may hold the very work that we await.
            std::thread::yield_now();
        }
    }
}

/// Makes the calling thread a core until `future` ends. Tasks that it spawned end with it.
pub fn block_on<T: 'static>(future: impl Future<Output = T> + 'static) -> Result<T, StartError> {
    let core = new_core(0)?;
    let slot = Rc::new(Cell::new(None));
    let filled = slot.clone();
    core.enter(|| crate::spawn(async move { filled.set(Some(future.await)) }));
    let mut result = None;
    drive(&core, || {
        result = slot.take();
        result.is_some()
    });
    Ok(result.expect("the loop ends with a result"))
}

/// One pinned thread for each CPU given. Dropping it stops them, and drops their tasks.
pub struct Runtime {
    cores: Vec<CoreHandle>,
    threads: Vec<JoinHandle<()>>,
    stop: Arc<AtomicBool>,
}

impl Runtime {
    pub fn start(cpus: &[usize]) -> Result<Runtime, StartError> {
        let allowed = allowed_cpus();
        let mut runtime = Runtime { cores: Vec::new(), threads: Vec::new(), stop: Arc::default() };
        for (index, &cpu) in cpus.iter().enumerate() {
            if !allowed.contains(&cpu) {
                return Err(StartError::Cpu { cpu, allowed });
            }
            let (report, started) = mpsc::channel();
            let stop = runtime.stop.clone();
            let body = move || {
                core_affinity::set_for_current(CoreId { id: cpu });
                match new_core(index) {
                    Ok(core) => {
                        drop(report.send(Ok(core.handle())));
                        drive(&core, || stop.load(Ordering::Acquire));
                    }
                    Err(error) => drop(report.send(Err(error))),
                }
            };
            let thread = std::thread::Builder::new().name(format!("core-{cpu}")).spawn(body);
            runtime.threads.push(thread.map_err(StartError::Thread)?);
            runtime.cores.push(started.recv().expect("a new core reports")?);
        }
        Ok(runtime)
    }

    pub fn cores(&self) -> &[CoreHandle] {
        &self.cores
    }
}

impl Drop for Runtime {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Release);
        for core in &self.cores {
            core.spawn(|| async {});
        }
        let panicked = self.threads.drain(..).filter_map(|thread| thread.join().err()).count();
        assert!(panicked == 0 || std::thread::panicking(), "a core panicked");
    }
}
