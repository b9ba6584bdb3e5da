//! Machines, their clocks, and the processes that run on them.
//!
//! turmoil runs each process on a runtime of its own, whose clock moves one tick at a time. It can't pause one host among
//! others. So every process is the only host of its `Sim`, all are stepped together, and a paused one is left out.

use std::{
    cell::{Cell, RefCell},
    rc::Rc,
    sync::{
        Arc, Mutex, MutexGuard, OnceLock,
        atomic::{AtomicBool, AtomicU32, Ordering::Relaxed},
    },
    time::Duration,
};

use futures::future::LocalBoxFuture;
use tokio::{sync::watch, time::Instant};

use crate::{disk::Drive, entropy, timeline};

/// The true time at which every run begins, since 1970.
pub(crate) const BEGINNING: Duration = Duration::from_secs(1_800_000_000);
const HOST: &str = "host";

/// How often time has passed. Another thread watches this.
pub(crate) static TICKS: AtomicU32 = AtomicU32::new(0);

thread_local! {
    /// The time from the beginning to the start of this tick.
    static TICK_START: Cell<Duration> = const { Cell::new(Duration::ZERO) };
    static RUNNING: RefCell<Option<Arc<Process>>> = const { RefCell::new(None) };
}

/// Everything runs on one thread. Locks are there only because Floe's futures have to be `Send`.
pub(crate) fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
}

/// Replaces the wall clock and the blocking threads.
pub(crate) fn install() {
    floe_proto::time::simulate(|| {
        let skew = running().map_or(0, |process| lock(&process.machine.conditions).skew_millis);
        Duration::from_millis(((BEGINNING + now()).as_millis() as u64).saturating_add_signed(skew))
    });
    // Most work ends at once, in the order in which it was begun. The rest is overtaken by what comes after it.
    floe_p2p::simulate_compute(|| match running() {
        Some(process) if lock(&process.machine.conditions).is_slow => entropy::seconds(0.001, 0.5),
        _ if rand::random_ratio(1, 16) => entropy::seconds(0.001, 0.03),
        _ => Duration::ZERO,
    });
}

/// The true time since the beginning.
pub(crate) fn now() -> Duration {
    let started = RUNNING.with_borrow(|running| {
        running.as_ref().filter(|process| !process.is_dead())?.started.get().copied()
    });
    started.map_or(TICK_START.get(), |(time, instant)| time + instant.elapsed())
}

pub(crate) fn pass_time(time: Duration) {
    TICK_START.set(TICK_START.get() + time);
    TICKS.fetch_add(1, Relaxed);
}

/// The process whose code is being run, if any.
pub(crate) fn running() -> Option<Arc<Process>> {
    RUNNING.with_borrow(Clone::clone)
}

/// The process that has called a stand-in.
pub(crate) fn current() -> Arc<Process> {
    running().expect("Floe's code runs only in processes")
}

/// What faults do to a machine at present, apart from its disk.
#[derive(Debug, Clone, Copy, Default)]
pub(crate) struct Conditions {
    pub(crate) skew_millis: i64,
    /// What is added to the time that its packets take.
    pub(crate) delay: Duration,
    /// The odds that a packet is lost, and has to be sent again.
    pub(crate) loss: f64,
    /// Whether its disk and its processors take long over each piece of work.
    pub(crate) is_slow: bool,
    /// Whether some of what it sends is damaged.
    pub(crate) garbles: bool,
    /// Whether it reaches none of the chain's servers.
    pub(crate) is_cut_off: bool,
}

/// What outlasts a crash.
#[derive(Debug)]
pub(crate) struct Machine {
    /// Its position among all machines. For a node that is also the node's number.
    pub(crate) index: usize,
    pub(crate) name: String,
    pub(crate) conditions: Mutex<Conditions>,
    pub(crate) drive: Drive,
}

/// One run of a machine's program.
#[derive(Debug)]
pub(crate) struct Process {
    pub(crate) machine: Arc<Machine>,
    /// The true time and the runtime's time at its start.
    started: OnceLock<(Duration, Instant)>,
    is_dead: AtomicBool,
    is_paused: AtomicBool,
    /// It dies when this counts down to 0. While it is 0, it does not count.
    operations_left: AtomicU32,
    /// Whether only writes and syncs count, so that it dies in the middle of a commit.
    dies_on_disk: AtomicBool,
}

impl Process {
    pub(crate) fn is_dead(&self) -> bool {
        self.is_dead.load(Relaxed)
    }

