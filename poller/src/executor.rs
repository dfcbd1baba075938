//! A core: one thread's tasks, timers and operations.
//!
//! Tasks run in the order in which they became ready. A task woken by the first of many replies
//! therefore runs after the rest of them, which is what batches sends.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::rc::Rc;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use crate::Driver;
use crate::mailbox::{CoreHandle, Letter, Mailbox};
use crate::operations::Operations;
use crate::task::{Spare, Task};
use crate::time::Alarms;
use crate::timers::Recorder;

/// Polls of tasks, and letters read, between two looks at the driver.
const TURN_LIMIT: usize = 1024;

thread_local!(static CURRENT: RefCell<Option<Rc<State>>> = const { RefCell::new(None) });
thread_local!(static INDEX: Cell<usize> = const { Cell::new(0) });

pub(crate) struct State {
    pub driver: RefCell<Box<dyn Driver>>,
    pub operations: RefCell<Operations>,
    pub alarms: RefCell<Alarms>,
    pub recorder: RefCell<Recorder>,
    /// Tasks that wait for the next look at the driver.
    pub yielded: RefCell<Vec<Waker>>,
    /// Tasks that wait for a turn with nothing else to run, and when they stop waiting.
    pub resting: RefCell<(Vec<Waker>, Duration)>,
    tasks: RefCell<Tasks>,
    mailbox: Arc<Mailbox>,
    busy: Cell<Duration>,
    started: Duration,
}

#[derive(Default)]
struct Tasks {
    slots: Vec<Slot>,
    vacant: Vec<usize>,
    ready: VecDeque<usize>,
    spare: Spare,
}

/// A slot keeps its waker from task to task, so a late wake-up is at worst a spurious poll.
struct Slot {
    task: Option<Task>,
    waker: Option<Waker>,
    queued: bool,
}

impl Tasks {
    fn wake(&mut self, index: usize) {
        if !std::mem::replace(&mut self.slots[index].queued, true) {
            self.ready.push_back(index);
        }
    }
}

struct TaskWaker {
    mailbox: Arc<Mailbox>,
    index: usize,
}

impl Wake for TaskWaker {
    fn wake(self: Arc<Self>) {
        self.wake_by_ref();
    }

    fn wake_by_ref(self: &Arc<Self>) {
        if is_current(&self.mailbox) {
            with(|core| core.tasks.borrow_mut().wake(self.index));
        } else {
            self.mailbox.post(Letter::Wake(self.index));
        }
    }
}

pub(crate) fn with<T>(action: impl FnOnce(&State) -> T) -> T {
    CURRENT.with_borrow(|core| action(core.as_ref().expect("this must run on a core")))
}

pub(crate) fn is_current(mailbox: &Arc<Mailbox>) -> bool {
    let same = |core: &Rc<State>| Arc::ptr_eq(&core.mailbox, mailbox);
    CURRENT.try_with(|core| core.borrow().as_ref().is_some_and(same)).unwrap_or(false)
}

/// Starts a task on this core. It runs until it ends or the core stops.
// Inlined, so that a future is built in place. Most of a new one is empty, and dear to copy.
#[inline(always)]
pub fn spawn<F: Future<Output = ()> + 'static>(future: F) {
    let room = with(|core| core.tasks.borrow_mut().spare.take(size_of::<F>()));
    launch(Task::new(room, future));
}

fn launch(task: Task) {
    with(|core| {
        let mut tasks = core.tasks.borrow_mut();
        let index = tasks.vacant.pop().unwrap_or_else(|| {
            let index = tasks.slots.len();
            let waker = Arc::new(TaskWaker { mailbox: core.mailbox.clone(), index }).into();
            tasks.slots.push(Slot { task: None, waker: Some(waker), queued: false });
            index
        });
        tasks.slots[index].task = Some(task);
        tasks.wake(index);
    });
}

/// Whether any task but the caller waits to run in this turn.
pub fn others_are_ready() -> bool {
    with(|core| !core.tasks.borrow().ready.is_empty())
}

/// Lets the tasks that are ready run first. Unlike [`crate::yield_now`], it stays within the turn.
pub async fn step_aside() {
    let mut waited = false;
    std::future::poll_fn(|context| {
        if std::mem::replace(&mut waited, true) {
            return Poll::Ready(());
        }
        context.waker().wake_by_ref();
        Poll::Pending
    })
    .await;
}

pub fn current() -> CoreHandle {
    with(|core| CoreHandle(core.mailbox.clone()))
}

/// This core's position among the server's cores. It is zero on any other thread.
#[inline]
pub fn core_index() -> usize {
    INDEX.get()
}

/// Unpredictable bits. Each call is a system call, so seed a generator where many are needed.
pub fn random() -> u64 {
    with(|core| core.driver.borrow_mut().random())
}

/// How much of its life a core has spent working, as opposed to polling in vain or asleep.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    pub busy: Duration,
    pub elapsed: Duration,
}

pub fn load() -> Load {
    with(|core| Load { busy: core.busy.get(), elapsed: core.now() - core.started })
}

/// An executor that is stepped from outside: by its own thread, or by the simulator.
pub struct Core(Rc<State>);

/// Makes a core the current one until it is dropped.
struct Entered(Option<Rc<State>>, usize);

impl Drop for Entered {
    fn drop(&mut self) {
        CURRENT.set(self.0.take());
        INDEX.set(self.1);
    }
}