    pub(crate) fn is_responsive(&self) -> bool {
        !self.is_dead() && !self.is_paused.load(Relaxed)
    }

    /// Has the process die in the middle of a tick, just before its `count`th [operation](Self::may_operate) from now.
    pub(crate) fn die_after(&self, count: u32, is_on_disk: bool) {
        self.dies_on_disk.store(is_on_disk, Relaxed);
        self.operations_left.store(count, Relaxed);
    }

    /// Like [`Self::may_operate`], for sending something.
    pub(crate) fn may_send(&self) -> bool {
        if self.dies_on_disk.load(Relaxed) { !self.is_dead() } else { self.may_operate() }
    }

    /// Counts an operation that the outside can see, which is a write or a sync of the disk, or sending anything.
    /// Returns whether the process has lived to do it.
    pub(crate) fn may_operate(&self) -> bool {
        if self.operations_left.try_update(Relaxed, Relaxed, |left| left.checked_sub(1)) == Ok(1) {
            self.is_dead.store(true, Relaxed);
        }
        !self.is_dead()
    }
}

pub(crate) type Program = Rc<dyn Fn() -> LocalBoxFuture<'static, ()>>;

struct Running {
    process: Arc<Process>,
    sim: turmoil::Sim<'static>,
    /// It takes the time by which the runtime's clock has to jump after a pause.
    jumps: watch::Sender<Duration>,
    missed: Duration,
}

/// A machine with its program.
pub(crate) struct Host {
    pub(crate) machine: Arc<Machine>,
    program: Program,
    tick: Duration,
    running: Option<Running>,
}

impl Host {
    pub(crate) fn new(index: usize, name: String, tick: Duration, program: Program) -> Self {
        let machine =
            Machine { index, name, conditions: Mutex::default(), drive: Drive::default() };
        Self { machine: machine.into(), program, tick, running: None }
    }

    pub(crate) fn process(&self) -> Option<&Arc<Process>> {
        self.running.as_ref().map(|running| &running.process)
    }

    /// Starts the program, unless it runs.
    pub(crate) fn start(&mut self) {
        if self.running.is_some() {
            return;
        }
        let process = Arc::new(Process {
            machine: self.machine.clone(),
            started: OnceLock::new(),
            is_dead: false.into(),
            is_paused: false.into(),
            operations_left: 0.into(),
            dies_on_disk: false.into(),
        });
        let mut sim = turmoil::Builder::new()
            .tick_duration(self.tick)
            .simulation_duration(Duration::MAX)
            .rng_seed(rand::random())
            .build();
        let (jumps, program, own) =
            (watch::Sender::default(), self.program.clone(), process.clone());
        let receiver = jumps.subscribe();
        sim.host(HOST, move || {
            let (mut jumps, program, process) = (receiver.clone(), program.clone(), own.clone());
            async move {
                let _ = process.started.set((TICK_START.get(), Instant::now()));
                tokio::task::spawn_local(async move {
                    while jumps.changed().await.is_ok() {
                        let jump = *jumps.borrow();
                        tokio::time::advance(jump).await;
                    }
                });
                program().await;
                Ok(())
            }
        });
        self.running = Some(Running { process, sim, jumps, missed: Duration::ZERO });
    }

    /// Kills the process. Its tasks are dropped wherever they wait, and nothing that they do then reaches the outside.
    pub(crate) fn kill(&mut self) {
        if let Some(mut running) = self.running.take() {
            running.process.is_dead.store(true, Relaxed);
            RUNNING.set(Some(running.process));
            running.sim.crash(HOST);
            drop(running.sim);
            RUNNING.set(None);
        }
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        self.process().inspect(|process| process.is_paused.store(is_paused, Relaxed));
    }

    /// Runs the process for one tick. Afterwards there is none if it has died or ended.
    pub(crate) fn step(&mut self) {
        let Some(running) = &mut self.running else { return };
        if running.process.is_paused.load(Relaxed) && running.process.started.get().is_some() {
            running.missed += self.tick;
            return;
        }
        if !running.missed.is_zero() {
            // The jump also takes up this tick.
            running.jumps.send_replace(std::mem::take(&mut running.missed) + self.tick);
        }
        RUNNING.set(Some(running.process.clone()));
        if let Err(error) = running.sim.step() {
            timeline::fail(error);
        }
        RUNNING.set(None);
        if running.process.is_dead() || !running.sim.is_host_running(HOST) {
            self.kill();
        }
    }
}