impl Core {
    pub fn new(index: usize, mut driver: Box<dyn Driver>) -> Core {
        Core(Rc::new(State {
            mailbox: Arc::new(Mailbox::new(index, driver.doorbell())),
            started: driver.now(),
            recorder: RefCell::new(Recorder::new(driver.random())),
            driver: RefCell::new(driver),
            operations: RefCell::default(),
            alarms: RefCell::default(),
            yielded: RefCell::default(),
            resting: RefCell::default(),
            tasks: RefCell::default(),
            busy: Cell::default(),
        }))
    }

    pub fn handle(&self) -> CoreHandle {
        CoreHandle(self.0.mailbox.clone())
    }

    /// Runs `action` as this core, so that it may call [`spawn`] and the like.
    pub fn enter<T>(&self, action: impl FnOnce() -> T) -> T {
        let _entered =
            Entered(CURRENT.replace(Some(self.0.clone())), INDEX.replace(self.0.mailbox.index));
        action()
    }

    /// Collects completions, letters and due timers, and runs the tasks that are ready. If none is,
    /// it first sleeps for up to `wait`. Says whether any task ran.
    pub fn turn(&self, wait: Duration) -> bool {
        self.enter(|| self.0.turn(wait))
    }

    /// Whether a turn would run a task even if no operation completed and no time passed.
    pub fn is_ready(&self) -> bool {
        self.0.is_ready()
    }

    /// When the core next needs a turn though nothing else happens.
    pub fn next_deadline(&self) -> Option<Duration> {
        self.0.next_deadline()
    }
}

impl State {
    pub fn now(&self) -> Duration {
        self.driver.borrow().now()
    }

    fn is_ready(&self) -> bool {
        !(self.tasks.borrow().ready.is_empty()
            && self.yielded.borrow().is_empty()
            && self.resting.borrow().0.is_empty()
            && self.mailbox.is_empty())
    }

    fn next_deadline(&self) -> Option<Duration> {
        [self.alarms.borrow().next(), self.operations.borrow().next_sweep()]
            .into_iter()
            .flatten()
            .min()
    }

    fn turn(&self, mut wait: Duration) -> bool {
        let mut began = self.now();
        let submitted = self.operations.borrow_mut().begin_turn(began);
        if let Some(deadline) = self.next_deadline() {
            wait = wait.min(deadline.saturating_sub(began));
        }
        if wait.is_zero() || self.is_ready() || !self.mailbox.may_sleep() {
            self.collect(Duration::ZERO);
        } else {
            self.collect(wait);
            began = self.now();
        }
        self.mailbox.awake();
        self.operations.borrow_mut().sweep(began);
        while let Some(waker) = self.pop_alarm(began) {
            waker.wake();
        }
        for letter in std::iter::from_fn(|| self.mailbox.take()).take(TURN_LIMIT) {
            match letter {
                Letter::Wake(index) => self.tasks.borrow_mut().wake(index),
                Letter::Run(action) => action(),
            }
        }
        self.yielded.borrow_mut().drain(..).for_each(Waker::wake);
        self.rouse(began);
        let ran = (0..TURN_LIMIT).take_while(|_| self.run_next()).count() > 0;
        if ran || submitted {
            self.busy.set(self.busy.get() + (self.now() - began));
        }
        ran
    }

    /// Ends the rest once it is due, or after an idle turn. In that turn the thread gives its CPU to
    /// the ring's workers, which would otherwise wait for the end of the kernel's time slice.
    fn rouse(&self, now: Duration) {
        let (wakers, until) = &mut *self.resting.borrow_mut();
        if *until <= now {
            wakers.drain(..).for_each(Waker::wake);
        } else if self.tasks.borrow().ready.is_empty() {
            *until = now;
        }
    }

    fn pop_alarm(&self, now: Duration) -> Option<Waker> {
        self.alarms.borrow_mut().pop_due(now)
    }

    fn collect(&self, wait: Duration) {
        let mut operations = self.operations.borrow_mut();
        self.driver.borrow_mut().poll(wait, &mut |completion| operations.complete(completion));
    }

    fn run_next(&self) -> bool {
        let mut tasks = self.tasks.borrow_mut();
        let Some(index) = tasks.ready.pop_front() else { return false };
        let slot = &mut tasks.slots[index];
        slot.queued = false;
        let Some(mut task) = slot.task.take() else { return true };
        let waker = slot.waker.take().expect("a task does not poll itself");
        drop(tasks);
        if task.poll(&mut Context::from_waker(&waker)).is_ready() {
            let room = task.end();
            tasks = self.tasks.borrow_mut();
            tasks.spare.keep(room);
            tasks.vacant.push(index);
        } else {
            tasks = self.tasks.borrow_mut();
            tasks.slots[index].task = Some(task);
        }
        tasks.slots[index].waker = Some(waker);
        true
    }
}

impl Drop for Core {
    /// Drops every task as this core, since their destructors may use it, and may spawn more.
    fn drop(&mut self) {
        self.enter(|| {
            loop {
                let letters: Vec<Letter> = std::iter::from_fn(|| self.0.mailbox.take()).collect();
                let mut tasks = self.0.tasks.borrow_mut();
                let live: Vec<Task> =
                    tasks.slots.iter_mut().filter_map(|slot| slot.task.take()).collect();
                drop(tasks);
                if live.is_empty() && letters.is_empty() {
                    break;
                }
            }
        });
    }
}
